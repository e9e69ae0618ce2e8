"""The few operations that need one definition for Python and another for numba."""

import ctypes
import math
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, overload
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray

from .compiling import compiled_as
from .rows import Row, Singles

_Array = TypeVar("_Array")
_Views = TypeVar("_Views", bound=tuple[Any, ...])

# Three vector registers of a common processor. The widest layers are multiples of it.
_LANES = 24

_logf = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).logf
_logf.argtypes, _logf.restype = [ctypes.c_float], ctypes.c_float


@compiled_as(lambda single: math.log(single))
def log_single(single: np.float32) -> float:
    """The C library's single-precision logarithm. Python's and numpy's round differently."""
    return cast(float, _logf(single))


def _lanes_of_product(
    _typing: Any, totals: Any, vectors: Any, matrices: Any, units: Any, row_numbers: Any
) -> tuple[Any, Callable[..., Any]]:
    """`add_product` for `_LANES` units from `unit` on. Their sums stay in registers throughout."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, vector, matrix = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:3], arguments, strict=False)
        )
        unit, first_row = arguments[3:]
        number, lanes = unit.type, ir.VectorType(ir.FloatType(), _LANES)
        rows, width = cgutils.unpack_tuple(builder, matrix.shape)

        def lanes_at(array: Any, cell: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [cell]), lanes.as_pointer())

        def product(row: Any) -> Any:
            factor = builder.load(builder.gep(vector.data, [row]))
            factors = builder.insert_element(lanes(None), factor, number(0))
            factors = builder.shuffle_vector(
                factors, factors, ir.VectorType(ir.IntType(32), _LANES)(None)
            )
            cells = lanes_at(matrix, builder.add(builder.mul(row, width), unit))
            return builder.fmul(factors, builder.load(cells, align=4))

        sums = cgutils.alloca_once_value(builder, builder.load(lanes_at(total, unit), align=4))
        with cgutils.for_range_slice(builder, first_row, rows, number(4)) as (row, _):
            a, b, c, d = (product(builder.add(row, number(step))) for step in range(4))
            term = builder.fadd(builder.fadd(a, b), builder.fadd(c, d))
            builder.store(builder.fadd(builder.load(sums), term), sums)
        builder.store(builder.load(sums), lanes_at(total, unit), align=4)

    if {totals.layout, vectors.layout, matrices.layout} != {"C"}:
        raise TypeError("add_product needs contiguous arrays")
    return numba.void(totals, vectors, matrices, units, row_numbers), generate


_add_lanes = intrinsic(_lanes_of_product)


def _add_product_by_cell(total: Singles, vector: Singles, matrix: Singles) -> None:
    spare, in_lanes = len(vector) % 4, len(total) - len(total) % _LANES
    for row in range(spare):
        for unit in range(len(total)):
            total[unit] += vector[row] * matrix[row, unit]
    for unit in range(0, in_lanes, _LANES):
        _add_lanes(total, vector, matrix, unit, spare)
    for unit in range(in_lanes, len(total)):
        for row in range(spare, len(vector), 4):
            first = vector[row] * matrix[row, unit] + vector[row + 1] * matrix[row + 1, unit]
            second = (
                vector[row + 2] * matrix[row + 2, unit] + vector[row + 3] * matrix[row + 3, unit]
            )
            total[unit] += first + second


@compiled_as(_add_product_by_cell)
def add_product(total: Singles, vector: Singles, matrix: Singles) -> None:
    """`total += vector @ matrix`, summed in a fixed order."""
    spare, products = len(vector) % 4, vector[:, np.newaxis] * matrix
    pairs = products[spare::2] + products[spare + 1 :: 2]
    for term in (*products[:spare], *(pairs[::2] + pairs[1::2])):
        total += term


def borrowed(array: _Array) -> _Array:
    """The same array, but its views own nothing. It must be one that Python gave the kernel."""
    return array


def _without_owner(_typing: Any, array: Any) -> tuple[Any, Callable[..., Any]]:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        fields = context.make_array(array)(context, builder, value=arguments[0])
        fields.meminfo = fields.meminfo.type(None)
        return fields._getvalue()

    return array(array), generate


_disown = intrinsic(_without_owner)
overload(borrowed, jit_options={"_nrt": True}, strict=False)(
    lambda array: lambda array: _disown(array)
)


def splitter(views: type[_Views], rows: list[type[Row]]) -> Callable[[NDArray[np.uint8]], _Views]:
    """A function that sees a buffer as a named tuple of arrays, one for each of these row types.

    The buffer begins with 64-bit offsets: where each array starts, and where the last one stops.
    In a kernel the arrays are `borrowed`, and cost nothing until they are used.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        word = context.get_value_type(numba.int64)
        words = builder.bitcast(data, word.as_pointer())
        offsets = [builder.load(builder.gep(words, [word(at)])) for at in range(len(rows) + 1)]
        arrays = []
        for number, array_type in enumerate(signature.return_type):
            array = context.make_array(array_type)(context, builder)
            start, stop, size = offsets[number], offsets[number + 1], array_type.dtype.size
            populate_array(
                array,
                data=builder.bitcast(builder.gep(data, [start]), array.data.type),
                shape=[builder.udiv(builder.sub(stop, start), word(size))],
                strides=[word(size)],
                itemsize=word(size),
                meminfo=None,
            )
            arrays.append(array._getvalue())
        return context.make_tuple(builder, signature.return_type, arrays)

    def type_it(_typing: Any, buffer: Any) -> tuple[Any, Callable[..., Any]]:
        return numba.typeof(views(*(row.zeros(1) for row in rows)))(buffer), generate

    split_natively = intrinsic(type_it)

    @compiled_as(lambda buffer: split_natively(buffer))
    def split(buffer: NDArray[np.uint8]) -> _Views:
        offsets = buffer[: 8 * (len(rows) + 1)].view(np.int64).tolist()
        spans = zip(offsets, offsets[1:], rows, strict=False)
        return views(*(buffer[start:stop].view(row.DTYPE) for start, stop, row in spans))

    return split
