"""The sieve's innermost loop, in explicit vector instructions.

Its operands lie in one array, so LLVM cannot prove that they do not overlap, and leaves the plain
Numba loop several times slower.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from ...types import Array
from ..compiled import instructions_for

LANES = 16


def _convolve(
    pool: Array, to: int, start: int, scale: float, rising: int, falling: int, terms: int
) -> None:
    parts, steps = pool.reshape(-1, 2, LANES), np.arange(terms)
    first, second = (parts[k, 0] + 1j * parts[k, 1] for k in (rising + steps, falling - steps))
    total = scale * (first * second).sum(axis=0)
    parts[to] = np.array([total.real, total.imag]) + (parts[start] if start >= 0 else 0)


@instructions_for(_convolve)
def convolve(
    context: Any, pool: Any, to: Any, start: Any, scale: Any, rising: Any, falling: Any, terms: Any
) -> Any:
    """`cell[to] = cell[start] + scale · Σ_{j < terms} cell[rising + j] · cell[falling - j]`.

    `pool` is contiguous, and a cell of it is `LANES` real parts followed by as many imaginary
    parts. A negative `start` stands for zero.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, to, start, scale, rising, falling, terms = args
        vector = ir.VectorType(ir.DoubleType(), LANES)
        data = context.make_array(signature.args[0])(context, builder, array).data
        data, zero = builder.bitcast(data, vector.as_pointer()), vector(None)

        def parts(cell: Any) -> list[Any]:
            first = builder.add(cell, cell)
            return [builder.gep(data, [builder.add(first, cell.type(k))]) for k in (0, 1)]

        def load(cell: Any) -> list[Any]:
            return [builder.load(pointer, align=8) for pointer in parts(cell)]

        def add_product(total: Any, x: Any, y: Any) -> Any:
            return builder.fadd(total, builder.fmul(x, y, flags=["contract"]), flags=["contract"])

        real, imag = (cgutils.alloca_once_value(builder, zero) for _ in range(2))
        with cgutils.for_range(builder, terms) as loop:
            x, y = load(builder.add(rising, loop.index))
            u, v = load(builder.sub(falling, loop.index))
            minus_y = builder.fneg(y)
            builder.store(add_product(add_product(builder.load(real), x, u), minus_y, v), real)
            builder.store(add_product(add_product(builder.load(imag), x, v), y, u), imag)

        factor, given = zero, builder.icmp_signed(">=", start, start.type(0))
        for lane in range(LANES):
            factor = builder.insert_element(factor, scale, ir.IntType(32)(lane))
        bases = load(builder.select(given, start, to))
        for pointer, base, total in zip(parts(to), bases, (real, imag), strict=True):
            result = add_product(builder.select(given, base, zero), factor, builder.load(total))
            builder.store(result, pointer, align=8)
        return context.get_dummy_value()

    index = types.int64
    return types.void(pool, index, index, types.float64, index, index, index), generate
