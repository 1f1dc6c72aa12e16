"""What is decided about a call before any shot is drawn."""

from collections.abc import Sequence
from typing import NamedTuple

from ...sampling.base import Request, Sampler
from ...sampling.records import Record
from ...types import Array
from ..gradients.scores.base import Score


class Plan(NamedTuple):
    """All members of a batch have the same plan. It stays with their shots.

    Attributes:
        request: What the call asked for.
        modes: The modes that are sampled. They are the columns of the record.
        samplers: The sampler of each member, or one for all. A machine needs none.
        record: The class of what is recorded about the shots.
        score: What reads that record, and gives the log-likelihood of each shot.
    """

    request: Request
    modes: Array
    samplers: Sequence[Sampler]
    record: type[Record]
    score: Score
