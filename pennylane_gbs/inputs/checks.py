"""Turn what users pass into checked NumPy arrays. Nothing here changes its argument."""

import numbers
import os
import sys
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from ..autodiff.frameworks import detach, framework_of, is_abstract, is_complex, is_live, shape_of
from ..types import Array, Tensor
from .labels import arranged, axes_of, is_graph
from .printed import print_error
from .sizes import check_modes


def as_tensor(value: Any, name: str, *orders: Iterable | None) -> Tensor:
    """A dense numeric array. Arrays of autograd, torch and jax pass through, still trainable.

    Each of `orders` has the wires or the vertices that its rows stand for. If it has labels, it is
    put in that order, and loses them. An entry that is masked or None becomes NaN.
    """
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value
    if any(axes_of(value)) or is_graph(value):
        value = arranged(value, name, *map(tuple, filter(None, orders)))
    if framework_of(value) or hasattr(value, "requires_grad"):
        return value
    if isinstance(value, list | tuple) and _holds_tensors(value):
        from pennylane import math

        return math.stack([as_tensor(item, name) for item in value])
    if hasattr(value, "circuit"):
        raise ValueError(f"{name} is a program. Pass gbs.GaussianState.from_program(program).")
    if hasattr(value, "to_program"):
        raise ValueError(
            f"{name} must be an array here, not a GaussianState. Pass its .matrix if it is pure "
            "and undisplaced. Any state is dimmed by its .weighted or .lossy."
        )
    _check_is_loaded(value, name)
    if scipy.sparse.issparse(value):
        check_modes(min(value.shape), name)
        value = value.toarray()
    try:
        if np.ma.is_masked(value):
            value = np.where(value.mask, np.nan, value.data)
        array = np.asarray(value)
        if array.dtype.kind == "O":
            array = array.astype(complex)
            array[np.isnan(array)] = np.nan  # None has left a NaN in the imaginary part too
            array = array if array.imag.any() else array.real
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of numbers, but this {type(value).__name__} is "
            "ragged or holds something else. Give rows of equal length, without gaps."
        ) from error
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must hold numbers, but holds {array.dtype}. Convert it first.")
    return array


def _check_is_loaded(value: Any, name: str) -> None:
    """Refuse what only says where the numbers are."""
    if value is None:
        raise ValueError(f"{name} is None. Give an array of numbers.")
    if isinstance(value, str | os.PathLike):
        raise ValueError(
            f"{name} must hold numbers, but is the text or path {str(value)[:60]!a}. If that is a "
            "file, read it first: with numpy.load, numpy.loadtxt or scipy.io.loadmat for an array, "
            "gbs.read_dimacs for a graph, or gbs.load for a state."
        )
    fields = getattr(getattr(value, "dtype", None), "names", None)
    if fields or isinstance(value, Mapping):
        raise ValueError(
            f"{name} must hold numbers, but has the named entries {list(fields or value)[:10]!a}. "
            "Pass the array itself."
        )


def real_tensor(value: Any, name: str, *orders: Iterable | None) -> Tensor:
    """A tensor whose type is not complex."""
    tensor = as_tensor(value, name, *orders)
    if is_complex(tensor):
        raise ValueError(f"{name} must be real, but has a complex type. Pass its real part.")
    return tensor


def _holds_tensors(items: list | tuple) -> bool:
    return any(
        _holds_tensors(item) if isinstance(item, list | tuple) else framework_of(item)
        for item in items
        if not isinstance(item, int | float)
    )


def as_array(value: Any, name: str, *, real: bool = False) -> Array:
    """A finite float64 array; complex128 only if an imaginary part is there and allowed."""
    tensor = as_tensor(value, name)
    if is_live(tensor):
        raise ValueError(
            f"{name} is being differentiated or traced, but is used here as plain numbers, so its "
            "derivative would be lost. Do this outside the cost, or detach it first."
        )
    array = detach(tensor)
    if not np.isfinite(array).all():
        index = tuple(int(k) for k in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0])
        raise ValueError(
            f"{name} must be finite, but entry {list(index)} is {np.atleast_1d(array)[index]}. "
            "Replace NaN and infinite values; if training made them, lower the step size."
        )
    if np.iscomplexobj(array) and array.imag.any():
        if real:
            raise ValueError(f"{name} must be real, but is complex. Pass real numbers.")
        return array.astype(complex, copy=False)
    return array.real.astype(float, copy=False)


def as_vector(value: Any, name: str) -> Array:
    """Real numbers, of which a single row or column becomes a vector. Callers check the length."""
    return flattened(as_array(value, name, real=True))


def flattened(array: Tensor) -> Tensor:
    """A matrix of one row or one column as a vector, since MATLAB has no other vectors."""
    return array.reshape(-1) if _is_row_or_column(shape_of(array)) else array


