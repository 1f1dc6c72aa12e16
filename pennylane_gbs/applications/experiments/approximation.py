"""`approximation_error`: how far the approximate backend is from the exact distribution."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln

from ...backends.approximate import Approximate
from ...gaussian.bases import fixed_light
from ...gaussian.light import Light
from ...gaussian.splitting import Split
from ...gaussian.state import GaussianState
from ...inputs.checks import as_count, as_generator
from ...numerics.hafnians import sieve
from ...numerics.hafnians.taylor_table import MOST_PHOTONS
from ...optics.detectors.banks import as_detector
from ...sampling.base import Limits, Request, Sampler
from ...sampling.choice import choose, each_alone, is_polynomial
from ...sampling.moment_matching import MomentMatching
from ...sampling.work import sieve_seconds
from ...types import Array
from .validation import Validation, validate

_SECONDS = 20.0
"""The time allowed for exact probabilities. It is estimated, so that a seed fixes the result."""

_FEWEST_SHOTS, _MOST_LEFT_OUT = 200, 0.05


@dataclass(frozen=True, repr=False, eq=False)
class ApproximationError:
    """The outcome of `approximation_error`. It prints as a table.

    Attributes:
        squeezed_photons: The mean photon number of the pure part of the light. The rest is noise
            or displacement, and is drawn exactly.
        photons: The mean photon number of the whole.
        kl: An estimate of an upper bound on the Kullback-Leibler divergence from the approximate
            to the exact distribution of a shot, in nats. None if the shots are too bright for
            exact probabilities, and infinite if some cannot occur.
        kl_stderr: Its standard error, or None.
        kl_shots: How many shots `kl` comes from.
        left_out: The fraction of shots that were too bright to be used for `kl`. They bias `kl`,
            mostly down.
        validation: `validate` of the shots against the state.
    """

    squeezed_photons: float
    photons: float
    kl: float | None
    kl_stderr: float | None
    kl_shots: int
    left_out: float
    validation: Validation

    def __repr__(self) -> str:
        if self.kl is None:
            bound = "unknown: the shots are too bright for exact probabilities"
        elif not self.kl_shots:
            bound = "0: this state has an exact sampler"
        else:
            bound = f"{self.kl:.2g} +/- {self.kl_stderr:.1g} nats, from {self.kl_shots:,} shots"
            if self.left_out:
                bound += f"; biased, since the brightest {self.left_out:.1%} were left out"
        return (
            f"{'Squeezed photons':<21}{self.squeezed_photons:.3g} of {self.photons:.3g}\n"
            f"{'Divergence, at most':<21}{bound}\n{self.validation}"
        )


def approximation_error(
    state: Any,
    *,
    shots: int = 10_000,
    detector: str = "pnr",
    seed: Any = None,
    progress: bool = True,
) -> ApproximationError:
    r"""Measure how far `backends.Approximate` is from the exact distribution of a state.

    Each shot first draws a displacement :math:`\mu`. The mean of
    :math:`\log q(n \mid \mu) - \log p(n \mid \mu)`, for the approximate and the exact probability,
    bounds the divergence of the counts from above, and so that of the clicks. It takes a hafnian
    per shot, and uses as many shots as about 20 seconds allow. It measures the approximation even
    where the backend would take exact shots, unless those take polynomial time.

    Args:
        state: A `GaussianState`, or the matrix of one.
        shots: How many shots to take. With enough of them, the validation rejects any
            approximation.
        detector: "pnr" for counts, "threshold" for clicks.
        seed: Fixes the result.
        progress: Whether sampling that takes over two seconds shows a bar.

    >>> ring = gbs.GaussianState.from_matrix([[0, 0.4, 0.4j], [0.4, 0.2, 0.3], [0.4j, 0.3, 0]])
    >>> print(gbs.approximation_error(ring.lossy(0.3), shots=2000, seed=0).kl < 0.03)
    True
    """
    light, shots = fixed_light(state, "state").check(), as_count(shots, "shots", least=2)
    as_detector(detector)
    rng, pure = as_generator(seed), Split.of(light).pure
    samples = AlwaysApproximate(progress=progress).sample(
        GaussianState(light), shots, detector=detector, seed=int(rng.integers(2**63))
    )
    validation = validate(samples, GaussianState(light), detector=detector)
    bound = (0.0, 0.0, 0, 0.0) if is_polynomial(light) else _bound(light, pure, shots, rng)
    squeezed, photons = float(pure.mean_photons.sum()), float(light.mean_photons.sum())
    return ApproximationError(squeezed, photons, *bound, validation)


class AlwaysApproximate(Approximate):
    """The approximation itself, without the exact shots and the warnings that guard it."""

    def new_samplers(self, light: Light, request: Request) -> list[Sampler]:
        def set_up(member: Light) -> Sampler:
            if is_polynomial(member):
                return choose(member, request, self.sampler_limits)[0]
            return MomentMatching(member, self.sampler_limits)

        return each_alone(light.check(), set_up)


def _bound(
    light: Light, pure: Light, shots: int, rng: np.random.Generator
) -> tuple[float | None, float | None, int, float]:
    sampler = MomentMatching(light, Limits())
    shots = min(shots, 20_000, max(int(2 / sampler.seconds), _FEWEST_SHOTS))
    centres, counts, log_q = sampler.draw_with_likelihoods(rng, shots)
    terms = np.exp(np.minimum(np.log1p(counts).sum(axis=1), 600))
    seconds = np.where(counts.sum(axis=1) > MOST_PHOTONS, np.inf, 3e-4 + sieve_seconds(terms) / 4)
    # The brightest shots are left out only if too few others would fit in the time.
    for longest in (np.inf, *(_SECONDS / 10 / 2.0 ** np.arange(8))):
        kept = seconds <= longest
        used = np.flatnonzero(kept)[np.cumsum(seconds[kept]) <= _SECONDS]
        if (
            len(used) >= min(_FEWEST_SHOTS, kept.sum())
            and seconds[used].max(initial=0) < _SECONDS / 10
        ):
            break
    left_out = float(1 - kept.mean())
    if left_out > _MOST_LEFT_OUT or len(used) < 2:
        return None, None, 0, left_out
    amplitudes = centres[used, : 2 * light.modes].astype(float).view(complex)
    ratios = log_q[used] - _log_exact(pure, amplitudes, counts[used])
    if not np.isfinite(ratios).all():
        return np.inf, 0.0, len(used), left_out
    return float(ratios.mean()), float(ratios.std(ddof=1) / len(used) ** 0.5), len(used), left_out


def _log_exact(pure: Light, amplitudes: Array, counts: Array) -> Array:
    """`log p` of each row of counts, for the pure light displaced by that row of amplitudes."""
    pairs = pure.source.bargmann.pairs + 0j
    loops = amplitudes - amplitudes.conj() @ pairs
    logs = -pure.log_partition - (loops * amplitudes.conj()).real.sum(axis=1)
    for shot, row in enumerate(counts):
        if (lit := np.flatnonzero(row)).size:
            own = pairs[np.ix_(lit, lit)], loops[shot, lit], np.zeros(len(lit), complex), row[lit]
            size = abs(sieve.polynomial(*own)[0]) if row.sum() % 2 == 0 or own[1].any() else 0
            logs[shot] += 2 * np.log(size) if size else -np.inf
    return logs + gammaln(counts + 1).sum(axis=1)
