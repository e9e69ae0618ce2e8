"""The few operations that need one definition for Python and another for numba."""

import ctypes
import math
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic, overload
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray

from .compiling import compiled_as
from .rows import Row

_Array = TypeVar("_Array")
_Views = TypeVar("_Views", bound=tuple[Any, ...])

_logf = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).logf
_logf.argtypes, _logf.restype = [ctypes.c_float], ctypes.c_float


@compiled_as(lambda single: math.log(single))
def log_single(single: np.float32) -> float:
    """The C library's single-precision logarithm. Python's and numpy's round differently."""
    return cast(float, _logf(single))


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
