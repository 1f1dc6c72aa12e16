"""The log-likelihood of each class of record. Its derivative is the score.

The score in the source can be taken from the probability of a shot's clicks, from the hafnian of
its counts, or from the walks or amplitudes that made it. Each of these is the conditional mean of
the next, as in `∂ log P(n) = E[∂ log P(walks) | n]`. This is Rao-Blackwellisation: all give the
same mean gradient, and the earlier ones are less noisy. The choice between two of them may differ
from shot to shot without bias, if it depends only on what the earlier one knows.
"""

from . import amplitudes, clicks, counts, first_arrival, grouped, heterodyne, matched, walks

__all__ = [
    "amplitudes",
    "clicks",
    "counts",
    "first_arrival",
    "grouped",
    "heterodyne",
    "matched",
    "walks",
]
