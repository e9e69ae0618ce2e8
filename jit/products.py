"""A vector times a matrix, summed in one order on every machine, which BLAS does not promise."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from .compiling import compiled_as
from .rows import Singles

_LANES = 8  # Of a common processor's vector registers.


def _block_adder(registers: int) -> Any:
    """A function that does `add_product` for this many registers' units, from a row on.

    Left to itself, the compiler stores the sums after every four rows.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        total, vector, matrix = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:3], arguments, strict=False)
        )
        (unit, first_row), (rows, width) = (
            arguments[3:],
            cgutils.unpack_tuple(builder, matrix.shape),
        )
        number, lanes = unit.type, ir.VectorType(ir.FloatType(), _LANES)
        all_first = ir.VectorType(ir.IntType(32), _LANES)(None)

        def block_at(array: Any, cell: Any) -> list[Any]:
            first = builder.bitcast(builder.gep(array.data, [cell]), lanes.as_pointer())
            return [builder.gep(first, [number(each)]) for each in range(registers)]

        def products(row: Any) -> list[Any]:
            factor = builder.load(builder.gep(vector.data, [row]))
            factors = builder.insert_element(lanes(None), factor, number(0))
            factors = builder.shuffle_vector(factors, factors, all_first)
            block = block_at(matrix, builder.add(builder.mul(row, width), unit))
            return [builder.fmul(factors, builder.load(each, align=4)) for each in block]

        totals = block_at(total, unit)
        sums = [cgutils.alloca_once_value(builder, builder.load(at, align=4)) for at in totals]
        with cgutils.for_range_slice(builder, first_row, rows, number(4)) as (row, _):
            four = [products(builder.add(row, number(step))) for step in range(4)]
            for at, a, b, c, d in zip(sums, *four, strict=True):
                term = builder.fadd(builder.fadd(a, b), builder.fadd(c, d))
                builder.store(builder.fadd(builder.load(at), term), at)
        for at, kept in zip(totals, sums, strict=True):
            builder.store(builder.load(kept), at, align=4)

    def add_block(
        _typing: Any, total: Any, vector: Any, matrix: Any, unit: Any, first_row: Any
    ) -> tuple[Any, Callable[..., Any]]:
        if {total.layout, vector.layout, matrix.layout} != {"C"}:
            raise TypeError("add_product needs contiguous arrays")
        return numba.void(total, vector, matrix, numba.intp, numba.intp), generate

    return intrinsic(add_block)


_add_three_registers, _add_one_register = _block_adder(3), _block_adder(1)


def _add_product_by_block(total: Singles, vector: Singles, matrix: Singles) -> None:
    spare, unit = len(vector) % 4, 0
    for row in range(spare):
        for each in range(len(total)):
            total[each] += vector[row] * matrix[row, each]
    while unit + 3 * _LANES <= len(total):
        _add_three_registers(total, vector, matrix, unit, spare)
        unit += 3 * _LANES
    while unit + _LANES <= len(total):
        _add_one_register(total, vector, matrix, unit, spare)
        unit += _LANES
    for each in range(unit, len(total)):
        for row in range(spare, len(vector), 4):
            a, b, c, d = vector[row], vector[row + 1], vector[row + 2], vector[row + 3]
            first = a * matrix[row, each] + b * matrix[row + 1, each]
            total[each] += first + (c * matrix[row + 2, each] + d * matrix[row + 3, each])


@compiled_as(_add_product_by_block)
def add_product(total: Singles, vector: Singles, matrix: Singles) -> None:
    """`total += vector @ matrix`. The first `len % 4` rows go singly, and the rest by fours."""
    spare, products = len(vector) % 4, vector[:, np.newaxis] * matrix
    pairs = products[spare::2] + products[spare + 1 :: 2]
    for term in (*products[:spare], *(pairs[::2] + pairs[1::2])):
        total += term
