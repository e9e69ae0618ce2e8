"""Scratch memory for a kernel's working arrays.

A prediction needs some fifty arrays. A worker's heap is fragmented by vehicles and shared with
RocksDB's threads, so taking them from there would be slow.
"""

import threading
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .compiling import allocating, compiled_as
from .primitives import borrowed
from .rows import Floats

# Its first word counts the words in use.
Scratch: TypeAlias = NDArray[np.int64]

# A full window in which no two trips share a spot takes about half.
_SCRATCH_WORDS = 2**16
# A vector that straddles two of the processor's cache lines takes twice as long to load.
_LINE_BYTES, _VECTOR_WORDS = 64, 4


def aligned_zeros(count: int, kind: type[np.number]) -> NDArray[Any]:
    """Like `np.zeros`, beginning at a cache line."""
    memory = np.zeros(count * np.dtype(kind).itemsize + _LINE_BYTES, np.uint8)
    return memory[-memory.ctypes.data % _LINE_BYTES :][: len(memory) - _LINE_BYTES].view(kind)


class _Workspace(threading.local):
    def __init__(self) -> None:
        self.scratch: Scratch = aligned_zeros(_SCRATCH_WORDS, np.int64)


workspace = _Workspace()


@allocating
def emptied(scratch: Scratch) -> Scratch:
    """A kernel begins with this. What it then takes lasts until the next kernel does the same."""
    scratch[0] = 1
    return borrowed(scratch)


@allocating
def take(scratch: Scratch, count: int, kind: type[np.number]) -> NDArray[Any]:
    """Like `np.empty`, for numbers of up to eight bytes."""
    first = (scratch[0] + _VECTOR_WORDS - 1) & -_VECTOR_WORDS
    if first + count > len(scratch):
        raise IndexError("the scratch memory is used up")
    scratch[0] = first + count
    return scratch[first : first + count].view(kind)[:count]


@allocating
def floats(scratch: Scratch, count: int) -> Floats:
    return take(scratch, count, np.float64)


@allocating
def filled(scratch: Scratch, count: int, value: float, kind: type[np.number]) -> NDArray[Any]:
    cells = take(scratch, count, kind)
    _fill(cells, value)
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


def _fill_by_cell(cells: NDArray[Any], value: float) -> None:
    for cell in range(len(cells)):
        cells[cell] = value


@compiled_as(_fill_by_cell)
def _fill(cells: NDArray[Any], value: float) -> None:
    cells.fill(value)
