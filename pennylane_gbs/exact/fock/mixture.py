"""A weighted sum of the Fock tables of many Gaussian functions, `Σ_t factors[t] · ψ_t`.

The tables are never held all at once. Each is filled once for the sum, and once more for the
gradient, which `box.py` writes in terms of neighbouring entries.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from autograd.tracer import getval

from ...autodiff.stacks import applied, transposed
from ...autodiff.tracing import accelerated, scatter
from ...numerics.generating import LoopMatrix
from ...types import Array, Tensor
from .box import Box
from .doubles import in_doubles
from .entries import tabled
from .many_tables import SMALLEST_LOG, many_tables
from .tolerance import OTHER_START, Tolerance

_CACHED, _FEWEST = 2**16, 16
"""The entries that stay in the processor's cache, and the fewest tables that are filled at once."""

_LARGE_TABLE = 2**17
"""Beyond this size, the shifted copies of a cotangent would take too much memory."""


class Tables(NamedTuple):
    """The whole tables of the terms of a sum.

    Attributes:
        form: `A` and `b` of each term, of the shapes (terms, axes, axes) and (terms, axes).
        log_vacuum: `c` of each term, shape (terms,).
        box: All entries of a table.
        checked: Whether each table is made good to its last digits. Otherwise it is filled in
            doubles, and the caller measures the error by `second_sum`.
    """

    form: LoopMatrix
    log_vacuum: Array
    box: Box
    checked: bool

    def sum(self, factors: Tensor) -> Tensor:
        """`Σ_t factors[t] · ψ_t`. It is differentiable to any order, and works in MPFR too."""
        if getval(factors).dtype == object:
            terms = enumerate(self.log_vacuum)
            tables = (tabled(self.form.of(t), log, self.box, Tolerance()) for t, log in terms)
            return sum(table * factors[t : t + 1] for t, table in enumerate(tables))
        is_plain = self.checked or self.box.size > _LARGE_TABLE
        function = self._plain if is_plain else accelerated(self._plain, self._quick)
        return function(*self.form, factors)

    def second_sum(self, factors: Array, doubts: Array) -> tuple[Array, float]:
        """The sum with other rounding; and the sum of the squares of `doubts[t] · ψ_t`."""
        total, squares = np.zeros(self.box.size, complex), 0.0
        for terms, tables in self._pieces(self.form.matrix, self.form.loops, OTHER_START):
            total += factors[terms] @ tables
            squares += doubts[terms] ** 2 @ _squared_norms(tables)
        return total / OTHER_START, squares / OTHER_START**2

    def _plain(self, matrix: Tensor, loops: Tensor, factors: Tensor) -> Tensor:
        return applied(transposed(self._tabled(matrix, loops)), factors)

    def _tabled(self, matrix: Tensor, loops: Tensor) -> Tensor:
        tolerance = Tolerance(None, promised=0.0) if self.checked else Tolerance(None)
        return tabled(LoopMatrix(matrix, loops), self.log_vacuum, self.box, tolerance)

    def _quick(self, matrix: Array, loops: Array, factors: Array) -> tuple[Array, Callable]:
        """The sum, and the function from its cotangent to the gradients in the three arguments."""

        def backward(cotangent: Array) -> list[Array]:
            axes = len(self.box.shape)
            shifted = _shifted(cotangent, self.box).T
            overlaps = np.concatenate([x @ shifted for _, x in self._pieces(matrix, loops, 1.0)])
            by_factors = overlaps[:, 0]
            by_form = overlaps[:, 1:] * factors[:, None]
            by_loops = by_form[:, :axes]
            by_matrix = by_form[:, axes:].reshape(matrix.shape) / 2
            return [by_matrix, by_loops, by_factors]

        total = np.zeros(self.box.size, complex)
        for terms, tables in self._pieces(matrix, loops, 1.0):
            total += factors[terms] @ tables
        return total, backward

    def _pieces(self, matrix: Array, loops: Tensor, start: float) -> Iterator[tuple[slice, Array]]:
        """Some terms at a time, with their tables times `start`."""
        if self.checked:
            yield slice(None), start * self._tabled(matrix, loops)
            return
        count = max(_CACHED // self.box.size, _FEWEST)
        shape = self.box.shape
        for terms in (slice(k, k + count) for k in range(0, len(matrix), count)):
            matrices, drives = (np.ascontiguousarray(x[terms], complex) for x in (matrix, loops))
            if (logs := self.log_vacuum[terms]).min() > SMALLEST_LOG:
                yield terms, many_tables(matrices, drives, start * np.exp(logs), shape)
            else:
                yield terms, in_doubles(matrices, drives, logs, shape, start)


def _squared_norms(tables: Array) -> Array:
    """`Σ_n |ψ_n|²` for each row, from the real and imaginary parts side by side."""
    parts = np.ascontiguousarray(tables.T).view(float)
    return np.einsum("nt,nt->t", parts, parts).reshape(-1, 2).sum(axis=1)


def _shifted(cotangent: Array, box: Box) -> Array:
    """The cotangent; then lowered along each axis; then along each pair of axes.

    The shape is (1 + axes + axes², size). The products of these rows with a table are
    `cotangent · ψ`, its gradient in `b`, and twice its gradient in `A`.
    """
    lowerings = [box.lowered(axis) for axis in range(len(box.shape))]

    def lowered(values: Array) -> list[Array]:
        return [scatter(roots * values, below.places, box.size) for below, roots in lowerings]

    once = lowered(cotangent)
    return np.array([cotangent, *once, *(twice for each in once for twice in lowered(each))])
