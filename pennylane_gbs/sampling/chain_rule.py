"""Photon counts of any state, by the heterodyne chain rule (Bulmer et al., arXiv:2108.01622).

Heterodyne every mode, which is easy. Then, mode by mode, discard that outcome and draw a photon
count instead, given the counts before it and the heterodyne outcomes after it. A mixed or lossy
state is a pure state with extra modes, whose heterodyne outcomes are never replaced.
"""

from dataclasses import dataclass

import numpy as np

from ..errors import LimitError
from ..gaussian.forms import Bargmann
from ..gaussian.light import Light
from ..numerics.compiled import vectorised
from ..numerics.hafnians import sieve
from ..numerics.hafnians.fock_recurrence import most_terms
from ..numerics.hafnians.taylor_table import MOST_PHOTONS
from ..types import Array, Table
from . import conditional, recurrence
from .base import Limits
from .conditional import Workspace
from .records import COUNT, CountRecord, Record, thin
from .work import forecast, sufficient_limit

_THINNING_SECONDS = 3e-5


@dataclass(frozen=True)
class Heterodyned(CountRecord):
    """Also the heterodyne outcomes of the lost light, which are 0 where it was counted instead.

    The mean of `|field|²` is one more than the number of lost photons.
    """

    fields: Table = None


@dataclass(frozen=True)
class Purified(Heterodyned):
    """Of mixed light: also the normals `ε` whose displacement `√C ε` made a shot's state pure."""

    noise: Table = None


class ChainRule:
    """The sampler for any state. Its cost is exponential in the photons of a shot."""

    def __init__(self, light: Light, limits: Limits, shots: int) -> None:
        self.limit, self.modes, self.entries = limits.max_terms, light.modes, light.modes
        # Thinning knows how many photons were lost, which makes for the quieter gradient. Once
        # they cost real time, the lost light is heterodyned instead.
        lossless = Light(light.emitted)
        work = forecast(lossless, shots)
        self.thinning = light.transmission
        if self.thinning is not None and (
            work.seconds > _THINNING_SECONDS or work.terms > min(self.limit / 1000, 2**22)
        ):
            self.thinning, work = None, forecast(light, shots)
        else:
            light = lossless
        self.light, self.shots = light, shots
        bright = work.photons > MOST_PHOTONS
        if work.terms > (most_terms(self.limit) if bright else self.limit):
            raise self._refusal(
                f"{shots} shots would reach about {work.photons} photons", work.photons
            )
        self.seconds, self.heterodyned = work.seconds, light.transmission is not None

        # The last mode's photons cost nothing, so the brightest goes last.
        self.order = np.argsort(light.mean_photons.round(9), kind="stable")
        pairs, loops, self.thermal_modes = _purify(light)
        order = np.concatenate([self.order, np.arange(self.modes, len(pairs))])
        pairs, loops = pairs[np.ix_(order, order)], loops[order]
        self.pairs = np.ascontiguousarray(pairs[: self.modes, : self.modes])
        self.later, self.loops = np.triu(pairs, 1)[: self.modes].astype(complex), loops + 0j

        pure = Bargmann(pairs, None, self.loops)
        kernel, drives = pure.kernel.joined()
        self.spread = np.ascontiguousarray(pure.inverse_factor_of(kernel))
        self.centre = self.spread.T @ (self.spread @ drives)

    def draw(self, rng: np.random.Generator, shots: int, for_source: bool = False) -> Record:
        normals = rng.standard_normal((shots, len(self.centre)))
        uniforms = rng.random((shots, self.modes))
        fields = np.empty((shots, len(self.loops)), complex)
        drives = np.empty((shots, self.modes), complex)
        _heterodyne(normals, self.centre, self.spread, self.loops, self.later, fields, drives)
        ordered = np.zeros((shots, self.modes), dtype=COUNT)

        arrays = (fields, drives, uniforms, ordered)
        shot, work = 0, conditional.Workspace.of(self.pairs, self.limit)
        while True:
            shot, mode, amplitude = conditional.count(self.pairs, *arrays, shot, work)
            if shot == shots:
                break
            # The same random numbers go on in other arithmetic. Nothing is redrawn.
            own = tuple(x[shot] for x in arrays)
            try:
                if not (mode and self._by_sieve(own, mode, amplitude, work)):
                    self._by_recurrence(own)
            except LimitError as error:
                vars(error)["finished"] = self._detected(ordered[:shot], rng)
                raise
            shot += 1

        record, rank = self._detected(ordered, rng), self.thermal_modes.shape[1]
        if not (self.heterodyned or rank):
            return record
        lost = np.zeros(ordered.shape, complex)
        if self.heterodyned:
            lost[:] = fields[:, self.modes : 2 * self.modes]
        if not rank:
            return Heterodyned(record.detected, record.lost, lost)
        noise = np.einsum("sj,kj->sk", fields[:, -rank:], self.thermal_modes)
        return Purified(record.detected, record.lost, lost, noise)

    def _detected(self, ordered: Array, rng: np.random.Generator) -> CountRecord:
        return thin(ordered[:, np.argsort(self.order)], self.thinning, rng)

    def _by_sieve(self, shot: tuple, first: int, amplitude: complex, work: Workspace) -> bool:
        """Finish a shot from the mode `first` on. False if rounding gets in the way."""
        fields, drives, uniforms, result = shot
        for k in range(first, self.modes):
            lit = np.flatnonzero(result[:k])
            counts, couplings = result[lit], self.pairs[k, lit]
            photons = int(counts.sum())
            if (counts + 1.0).prod() > self.limit:
                raise self._refusal(f"A shot passed {photons} photons", photons)
            if photons > MOST_PHOTONS:
                return False
            loops = drives[lit] - self.later[lit, : k + 1] @ fields[: k + 1]
            polynomial = sieve.polynomial(self.pairs[np.ix_(lit, lit)], loops, couplings, counts)
            if not conditional.agrees(polynomial, photons, fields[k], amplitude):
                return False
            result[k], amplitude = conditional.choose(
                polynomial, photons, drives[k], complex(self.pairs[k, k]), uniforms[k], work.levels
            )
            if result[k] < 0:
                return False
        return True

    def _by_recurrence(self, shot: tuple) -> None:
        if not recurrence.count(self.pairs, shot, self.limit):
            raise self._refusal(f"A bright shot passed {shot[-1].sum()} photons", shot[-1].sum())

    def _refusal(self, cause: str, photons: int) -> LimitError:
        enough = max(sufficient_limit(self.light, self.shots, photons), 4 * self.limit)
        remedy = "No value of max_terms would finish in useful time."
        if enough < 1e30:
            remedy = (
                f"backend=gbs.backends.Simulator(max_terms={enough:.0e}) would very likely do, but "
                "the time of a shot grows as the square root of its terms."
            )
        return LimitError(
            f"{cause} on {self.modes} modes, past the photon limit of the exact sampler for light "
            f"that is neither classical nor non-negative ({self.limit:.3g} terms a shot). Lower "
            f"the mean with gbs.rescale, or measure fewer wires. {remedy}"
        )


