"""The log-likelihood of each class of record. Its derivative is the score.

There are several ways to the score in the source: the probability of a shot's clicks, its hafnian,
and the walks or amplitudes that made it. Each is the mean of the next, given less about the shot.
So the earlier ones are less noisy, and a choice that looks only at that lesser knowledge adds no
bias.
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
