"""`learn`: a generative model of binary data, trained by its maximum mean discrepancy."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml
from scipy.spatial.distance import pdist

from ...device.device import WAWDevice
from ...device.measurements.mmd import as_bandwidth, between, mmd
from ...device.ops.weighting import Prepare
from ...device.shots.base import watching
from ...errors import LimitError, warn
from ...exact.clicks.bits import Bits
from ...formats.files.samples import labelled_samples
from ...gaussian.state import GaussianState, light_of
from ...inputs.checks import as_array, as_count, as_generator, check_choice, unwrapped
from ...inputs.labelled import labelled
from ...inputs.labels import columns_of
from ...inputs.sizes import check_modes
from ...optics.detectors.banks import CLICKS
from ...sampling.base import Limits, Request
from ...sampling.choice import choose
from ...training.checkpoint import Checkpoint
from ...training.loop import train
from ...types import Array, Tensor
from .models import MODELS, independent, start, with_means

_STEPSIZE = 0.05
_CHECKS = 40
"""How many times in a run the cost of the held-out rows is computed."""

_FEWEST_HELD_OUT = 20
_TABLE_MODES = 20
"""Up to this many modes, the click table can sample any state."""


@dataclass(frozen=True, repr=False, eq=False)
class LearnResult:
    """The outcome of `learn`.

    Attributes:
        state: The model. Its clicks on threshold detectors are the generated rows.
        history: The estimated MMD² on the training rows at each step.
        validation: The same on the held-out rows, at even intervals.
        bandwidth: The bandwidths that both average over.
        model: "classical", "squeezed" or "general".
        held_out: The MMD² of `state` on the held-out rows. None if there were none.
        independent: The held-out MMD² of independent bits with the right means, which is the one to
            beat.
        floor: The sampling noise of the held-out MMD². A perfect model would score about that.
    """

    state: GaussianState
    history: Array
    validation: Array
    bandwidth: tuple[float, ...]
    model: str
    held_out: float | None = None
    independent: float | None = None
    floor: float | None = None

    def sample(self, shots: int, seed: Any = None, *, backend: Any = None) -> Array:
        """Samples of the model, as bits of shape (shots, columns). By default they are exact."""
        device = WAWDevice(detector="threshold", seed=seed, backend=backend)

        @qml.qnode(device, shots=as_count(shots, "shots"))
        def clicks() -> Any:
            Prepare(self.state, range(self.state.modes))
            return qml.sample()

        return labelled(clicks(), (), self.state.labels)

    def to_program(self) -> Any:
        """An `sf.Program` that prepares the model and measures its clicks."""
        return self.state.to_program(detector="threshold")

    def __repr__(self) -> str:
        held = f", held-out MMD^2 {self.validation[-1]:.2g}" if len(self.validation) else ""
        if self.held_out is not None:
            held = (
                f", held-out MMD^2 {self.held_out:.2g} (independent bits {self.independent:.2g}, "
                f"noise floor {self.floor:.1g})"
            )
        return f"<LearnResult: {self.model} light on {self.state.modes} modes{held}>"


def learn(
    samples: Any,
    *,
    model: str = "auto",
    bandwidth: Any = None,
    seed: Any = None,
    rank: int = 32,
    steps: int = 1000,
    terms: int | None = None,
    holdout: float = 0.1,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
) -> LearnResult:
    r"""Train Gaussian light whose clicks look like the rows of a table of bits. No shots are taken.

    - "classical" light has the amplitudes :math:`\alpha = \mu + F \epsilon`, for `rank` standard
      normals :math:`\epsilon`. Bit :math:`k` is 1 with probability :math:`1 - e^{-|\alpha_k|^2}`.
      It is sampled exactly at any size, and so has no quantum advantage.
    - "squeezed" light is pure, for a photonic machine: `rank` squeezers, an interferometer and
      displacements. It is hard to sample beyond some tens of clicks.
    - "general" is any Gaussian state, and is as hard to sample.

    At the end, the model is moved until each bit's mean is within 0.016 of the data's.

    Args:
        samples: Zeros and ones, shape (rows, columns), in any form that `read_samples` lists.
        model: One of the three above. "auto" takes "general" up to 20 columns and "classical"
            beyond, so that it can always be sampled exactly.
        bandwidth: As in `mmd`. By default three are used, of which the largest comes from the
            median distance between rows.
        seed: Fixes the run. Give the same one to resume from a checkpoint.
        rank: The most noise sources or squeezers.
        steps: The most steps of Adam, whose step size falls to 0 over them.
        terms: The number of random products of bits that each step compares, as in `mmd`. By
            default 4000 to 8000, depending on the number of columns.
        holdout: The fraction of rows that are held out. If their cost rises, the run ends and
            returns its best step. None are held out if they would be fewer than 20.
        checkpoint: A file to save the run in, and to resume it from, as in `train`. The samples and
            options have to stay the same, except for `steps`.
        progress: Whether to show a progress bar.

    >>> rows = ["1100", "0011"] * 50
    >>> result = gbs.learn(rows, steps=100, seed=0, progress=False)
    >>> bits = result.sample(1000, seed=0)
    >>> print(np.sign(np.cov(bits.T)[0]))
    [ 1.  1. -1. -1.]
    """
    table = labelled_samples(samples, CLICKS)
    labels, table = columns_of(table), np.asarray(table) > 0
    if check_choice(model, ("auto", *MODELS), "model") == "auto":
        model = "general" if table.shape[1] <= _TABLE_MODES else "classical"
    modes, steps = table.shape[1], as_count(steps, "steps")
    check_modes(modes, "samples")
    terms = int(np.clip(10 * modes, 4000, 8000)) if terms is None else as_count(terms, "terms")
    # The split and the start depend on the data alone if a checkpoint has to find them again.
    rng = as_generator(0 if seed is None and checkpoint is not None else seed)
    held, rows = _split(table, holdout, rng)
    bandwidth = _bandwidths(rows) if bandwidth is None else as_bandwidth(bandwidth)
    initial = start(model, rows, min(as_count(rank, "rank"), 2 * modes), rng)

    if model != "classical" and modes > Limits.max_table_modes:
        _warn_if_hard(MODELS[model](*initial), model)

    def circuit(
        data: Bits, terms: int, state: Callable[..., GaussianState], *params: Tensor
    ) -> Any:
        Prepare(state(*params), range(modes))
        return mmd(data, bandwidth, terms=terms)

    def node(seed: Any) -> Any:
        return qml.QNode(circuit, WAWDevice(detector="threshold", seed=seed))

    (key, held_key), period = rng.integers(2**63, size=2), max(steps // _CHECKS, 1)
    cost, data, unseen = node(key), Bits(rows), Bits(held)

    def score(state: GaussianState) -> float:
        with watching(lambda _: None):  # the same strings every time, so no stream to keep
            return float(node(held_key)(unseen, 2 * terms, lambda: state))

    def validate(*params: Array) -> float:
        return score(MODELS[model](*map(np.asarray, params)))

    def repeated(saved: Checkpoint, params: list[Array]) -> float:
        """The best cost of a checkpoint, as this call finds it."""
        if len(saved.validation):
            return validate(*params) if len(held) else np.inf
        again = node(key)
        again.device.supply.used = int(saved.history.argmin())
        return again(data, terms, MODELS[model], *params)

    about = {
        "samples": f"{table.shape} {hashlib.sha256(np.packbits(table).tobytes()).hexdigest()}",
        "model": model,
        "holdout": len(held),
        "rank": [np.shape(x) for x in initial],
        "seed": int(key),
        "bandwidth": bandwidth,
        "terms": terms,
    }
    if checkpoint is not None:
        _check_same_run(Path(checkpoint).expanduser(), about, repeated)
    result = train(
        lambda *params: cost(data, terms, MODELS[model], *params),
        initial,
        optimizer=_Annealed(steps, about),
        steps=steps,
        validate=validate if len(held) else None,
        validate_every=period,
        # While steps are large, their noise looks like overfitting.
        stop=lambda run: 2 * run.steps > steps and _overfits(run.validation, _CHECKS // 8),
        checkpoint=checkpoint,
        checkpoint_every=period,
        check_cost=False,  # the data and the options have been compared
        progress=progress,
    )
    params = result.best_params if _overfits(result.validation, 1) else result.params
    state, scores = MODELS[model](*with_means(model, params, table.mean(axis=0))), []
    if len(held):
        scores = [
            score(state),
            score(independent(rows.mean(axis=0))),
            _floor(rows, held, bandwidth, rng),
        ]
    state = GaussianState(light_of(state), labels)
    return LearnResult(state, result.history, result.validation, bandwidth, model, *scores)


def _floor(
    rows: Array, held: Array, bandwidth: tuple[float, ...], rng: np.random.Generator
) -> float:
    """The scatter of the MMD² between two sets of true rows, of which one is as small as `held`."""
    pooled, size = np.vstack([held[:2000], rows[:4000]]), min(len(held), 2000)
    splits = (np.split(rng.permutation(pooled), [size]) for _ in range(8))
    values = [between(rest, Bits(some), bandwidth) for some, rest in splits]
    return float(np.sqrt(np.mean(np.square(values))) * size / len(held))


def _warn_if_hard(state: GaussianState, model: str) -> None:
    """Warn if the start is too bright to sample. The result will be about as bright."""
    try:
        seconds = choose(light_of(state), Request(1000, CLICKS), Limits())[0].seconds
    except LimitError:
        seconds = np.inf
    if seconds > 1:
        warn(
            f"model={model!r} can be trained on these data, but has too many clicks to be sampled "
            "exactly. A photonic machine can sample its .to_program(), and a model with enough "
            "noise can use .sample(shots, backend=gbs.backends.Approximate()). model='classical' "
            "is sampled exactly at any size."
        )


def _check_same_run(path: Path, about: dict[str, Any], repeated: Callable[..., float]) -> None:
    """Refuse another run's checkpoint. Older ones lack their data, so a cost is recomputed."""
    if not path.exists():
        return
    saved, remedy = Checkpoint.load(path), "Give this run a checkpoint of its own"
    for name, value in saved.memory.get("about", {}).items():
        if value != about[name]:
            raise ValueError(
                f"checkpoint: {path} belongs to a run that differs in {name}. {remedy}, or pass "
                f"the same {name} to go on with that one."
            )
    same_size = [np.shape(x) for x in saved.params] == about["rank"]
    if "about" not in saved.memory and saved.best and same_size:
        params, cost = saved.best
        if not np.isclose(repeated(saved, params), cost, rtol=1e-4, atol=1e-12):
            raise ValueError(
                f"checkpoint: {path} belongs to a run with other samples or options, since its "
                f"costs do not come out again. {remedy}, or pass those of that one."
            )


