"""A product of small blocks that stays in the processor's registers, for use in compiled loops.

BLAS is no help there: it takes no part of a matrix from Numba, and starts threads of its own.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from ...types import Array
from ..compiled import instructions_for

ROWS, COLUMNS = 8, 32
"""The size of a tile."""

_NARROW_STRIP = 2
"""The rows that fit into the registers at once without AVX-512. With it, the whole tile fits."""

_LANES = 16
"""The numbers in one vector of AVX-512. They fill one cache line."""

_LINE_BYTES = 64
"""The size of a cache line."""


def padded(rows: int, columns: int) -> Array:
    """Zeros in single precision, with both sizes rounded up to a multiple of `COLUMNS`.

    Each row starts on a cache line. It also has one spare line at its end, so that the rows of a
    tile do not compete for the same place in the cache.
    """
    rows, columns = (math.ceil(size / COLUMNS) * COLUMNS for size in (rows, columns))
    size = rows * (columns + _LANES)
    memory = np.zeros(size + _LANES, np.float32)
    bytes_to_next_line = -memory.ctypes.data % _LINE_BYTES
    start = bytes_to_next_line // memory.itemsize
    return memory[start : start + size].reshape(rows, -1)


def _add_tile(
    target: Array, row: int, column: int, left: Array, right: Array, start: int, stop: int
) -> None:
    rows, columns = slice(row, row + ROWS), slice(column, column + COLUMNS)
    target[rows, columns] += left[rows, start:stop] @ right[start:stop, columns]


@instructions_for(_add_tile)
def add_tile(
    _: Any, target: Any, row: Any, column: Any, left: Any, right: Any, start: Any, stop: Any
) -> Any:
    """`target[i, j] += Σ left[i, k] · right[k, j]`, over `start ≤ k < stop`.

    The tile begins at `(row, column)`. All are float32, and only `left` may be a transposed view.
    If `right` is `target`, `left` has to be zero for those rows k that lie in the tile.
    """
    index = types.intp
    signature = types.void(target, index, index, left, right, index, index)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        target_at, left_at, right_at = 0, 3, 4  # the places of the arrays among the arguments
        _, row, column, _, _, start, stop = args
        vector = ir.VectorType(ir.FloatType(), _LANES)
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), _LANES), None)
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{_LANES}f32"
        )

        def entry(argument: int, i: Any, j: Any) -> Any:
            """A pointer to the entry `[i, j]` of an array."""
            kind = signature.args[argument]
            array = context.make_array(kind)(context, builder, args[argument])
            return cgutils.get_item_pointer(context, builder, kind, array, [i, j])

        def lanes(argument: int, i: Any, offset: int) -> Any:
            """A pointer to the vector that starts at `[i, column + offset]`."""
            pointer = entry(argument, i, builder.add(column, column.type(offset)))
            return builder.bitcast(pointer, vector.as_pointer())

        def add_strip(rows: list[Any]) -> None:
            """Load these rows into registers, add one outer product for each k, and store them."""
            offsets = range(0, COLUMNS, _LANES)
            places = [[lanes(target_at, i, offset) for offset in offsets] for i in rows]
            sums = [
                [cgutils.alloca_once_value(builder, builder.load(x, align=4)) for x in own]
                for own in places
            ]
            with cgutils.for_range(builder, stop, start) as loop:
                k = loop.index
                rights = [builder.load(lanes(right_at, k, offset), align=4) for offset in offsets]
                for i, own in zip(rows, sums, strict=True):
                    factor = builder.load(entry(left_at, i, k))
                    first = builder.insert_element(vector(ir.Undefined), factor, ir.IntType(32)(0))
                    spread = builder.shuffle_vector(first, first, everywhere)
                    for total, values in zip(own, rights, strict=True):
                        updated = builder.call(fused, [spread, values, builder.load(total)])
                        builder.store(updated, total)
            for own_places, own_sums in zip(places, sums, strict=True):
                for place, total in zip(own_places, own_sums, strict=True):
                    builder.store(builder.load(total), place, align=4)

        _, _, features = context.codegen().magic_tuple()
        height = ROWS if "+avx512f" in features else _NARROW_STRIP
        for top in range(0, ROWS, height):
            add_strip([builder.add(row, row.type(i)) for i in range(top, top + height)])

    return signature, generate
