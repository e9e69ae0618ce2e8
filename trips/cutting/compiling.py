"""Compile the cutter with numba, and keep the machine code for the next start."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast
from zlib import crc32

from numba import njit
from numba.extending import register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])
_HERE = Path(__file__).parent
_SOURCES = [*sorted(_HERE.glob("*.py")), _HERE.parent / "columns.py"]


def kernel(function: _Function) -> _Function:
    """A compiled function for Python to call."""
    # numba notices changes to a kernel's own file only, so its cache is named after the others.
    function.__qualname__ += f"_{crc32(b''.join(path.read_bytes() for path in _SOURCES)):x}"
    try:
        return cast(_Function, njit(cache=True, error_model="numpy")(function))
    except RuntimeError:  # No folder can be written, so every start compiles.
        return cast(_Function, njit(error_model="numpy")(function))


def inner(function: _Function) -> _Function:
    """A function that is compiled into the kernels that call it. It cannot allocate."""
    compiled = register_jitable(_nrt=False, error_model="numpy", no_cfunc_wrapper=True)
    return cast(_Function, compiled(function))
