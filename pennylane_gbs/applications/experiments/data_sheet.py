"""Checks of the nominal squeezing and transfer matrix that `calibrate` starts from."""

from typing import Any

import numpy as np

from ...inputs.checks import as_array, as_tensor, as_vector
from ...inputs.labels import columns_of, labels_of
from ...numerics.matrices.nearest import gain_by_printing
from ...types import Array
from .least_squares import MOST_SQUEEZING


def as_nominal(squeezing: Any, transfer: Any, modes: int) -> tuple[Array, Array]:
    squeezing = _as_squeezing(as_tensor(squeezing, "squeezing", columns_of(transfer)))
    transfer = as_array(np.asarray(transfer) if labels_of(transfer) else transfer, "transfer")
    _check_transfer_shape(transfer.shape, modes, len(squeezing))
    gain = np.linalg.norm(transfer, 2)
    if not 0 < gain <= 1 + max(1e-6, gain_by_printing(transfer)):
        raise ValueError(
            f"transfer {'amplifies' if gain else 'is zero'}: its largest singular value is "
            f"{gain:.6g}, and must be above 0 and at most 1. Give amplitudes, with the loss."
        )
    return squeezing, transfer / max(gain, 1)


def _as_squeezing(value: Any) -> Array:
    squeezing = as_vector(value, "squeezing")
    if squeezing.ndim != 1:
        raise ValueError(
            f"squeezing must be a vector of r values, but has the shape {squeezing.shape}. Give "
            "one for each input."
        )
    if not squeezing.any():
        raise ValueError("squeezing has no entry but 0. Give the nominal r of each input.")
    if (largest := np.abs(squeezing).max()) >= MOST_SQUEEZING:
        raise ValueError(
            f"squeezing must be r values below {MOST_SQUEEZING:g}, but reaches {largest:.6g}. To "
            "convert decibels to r, divide by 8.686."
        )
    return squeezing


def _check_transfer_shape(shape: tuple[int, ...], outputs: int, inputs: int) -> None:
    if len(shape) != 2 or shape[0] != outputs:
        turned = shape[1:] == (outputs,)
        raise ValueError(
            f"transfer must have the shape (outputs, inputs), with the {outputs} modes of data as "
            f"its outputs, but has {shape}. "
            + ("It looks transposed: pass transfer.T." if turned else "Give one row per detector.")
        )
    if shape[1] != inputs:
        remedy = "Give one r for each column, with 0 for an input in the vacuum."
        if shape[1] == 2 * inputs:
            remedy += (
                " A two-mode squeezer is two inputs, with r and -r, before a real 50:50 "
                "beamsplitter that has to be part of transfer."
            )
        raise ValueError(
            f"squeezing has length {inputs}, but transfer has {shape[1]} inputs, one in each "
            f"column. {remedy}"
        )
