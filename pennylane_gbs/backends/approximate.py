"""The simulator for bright, lossy light."""

from typing import Any

from ..errors import warn
from ..gaussian.light import Light
from ..sampling.base import Sampler
from ..sampling.choice import is_polynomial
from ..sampling.moment_matching import LARGEST_SHARE, MomentMatching
from .simulator import Simulator


class Approximate(Simulator):
    """Approximate samples of bright, lossy light, in polynomial time.

    The light is split into classical noise and faint squeezed light. The noise is drawn exactly.
    The squeezed light is counted mode by mode, and what remains after each count is approximated as
    Gaussian. Mean photon numbers are exact. The error grows with the fraction of the photons in the
    squeezed part, so it is large for nearly lossless light, which raises a warning.
    `approximation_error` measures it. Gradients are biased by a few percent of their norm, so a
    small entry can be far off.

    If a state has an exact sampler in polynomial time, that one is used, and `shots=None` is exact.

    Args:
        threads: How many threads a large job uses. By default, one per core.
        executor: A `distributed.Client` or `concurrent.futures.Executor` to sample on instead.
        progress: Whether sampling that takes over two seconds shows a bar.

    >>> @qml.qnode(qml.device("gbs.waw", backend=gbs.backends.Approximate(), seed=0), shots=2000)
    ... def photons():
    ...     gbs.Squeezing(1.1, 0, wires=range(100))
    ...     gbs.Mesh(np.full(297, 0.7), np.arange(297), wires=range(100))
    ...     gbs.Loss(0.3, wires=range(100))
    ...     return qml.expval(gbs.Photons(range(100)))
    >>> print(round(photons(), -1))
    50.0
    """

    knows_lost_photons = False
    largest_share = LARGEST_SHARE

    def __init__(
        self, threads: int | None = None, executor: Any = None, progress: bool = True
    ) -> None:
        super().__init__(threads=threads, executor=executor, progress=progress)

    def new_sampler(self, light: Light, shots: int, detector: str, wants_counts: bool) -> Sampler:
        if is_polynomial(light.check()):
            return super().new_sampler(light, shots, detector, wants_counts)
        sampler = MomentMatching(light, self.sampler_limits)
        if sampler.purest_share > self.largest_share:
            warn(
                "gbs.backends.Approximate is inaccurate for this light, which has too little loss: "
                f"on some modes, over {LARGEST_SHARE:.0%} of the photons are not classical noise. "
                "Correlations can be 10% off, and for lossless light wholly wrong. Measure the "
                "error with gbs.approximation_error, or use the default backend or shots=None."
            )
        return sampler

    def prefers_whole(self, light: Light, scored: bool) -> bool:
        """Only if it is sampled exactly. Otherwise a marginal is quicker and more accurate."""
        return is_polynomial(light.check())

    def __repr__(self) -> str:
        return "<Approximate>"
