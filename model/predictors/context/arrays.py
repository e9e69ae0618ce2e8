"""The context predictor's array types, and the scratch memory that its working arrays come from.

A prediction needs some fifty arrays. A worker's heap is fragmented by vehicles and shared with
RocksDB's threads, so taking them from there would be slow.
"""

import threading
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from tripcast.model.jit.compiling import borrowed
from tripcast.model.state.records import Floats, Table

Singles: TypeAlias = NDArray[np.float32]
Integers: TypeAlias = NDArray[np.int64]
# Its first word counts the words in use.
Scratch: TypeAlias = NDArray[np.int64]

# A full window in which no two trips share a spot takes about half.
_SCRATCH_WORDS = 2**16

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Workspace(threading.local):
    def __init__(self) -> None:
        self.scratch: Scratch = np.empty(_SCRATCH_WORDS, np.int64)


workspace = _Workspace()


def allocating(function: _Function) -> _Function:
    """For kernels alone to call. Unlike an `inner` function, it may make and return arrays."""
    compiled = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
    return cast(_Function, compiled(function))


@allocating
def emptied(scratch: Scratch) -> Scratch:
    """A kernel begins with this. What it then takes lasts until the next kernel does the same."""
    scratch[0] = 1
    return borrowed(scratch)


@allocating
def take(scratch: Scratch, count: int, kind: type[np.number]) -> Table:
    """Like `np.empty`, for numbers of up to eight bytes."""
    first = scratch[0]
    if first + count > len(scratch):
        raise IndexError("the scratch memory is used up")
    scratch[0] = first + count
    return scratch[first : first + count].view(kind)[:count]


@allocating
def floats(scratch: Scratch, count: int) -> Floats:
    return take(scratch, count, np.float64)


@allocating
def filled(scratch: Scratch, count: int, value: float, kind: type[np.number]) -> Table:
    cells = take(scratch, count, kind)
    for cell in range(count):
        cells[cell] = value
    return cells


@allocating
def zeros(scratch: Scratch, count: int) -> Floats:
    return filled(scratch, count, 0.0, np.float64)


@allocating
def grid(scratch: Scratch, rows: int, columns: int) -> Floats:
    """Its cells hold whatever was there."""
    return floats(scratch, rows * columns).reshape((rows, columns))


@allocating
def zero_grid(scratch: Scratch, rows: int, columns: int) -> Floats:
    return zeros(scratch, rows * columns).reshape((rows, columns))