def _is_row_or_column(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and 1 in shape


def unwrapped(value: Any) -> Any:
    """The one number or text in an array, as `scipy.io.loadmat` gives them. All else stays."""
    if not isinstance(value, np.ndarray):
        return value
    if value.shape != ((1,) if value.dtype.kind == "U" else (1, 1)):
        return value
    item = value.item()
    return int(item) if isinstance(item, float) and item.is_integer() else item


def check_square(shape: tuple[int, ...], name: str, unit: str = "mode") -> int:
    """The size of a non-empty square matrix."""
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(
            f"{name} must be a non-empty square matrix, but has shape {tuple(shape)}. Give one "
            f"row and one column per {unit}."
        )
    check_modes(shape[0], name)
    return shape[0]


def as_symmetric(value: Any, name: str, *, real: bool = False) -> Array:
    """A symmetric matrix. Asymmetry at the level of rounding is averaged away."""
    matrix = as_array(value, name, real=real)
    check_square(matrix.shape, name)
    if np.array_equal(matrix, matrix.T):
        return matrix
    gap = np.abs(matrix - matrix.T)
    relative = gap.max() / np.abs(matrix).max()
    is_rounding = relative <= (1e-6 if is_single(matrix) else 1e-9) or (
        relative < 1e-4 and gap.max() <= 2.01 * print_error(matrix).max()
    )
    if not is_rounding:
        i, j = np.unravel_index(gap.argmax(), gap.shape)
        raise ValueError(
            f"{name} is not symmetric: [{i}, {j}] is {matrix[i, j]:.10g} but [{j}, {i}] is "
            f"{matrix[j, i]:.10g}. Symmetrise it, for example as (A + A.T) / 2."
        )
    return (matrix + matrix.T) / 2


def is_single(array: Array) -> bool:
    """Whether these numbers may have been stored in single precision."""
    with np.errstate(over="ignore"):
        return np.array_equal(array, array.astype(np.complex64))


def check_length(shape: tuple[int, ...], modes: int, name: str, each: str = "mode") -> None:
    """Refuse anything but a vector of this length."""
    if tuple(shape) != (modes,):
        fits = _is_row_or_column(shape) and modes in shape
        remedy = "Flatten it with .ravel()" if fits else f"Give one entry per {each}"
        raise ValueError(
            f"{name} must have length {modes}, but has shape {tuple(shape)}. {remedy}."
        )


def as_weights(value: Any, modes: int) -> Array:
    """One finite, non-negative weight per mode."""
    weights = as_vector(value, "weights")
    check_length(weights.shape, modes, "weights")
    if weights.min() < 0:
        raise ValueError(
            f"weights must be non-negative, but weights[{weights.argmin()}] is "
            f"{weights.min():.6g}. Train theta with weights = exp(-theta), or clip after each step."
        )
    return weights


def as_transmission(value: Any, name: str = "transmission") -> Array:
    """Probabilities that a photon survives."""
    transmission = as_array(value, name, real=True)
    outside = transmission[(transmission < 0) | (transmission > 1)]
    if outside.size:
        raise ValueError(
            f"{name} must lie between 0 and 1, but got {outside[0]:.6g}. Give the fraction of "
            "photons that survive."
        )
    return transmission


def as_rates(
    value: Any, modes: int, name: str = "dark_counts", order: Iterable | None = None
) -> Array:
    """Mean numbers of dark counts, from one for all modes or one for each."""
    value = unwrapped(value)
    if value is True or value is np.True_:
        raise ValueError(
            f"{name} must be a mean number of counts here, but is True. Only gbs.calibrate fits "
            "them; pass its result's .dark_counts."
        )
    rates = as_vector(as_tensor(value, name, order), name)
    if rates.ndim:
        check_length(rates.shape, modes, name)
    if not 0 <= rates.min() <= rates.max() <= 1e6:
        worst = rates.min() if rates.min() < 0 else rates.max()
        raise ValueError(
            f"{name} must lie between 0 and 1e6, but got {worst:.6g}. Give the mean number of dark "
            "counts in one shot."
        )
    return rates * np.ones(modes)


def counted(number: int, noun: str) -> str:
    """For messages and reprs: "1 mode", "2 modes"."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def as_count(value: Any, name: str, *, least: int = 1) -> int:
    """A whole number."""
    value = unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but got {value!r}.")
    return int(value)


def as_positive(value: Any, name: str) -> float:
    """A finite number above zero."""
    number = as_array(unwrapped(value), name, real=True)
    if number.ndim or number <= 0:
        raise ValueError(f"{name} must be one positive number, but got {value!r}.")
    return float(number)


def as_generator(seed: Any) -> np.random.Generator:
    """A private generator. One that is passed in is copied, and so does not advance."""
    seed = unwrapped(seed)
    if isinstance(seed, str) and seed == "global":  # as on default.qubit
        seed = np.random.randint(2**31, size=4)  # noqa: NPY002
    if is_abstract(seed):
        raise ValueError("seed is traced by jax. Make the device outside of jax.jit.")
    if str(getattr(seed, "dtype", "")).startswith("key<"):
        seed = sys.modules["jax"].random.key_data(seed)
    if isinstance(seed, np.random.Generator):
        bits = type(seed.bit_generator)()
        bits.state = seed.bit_generator.state
        seed = np.random.Generator(bits).integers(2**63, size=4)
    try:
        return np.random.default_rng(np.asarray(seed) if framework_of(seed) else seed)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "seed must be None, a non-negative integer, a NumPy generator, a jax key or 'global', "
            f"but got {seed!r}."
        ) from error


def check_choice(value: Any, choices: Collection[str], name: str) -> str:
    """One of a few names."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, choices))}, but got {value!r}."
        )
    return value
