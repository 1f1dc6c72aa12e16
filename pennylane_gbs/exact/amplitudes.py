"""The states that pure light heralds, if it is lossy only at the end.

Before that loss, the photon numbers `n` on the heralds leave the pure state `ψ_n`. So the report
`k` leaves `Σ_n P(k | n) ψ_n ψ_n†`, where the response includes the loss and the dark counts. The
loss of a kept mode then acts on that sum, with the binomial `B`:

    ρ_jk ← Σ_l √(B(j | j + l) B(k | k + l)) ρ_(j+l, k+l).
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from autograd.extend import defvjp, primitive
from autograd.tracer import isbox
from scipy import sparse
from scipy.stats import binom

from ..autodiff.batches import check_room
from ..gaussian.light import Light
from ..numerics.generating import LoopMatrix
from ..numerics.rows import remembered
from ..optics.detectors.banks import COUNTER
from ..types import Array, Tensor
from .accuracy import STEP_LIMIT, Tolerance
from .fock.box import Box
from .fock.entries import tabled
from .fock.mixing import mixed, parities
from .fock.table import ENTRY_LIMIT
from .form import log_vacuum_amplitude
from .tails import Channel, Tails
from .wanted import Wanted

_ROOM = 2**21
"""The amplitudes of the members that are taken together."""


@dataclass(frozen=True)
class Mixture:
    """The table of amplitudes for some outcomes.

    Attributes:
        emitted: The light before the loss. It has no filters.
        responses: For each silent mode and then each detector, shape (reports, levels).
        levels: Those of each kept mode.
        transmissions: Those of each kept mode.
    """

    wanted: Wanted
    emitted: Light
    responses: list[Array]
    levels: tuple[int, ...]
    transmissions: tuple[float, ...]

    @classmethod
    def of(
        cls, wanted: Wanted, light: Light, dark_counts: Tensor, errors: Array, spare: int
    ) -> "Mixture | None":
        """The table that keeps within these errors, or None if this method does not apply.

        Args:
            errors: For each member and outcome. Either axis may have the length 1.
            spare: Further levels, which derivatives need.
        """
        heralds = wanted.silent + wanted.modes
        is_seen = len(heralds + wanted.kept) == light.modes and len(wanted.modes) == len(
            wanted.kinds
        )
        if not (wanted.kinds and is_seen and _is_lossy_only_at_the_end(light, dark_counts)):
            return None
        fine = light if light.is_unweighted else Light(light.source.fine_bargmann, light.filters)
        emitted = fine.before_last_loss
        kept = np.ones(light.modes) if light.transmission is None else light.transmission
        rates = np.zeros(light.modes) if dark_counts is None else dark_counts
        tails = Tails(emitted.detached.moments, [(k,) for k in heralds + wanted.kept], None)
        logs = np.log(errors / light.modes)
        least = logs.min(axis=1, keepdims=True)

        detectors = [(COUNTER, (0,), least)] * len(wanted.silent) + wanted.by_detector(logs)
        responses, levels = [], []
        for k, (mode, (kind, reports, own)) in enumerate(zip(heralds, detectors, strict=True)):
            channel = Channel(kind, reports, kept[mode], rates[mode])
            count = max(reports) + 1.0
            if kept[mode] < 1 or not kind.counts_photons:
                count = max(tails.levels(k, channel, own), 1) + spare
            if count == np.inf:
                return None
            responses.append(channel.response(int(count)))
        for k, (mode, cutoff) in enumerate(
            zip(wanted.kept, wanted.cutoffs, strict=True), len(heralds)
        ):
            channel, lost = Channel(COUNTER, tuple(range(cutoff)), kept[mode]), 0.0
            if kept[mode] < 1:
                lost = max(tails.levels(k, channel, least, above_report=True) - 1, 0) + spare
            if lost == np.inf:
                return None
            levels.append(cutoff + int(lost))
        return cls(wanted, emitted, responses, tuple(levels), tuple(kept[list(wanted.kept)]))

    @property
    def steps(self) -> float:
        counts, levels = [x.shape[1] for x in self.responses], math.prod(self.levels)
        patterns, axes = math.prod(map(float, counts)), len(counts) + len(self.levels)
        entries = levels**2 * (1 if self.emitted.source.fine_bargmann.loops is not None else 1 / 4)
        held = math.prod(map(len, self.responses[-2:])) * patterns / math.prod(counts[-2:])
        held = 1 if len(self.wanted.rows) == 1 else held
        lost = math.prod((np.subtract(self.levels, self.wanted.cutoffs) + 1).tolist())
        if max(patterns * levels, held * entries, self.wanted.entries * lost) > ENTRY_LIMIT // 2:
            return np.inf
        mixing = entries * (1 + len(self.responses[-1]) / 3) / 2
        steps = patterns * (levels * axes * (axes + 3) / 2 + mixing)
        return steps if steps <= STEP_LIMIT else np.inf

    def result(self, tolerance: Tolerance) -> Tensor:
        wanted, light, responses = self.wanted, self.emitted, self.responses
        source = light.source.fine_bargmann
        form = LoopMatrix(source.pairs, source.loops).on(
            np.array(wanted.silent + wanted.modes + wanted.kept)
        )
        counts = [response.shape[1] for response in responses]
        shares = reduce(np.multiply.outer, [response.max(axis=0) for response in responses])
        box = Box(np.array([*counts, *self.levels]), weights=np.sqrt(shares).ravel())
        check_room(light.batch, box.size, _ROOM)
        tolerance = tolerance._replace(unit=np.sqrt(tolerance.unit))  # type: ignore[arg-type]
        amplitudes = tabled(
            form, log_vacuum_amplitude(source, np.ones(light.modes)), box, tolerance
        )

        is_displaced = source.loops is not None
        table = mixed(amplitudes, responses, self.levels, is_displaced)
        table = wanted.picked(table)
        return _mapped(table, *_loss(self.levels, wanted.cutoffs, self.transmissions, is_displaced))


def _is_lossy_only_at_the_end(light: Light, dark_counts: Tensor) -> bool:
    """The loss and the dark counts also have to be fixed, and the same for a whole batch."""
    kinds = [each.is_loss for each in light.filters]
    given = [x for x, is_loss in light.filters if is_loss] + [dark_counts]
    is_fixed = not any(isbox(x) or np.ndim(x) > 1 for x in given) and not light.trains_a_zero
    return is_fixed and kinds == sorted(kinds) and light.source.fine_bargmann.pure


@remembered
def _loss(
    levels: tuple[int, ...],
    cutoffs: tuple[int, ...],
    transmissions: tuple[float, ...],
    is_displaced: bool,
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The matrix from the entries of `mixed` to those behind the loss; and its transpose."""
    by_mode = []
    for size, cutoff, transmission in zip(levels, cutoffs, transmissions, strict=True):
        left = np.arange(cutoff)
        roots = [
            binom.pmf(left, left + lost, transmission) ** 0.5 for lost in range(size - cutoff + 1)
        ]
        by_mode.append(
            [sparse.diags_array(x, offsets=k, shape=(cutoff, size)) for k, x in enumerate(roots)]
        )
    operators = reduce(
        lambda firsts, more: [sparse.kron(x, y) for x in firsts for y in more], by_mode
    )
    places = parities(levels, is_displaced)
    blocks = []
    for own in places:
        on_own = [sparse.csr_array(x)[:, np.maximum(own, 0)] * (own >= 0) for x in operators]
        blocks.append(sum(sparse.kron(x, x, format="csr") for x in on_own))
    matrix = sparse.hstack(blocks, format="csr").astype(complex)
    return matrix, matrix.T.tocsr()


@primitive
def _mapped(table: Array, matrix: sparse.csr_array, transpose: sparse.csr_array) -> Array:
    return (matrix @ table.reshape(-1, table.shape[-1]).T).T.reshape(*table.shape[:-1], -1)


defvjp(_mapped, lambda ans, table, matrix, transpose: lambda g: _mapped(g, transpose, matrix))