def _overfits(validation: Array, checks: int) -> bool:
    """Whether the last checks are all worse than the best, by more than its noise suggests."""
    if len(validation) <= checks:
        return False
    return bool(validation[-checks:].min() > validation.min() + 0.2 * abs(validation.min()))


class _Annealed(qml.AdamOptimizer):
    """Adam with a step size that falls along a cosine, so that the strings' noise settles.

    A checkpoint keeps its attributes, and so knows the data and options that are in `about`.
    """

    def __init__(self, steps: int, about: dict[str, Any]) -> None:
        super().__init__(_STEPSIZE, eps=1e-12)
        self.steps, self.about = steps, about

    def apply_grad(self, grad: Any, args: Any) -> Any:
        self.stepsize = _STEPSIZE * np.cos(np.pi / 2 * (self.t or 0) / self.steps) ** 2
        return super().apply_grad(grad, args)


def _split(table: Array, holdout: float, rng: np.random.Generator) -> list[Array]:
    share = as_array(unwrapped(holdout), "holdout", real=True)
    if share.ndim or not 0 <= share < 1:
        raise ValueError(f"holdout must be a fraction from 0 to below 1, but got {holdout!r}.")
    count = int(share * len(table))
    return np.split(rng.permutation(table), [count if count >= _FEWEST_HELD_OUT else 0])


def _bandwidths(rows: Array) -> tuple[float, ...]:
    """From the median heuristic down to the kernel whose strings have about 4 modes on average."""
    distances = pdist(rows[:500], "hamming") * rows.shape[1]
    narrowest = max(rows.shape[1] / 16, 1) ** 0.5
    widest = max(np.median(distances) if len(distances) else 0, 4 * narrowest**2) ** 0.5
    return tuple(np.geomspace(widest, narrowest, 3).tolist())
