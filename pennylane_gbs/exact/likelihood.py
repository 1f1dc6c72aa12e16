"""The log-probability of observed outcomes."""

from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval
from scipy.special import gammaln

from ..autodiff.lift import lift
from ..autodiff.tracing import gather
from ..formats.files.samples import as_samples
from ..gaussian.bases import weighted_base
from ..gaussian.light import Light
from ..inputs.labels import labels_of
from ..numerics.rows import distinct_rows
from ..optics.detectors.banks import CLICKS, COUNTER, as_detector
from ..optics.detectors.base import Detector
from ..types import Array, Tensor
from .clicks.torontonian import log_torontonians
from .detection import amplitudes, detected
from .hafnians.logs import log_hafnians
from .support import refuse_clicks


def log_prob(samples: Any, weights: Any, base: Any, detector: str | None = None) -> Tensor:
    """The log-probability of each row of `samples` in the state `W A W`.

    Each distinct row of counts takes one hafnian, and each row of clicks `2^clicks` determinants.
    The logarithm is good to 1e-8 however weak the light, and is -inf for an outcome that cannot
    occur.

    Args:
        samples: Photon counts or clicks, shape (rows, modes).
        weights: Non-negative weights, shape (modes,).
        base: A symmetric matrix or a `GaussianState`.
        detector: "pnr" for counts, "threshold" for clicks. By default counts, but shots that
            plainly are clicks are refused.

    Returns:
        Shape (rows,), differentiable in `weights` and in `base`.

    >>> np.exp(gbs.log_prob([[0, 0], [1, 1], [1, 0]], [1, 1], [[0, 0.5], [0.5, 0]])).round(4)
    array([0.75  , 0.1875, 0.    ])
    """
    tensors, build, modes = weighted_base(weights, base)
    kind = COUNTER if detector is None else as_detector(detector)
    rows = as_samples(samples, modes, kind, vertices=labels_of(base))
    # A list of outcomes, each given once, may be any that the caller cares for.
    may_be_clicks = detector is None and rows.max() == 1 and len(distinct_rows(rows)[0]) < len(rows)
    remedy = "Drop the largest rows, or use gbs.fit, which needs no probabilities."

    def logs(*values: Tensor) -> Tensor:
        light = build(*values)
        if may_be_clicks:
            refuse_clicks(rows.mean(axis=0), len(rows), light.detached)
        return log_probabilities(light, rows, kind, remedy)

    return lift(logs, tensors, (len(rows),))


def log_probabilities(light: Light, outcomes: Array, detector: Detector, remedy: str) -> Tensor:
    """`log P(row)` for checked rows. `remedy` ends the error for rows that are too costly.

    For counts `n`, `P(n) = P(vacuum) · H(n) · Π_k w_k^n_k / n_k!`. `H` is the squared modulus of a
    loop hafnian for pure light, and one of twice the size for mixed light. For clicks,
    `P / P(vacuum)` is a Torontonian of the weighted light.
    """
    rows, inverse = distinct_rows(outcomes)
    generating, weights, log_vacuum = detected(light)
    # A photon on a mode of weight 0 is impossible. Such rows are computed as the vacuum at first.
    lit = getval(weights) > 0
    safe = anp.where(lit, weights, 1.0)
    unlit: Tensor = rows[:, ~lit].any(axis=1)
    rows = rows * ~unlit[:, None]

    if detector == CLICKS:
        distinct, again = distinct_rows(rows)
        logs = gather(log_torontonians(distinct, generating.scaled(anp.sqrt(safe)), remedy), again)
    else:
        pure_form = amplitudes(light)
        if pure_form is None:
            logs = log_hafnians(np.tile(rows, 2), generating.doubled(), remedy)
        else:
            logs = 2 * log_hafnians(rows, pure_form, remedy)
        logs = logs + anp.dot(rows.astype(float), anp.log(safe)) - gammaln(rows + 1).sum(axis=1)

    impossible = unlit | np.isinf(getval(logs))
    return gather(anp.where(impossible, -np.inf, logs + log_vacuum), inverse)