@vectorised
def _heterodyne(
    normals: Array,
    centre: Array,
    spread: Array,
    loops: Array,
    later: Array,
    fields: Array,
    drives: Array,
) -> None:
    """Each mode's outcome, and its loop given the later ones. Not BLAS, whose threads linger."""
    point, total = centre.copy(), len(loops)
    for shot in range(len(normals)):
        for j in range(np.uint64(len(point))):
            point[j] = centre[j]
        for i in range(np.uint64(len(point))):
            normal = normals[shot, i]
            for j in range(i + np.uint64(1)):
                point[j] += normal * spread[i, j]
        for j in range(total):
            fields[shot, j] = complex(point[j], -point[total + j]) * 0.5**0.5
        for k in range(len(later)):
            drive = loops[k]
            for j in range(np.uint64(k + 1), np.uint64(total)):
                drive += later[k, j] * fields[shot, j]
            drives[shot, k] = drive


def _purify(light: Light) -> tuple[Array, Array, Array]:
    """The matrix and loops of a pure state on the detected, the lost and the thermal modes.

    The last are eigenvectors of the thermal block, which are returned too.
    """
    (pairs, thermal, loops), modes = light.emitted.bargmann.parts, light.modes
    loops = np.zeros(modes) if loops is None else loops
    leaks = vectors = np.zeros((modes, 0))
    if thermal is not None:
        values, vectors = np.linalg.eigh(thermal)
        kept = values > 1e-14 * abs(values[-1])
        vectors = vectors[:, kept]
        leaks = vectors * np.sqrt(values[kept])
    if light.transmission is not None:
        split = np.sqrt(np.concatenate([light.transmission, 1 - light.transmission]))
        pairs = np.tile(pairs, (2, 2)) * np.outer(split, split)
        loops, leaks = np.tile(loops, 2) * split, np.tile(leaks, (2, 1)) * split[:, None]
    extra = leaks.shape[1]
    pairs = np.block([[pairs, leaks], [leaks.T, np.zeros((extra, extra))]])
    return pairs, np.concatenate([loops, np.zeros(extra)]), vectors
