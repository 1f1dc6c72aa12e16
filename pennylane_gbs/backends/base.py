"""The interface of a backend: a state goes in, and samples come out."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

from ..gaussian.state import GaussianState
from ..optics.detectors.banks import COUNTER


class Backend(ABC):
    """A source of samples. Subclass it and write `sample` to train on a machine of your own.

    A subclass needs nothing else, since all other members have defaults.

    Attributes:
        detectors: The kinds of detector that the machine has. One that can count photons is always
            asked for counts, since clicks follow from them and gradients are cheaper with them.
        recorded_shots: The number of shots, for a backend that only replays recorded ones.
        checkpoint_memory: Any state of the backend that a checkpoint has to keep. Assign a new
            value to it; do not change it in place.

    >>> class Dark(gbs.backends.Backend):
    ...     def sample(self, state, shots, *, detector, seed):
    ...         return np.zeros((shots, state.modes), dtype=int)
    >>> @qml.qnode(qml.device("gbs.waw", backend=Dark()), shots=10)
    ... def circuit(weights):
    ...     gbs.WAW(weights, [[0, 0.5], [0.5, 0]], wires=[0, 1])
    ...     return qml.expval(gbs.Photons(0))
    >>> print(circuit([1.0, 1.0]))
    0.0
    """

    detectors: tuple[str, ...] = (COUNTER.name,)
    recorded_shots: int | None = None
    checkpoint_memory: dict[str, Any] = {}

    @abstractmethod
    def sample(self, state: GaussianState, shots: int, *, detector: str, seed: int) -> Any:
        """Measure `state` `shots` times.

        Args:
            state: The weighted state. See its `covariance`, `mean`, `matrix` and `to_program`.
            shots: How many outcomes to return.
            detector: One of `self.detectors`.
            seed: For whatever randomness the backend has in software.

        Returns:
            Integers of shape (shots, state.modes).
        """

    @property
    def follows_model(self) -> bool:
        """Whether the shots follow the model exactly, so that formulas may stand in for them."""
        return False

    @property
    def takes_any_state(self) -> bool:
        """False if it sets gates or replays shots, and so cannot stand for a `Homodyne`."""
        return self.recorded_shots is None

    def call_started(self, seed: int | None) -> None:  # noqa: B027
        """Called when a device call begins, with a number for the device's seed if it has one."""

    def call_finished(self, succeeded: bool) -> None:  # noqa: B027
        """Called when a device call ends. After a failure, the same requests may come again."""

    def accept_gates(self, settings: bytes, reweighted: bool) -> None:  # noqa: B027
        """Receive the gates before a circuit's last weights, and refuse any that cannot be set.

        Args:
            settings: A hash of those gates.
            reweighted: Whether weights other than 1 are among them.
        """

    def accept_names(self, vertices: tuple, wires: tuple) -> None:  # noqa: B027
        """Receive the vertex and the wire of each mode, to match recorded columns with them."""

    def resolves_photons(self, detector: str) -> bool:
        """Whether photon counts can be had, for a device with this detector."""
        if COUNTER.name in self.detectors:
            return True
        if detector not in self.detectors:
            raise ValueError(
                f"{type(self).__name__} has the detectors {self.detectors}, which cannot serve "
                f"detector={detector!r}. Use detector='threshold'."
            )
        return False

    def sample_batch(
        self, states: Sequence[GaussianState], shots: int, detector: str, seeds: Sequence[int]
    ) -> Iterable[Any]:
        """`sample` for each state. A machine with a queue can fill it with all of them at once."""
        for state, seed in zip(states, seeds, strict=True):
            yield self.sample(state, shots, detector=detector, seed=seed)
