"""The runs behind the files in `cd2be5d/`. That commit wrote them, from the folder `tests`:
`python -m released.third_runs`.

Never write them again with a later commit. They stand for what users have stored.
"""

from pathlib import Path

import pennylane_gbs as gbs
from released import second_runs

FOLDER = Path(__file__).parent / "cd2be5d"
requests = second_runs.requests


def things():
    """The types of the second release, and the one that this release added."""
    lossy = second_runs.PAIR.lossy(0.3)
    report = gbs.approximation_error(lossy, shots=300, seed=0, progress=False)
    return second_runs.things() | {"approximation_error": report}


if __name__ == "__main__":
    second_runs.write(FOLDER, things())
