"""The conditional value at risk of weighted outcomes, in the form of Rockafellar and Uryasev."""

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ..types import Tensor


def shortfall(values: Tensor, shares: Tensor, alpha: float) -> Tensor:
    """The mean of the lowest `alpha` of the values, differentiable in values and shares."""
    if alpha == 1:
        return anp.sum(shares * values)
    order = np.argsort(getval(values), kind="stable")
    last = min(int(np.searchsorted(np.cumsum(getval(shares)[order]), alpha)), len(order) - 1)
    # Outcomes that tie with the quantile share its place.
    tied = getval(shares) * (getval(values) == getval(values)[order[last]])
    quantile = anp.sum(values * tied) / tied.sum() if tied.any() else values[order[last]]
    below = getval(values) < getval(values)[order[last]]
    return quantile + anp.sum(shares * below * (values - quantile)) / alpha
