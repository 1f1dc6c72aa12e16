"""A product of small blocks that stays in the processor's registers, for use in compiled loops.

BLAS is no help there: it takes no part of a matrix from Numba, and starts threads of its own.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ...types import Array

ROWS, COLUMNS = 8, 32
"""The size of a tile."""

_LANES = 16


def padded(rows: int, columns: int) -> Array:
    """Zeros in single precision, of whole tiles. Rows start on a cache line, and not the same."""
    rows, columns = (-(-size // COLUMNS) * COLUMNS for size in (rows, columns))
    size = rows * (columns + _LANES)
    memory = np.zeros(size + _LANES, np.float32)
    start = -memory.ctypes.data % 64 // 4
    return memory[start : start + size].reshape(rows, -1)


@intrinsic
def add_tile(
    _: Any, target: Any, row: Any, column: Any, left: Any, right: Any, start: Any, stop: Any
) -> Any:
    """`target[i, j] += Σ left[i, k] · right[k, j]`, over `start ≤ k < stop`.

    The tile begins at `(row, column)`. All are float32, and only `left` may be a transposed view.
    """
    index = types.intp
    signature = types.void(target, index, index, left, right, index, index)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        row, column, start, stop = (args[k] for k in (1, 2, 5, 6))
        vector = ir.VectorType(ir.FloatType(), _LANES)
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), _LANES), None)
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{_LANES}f32"
        )

        def entry(argument: int, i: Any, j: Any) -> Any:
            kind = signature.args[argument]
            array = context.make_array(kind)(context, builder, args[argument])
            return cgutils.get_item_pointer(context, builder, kind, array, [i, j])

        def lanes(argument: int, i: Any, offset: int) -> Any:
            pointer = entry(argument, i, builder.add(column, column.type(offset)))
            return builder.bitcast(pointer, vector.as_pointer())

        rows, offsets = (
            [builder.add(row, row.type(i)) for i in range(ROWS)],
            range(0, COLUMNS, _LANES),
        )
        places = [[lanes(0, i, offset) for offset in offsets] for i in rows]
        sums = [
            [cgutils.alloca_once_value(builder, builder.load(x, align=4)) for x in own]
            for own in places
        ]
        with cgutils.for_range(builder, stop, start) as loop:
            rights = [builder.load(lanes(4, loop.index, offset), align=4) for offset in offsets]
            for i, own in zip(rows, sums, strict=True):
                factor = builder.load(entry(3, i, loop.index))
                first = builder.insert_element(vector(ir.Undefined), factor, ir.IntType(32)(0))
                spread = builder.shuffle_vector(first, first, everywhere)
                for total, values in zip(own, rights, strict=True):
                    builder.store(builder.call(fused, [spread, values, builder.load(total)]), total)
        for own_places, own_sums in zip(places, sums, strict=True):
            for place, total in zip(own_places, own_sums, strict=True):
                builder.store(builder.load(total), place, align=4)

    return signature, generate
