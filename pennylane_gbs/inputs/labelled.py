"""A NumPy array that remembers the names of its rows and columns."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from autograd.extend import VSpace, defjvp, defvjp, primitive, vspace
from autograd.numpy.numpy_boxes import ArrayBox

from ..autodiff.frameworks import framework_of
from ..types import Array, Tensor

Labels = tuple[Hashable, ...]

_IN_PLACE = np.copy, np.where, np.nan_to_num, np.triu, np.tril
"""Functions that leave every entry in its place, beside those of arithmetic."""


def _keeping(method: str) -> Callable[..., Array]:
    """A method of NumPy that leaves every entry in its place."""

    def kept(self: "Labelled", *args: Any, **options: Any) -> Array:
        return labelled(getattr(np.asarray(self), method)(*args, **options), *self.axes)

    return kept


class Labelled(np.ndarray):
    """Arithmetic and copies keep the labels. Whatever could move an entry gives none.

    Attributes:
        axes: The labels along each axis, of which some may be empty.
    """

    axes: tuple[Labels, ...] = ()

    astype: Any = _keeping("astype")
    copy: Any = _keeping("copy")
    round: Any = _keeping("round")
    __copy__: Any = _keeping("__copy__")
    __deepcopy__: Any = _keeping("__deepcopy__")
    real: Any = property(lambda self: labelled(np.asarray(self).real, *self.axes))
    T: Any = property(lambda self: labelled(np.asarray(self).T, *self.axes[::-1]))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """NumPy passes each result through here, with the function and its operands."""
        if isinstance(array, Labelled):  # it was changed in place
            return array
        if context is None or not array.ndim:
            return array[()]
        function, operands = context[0], context[1]
        if function.signature and not any(map(_is_diagonal, operands)):  # a matrix product
            return array
        return _as_its_operands(array, operands)

    def __array_function__(self, function: Callable, types: Any, args: Any, options: Any) -> Any:
        result = super().__array_function__(function, types, args, options)
        is_kept = function in _IN_PLACE and isinstance(result, np.ndarray)
        return _as_its_operands(result, args) if is_kept else result

    def transpose(self, *order: Any) -> Any:
        is_reversal = order in ((), (None,))
        return self.T if is_reversal else np.asarray(self).transpose(*order)

    def __getitem__(self, key: Any) -> Any:
        part = np.asarray(self)[key]
        is_shots = self.ndim == len(self.axes) == 2 and not self.axes[0]
        picks_rows = not isinstance(key, tuple) and np.ndim(part) == 2
        return labelled(part, *self.axes) if is_shots and picks_rows else part

    def __setitem__(self, key: Any, value: Any) -> None:
        if np.ndim(value) == self.ndim and getattr(value, "axes", ()) != self.axes:
            self.axes = ()
        super().__setitem__(key, value)

    def sort(self, *args: Any, **options: Any) -> None:
        self.axes = ()
        super().sort(*args, **options)

    def __reduce__(self) -> tuple:
        return labelled, (np.asarray(self), *self.axes)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _as_its_operands(result: Array, operands: Any) -> Array:
    """The result with the labels of its operands, unless they disagree."""
    whole = [x for x in operands if isinstance(x, Labelled) and x.shape == result.shape]
    alike = {x.axes for x in whole if x.axes}
    return labelled(result, *alike.pop()) if len(alike) == 1 else result


def _is_diagonal(matrix: Any) -> bool:
    return np.ndim(matrix) == 2 and np.array_equal(matrix, np.diag(np.diagonal(matrix)))


def labelled(array: Tensor, *axes: Labels) -> Tensor:
    """The same numbers with these labels, if there are any. Torch and jax cannot hold them."""
    if not any(axes) or framework_of(array) in ("torch", "jax"):
        return array
    return _with_axes(array, axes)


@primitive
def _with_axes(array: Array, axes: tuple[Labels, ...]) -> Labelled:
    view = np.asarray(array).view(Labelled)
    view.axes = axes
    if hasattr(array, "requires_grad"):  # PennyLane's mark of what is trained
        view.requires_grad = array.requires_grad  # type: ignore[attr-defined]
    return view


defvjp(_with_axes, lambda *_: lambda gradient: gradient)
defjvp(_with_axes, lambda tangent, *_: tangent)
ArrayBox.register(Labelled)
VSpace.register(Labelled, lambda array: vspace(np.asarray(array)))
