"""Photon counts of any state, by the heterodyne chain rule (Bulmer et al., arXiv:2108.01622).

Heterodyne every mode, which is easy. Then, mode by mode, discard that outcome and draw a photon
count instead, given the counts before it and the heterodyne outcomes after it. A mixed or lossy
state is a pure state with extra modes, whose heterodyne outcomes are never replaced.
"""

import numpy as np

from .._core.errors import LimitError
from .._core.types import Array
from ..gaussian.state import GaussianState
from . import conditional, recurrence
from .base import COUNT, Draw, Limits, thin
from .work import forecast

_THINNING_SECONDS = 3e-5


class ChainRule:
    """The sampler for any state. Its cost is exponential in the photons of a shot."""

    def __init__(self, state: GaussianState, limits: Limits, shots: int) -> None:
        self.limit, self.modes = limits.max_terms, state.modes
        # Thinning knows how many photons were lost, which makes for the quieter gradient. Once
        # they cost real time, the lost light is heterodyned instead.
        lossless = state._lossless
        work = forecast(lossless, shots)
        self.thinning = state._transmission
        if self.thinning is not None and (
            work.seconds > _THINNING_SECONDS or work.terms > self.limit / 1000
        ):
            self.thinning, work = None, forecast(state, shots)
        else:
            state = lossless
        if work.terms > self.limit:
            raise self._refusal(f"{shots} shots would reach about {work.photons} photons")
        self.seconds, self.heterodyned = work.seconds, state._transmission is not None

        # The last mode's photons cost nothing, so the brightest goes last.
        self.order = np.argsort(state.mean_photons.round(9), kind="stable")
        pairs, loops = _purify(state)
        order = np.concatenate([self.order, np.arange(self.modes, len(pairs))])
        pairs, loops = pairs[np.ix_(order, order)], loops[order]
        self.pairs = np.ascontiguousarray(pairs[: self.modes, : self.modes])
        self.later, self.loops = np.triu(pairs, 1)[: self.modes].astype(complex), loops + 0j

        pure = GaussianState(pairs, None, self.loops)
        self.spread = np.ascontiguousarray(pure._inverse_factor)
        self.centre = self.spread.T @ (self.spread @ pure._kernel.joined().loops)

    def draw(self, rng: np.random.Generator, shots: int) -> Draw:
        normals = rng.standard_normal((shots, len(self.centre)))
        uniforms = rng.random((shots, self.modes))
        fields, drives = conditional.heterodyne(
            normals, self.spread, self.centre, self.later, self.loops
        )
        ordered = np.zeros((shots, self.modes), dtype=COUNT)
        shot, arrays = 0, (fields, drives, uniforms, ordered)
        while (shot := conditional.count(self.pairs, *arrays, shot, self.limit)) < shots:
            # The same random numbers again, in slower arithmetic. Nothing is redrawn.
            if not recurrence.count(self.pairs, *(x[shot] for x in arrays), self.limit):
                raise self._refusal(f"A shot passed {ordered[shot].sum()} photons")
            shot += 1

        counts = ordered[:, np.argsort(self.order)]
        if self.heterodyned:
            return Draw(counts, lost=np.abs(fields[:, self.modes : 2 * self.modes]) ** 2)
        return Draw(counts) if self.thinning is None else thin(counts, self.thinning, rng)

    def _refusal(self, cause: str) -> LimitError:
        return LimitError(
            f"{cause} on {self.modes} modes, past the photon limit of the exact sampler for "
            f"signed, complex, mixed and displaced states ({self.limit:.3g} terms a shot). Lower "
            "the mean with gbs.rescale, use detector='threshold' on few modes, or raise the limit "
            "with backend=gbs.backends.Simulator(max_terms=...)."
        )


def _purify(state: GaussianState) -> tuple[Array, Array]:
    """The matrix and loops of a pure state on the detected, the lost and the thermal modes."""
    pairs, modes = state._pairs, state.modes
    loops = np.zeros(modes) if state._loops is None else state._loops
    leaks = np.zeros((modes, 0))
    if state._thermal is not None:
        values, vectors = np.linalg.eigh(state._thermal)
        kept = values > 1e-14 * values[-1]
        leaks = vectors[:, kept] * np.sqrt(values[kept])
    if state._transmission is not None:
        split = np.sqrt(np.concatenate([state._transmission, 1 - state._transmission]))
        pairs = np.tile(pairs, (2, 2)) * np.outer(split, split)
        loops, leaks = np.tile(loops, 2) * split, np.tile(leaks, (2, 1)) * split[:, None]
    extra = leaks.shape[1]
    pairs = np.block([[pairs, leaks], [leaks.T, np.zeros((extra, extra))]])
    return pairs, np.concatenate([loops, np.zeros(extra)])
