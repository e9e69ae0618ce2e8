"""The decorators that mark code for numba.

Compiling the model takes far longer than a few hundred trips do in plain Python. So a kernel whose
machine code is not in the cache is interpreted, until the process has spent about as long on that
as compiling would take, or until it calls `stop_interpreting`.

Both ways must give the same values, bit for bit. So there is no fastmath, and marked code avoids
what numba and Python work out differently: `**`, and a float32 combined with a Python float.
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.extending import overload, register_jitable

from .linking import linking_only
from .machine_code import MachineCodeCache

_Function = TypeVar("_Function", bound=Callable[..., Any])
Signature = tuple[object, ...]

_INTERPRETING_BUDGET_S = 20.0
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
# For a job that is nearly all one call of a `lengthy_kernel`.
second_core = ThreadPoolExecutor(1, "kernels")


def kernel(function: _Function) -> _Function:
    """A compiled function for Python to call, with positional arguments. It may allocate arrays."""
    if numba.config.DISABLE_JIT:
        return cast(_Function, lambda *arguments: _interpret(function, arguments))
    return cast(_Function, Kernel(function))


def lengthy_kernel(function: _Function) -> _Function:
    """A kernel that lets other threads run meanwhile. That pays from tens of microseconds up."""
    if numba.config.DISABLE_JIT:
        return kernel(function)
    return cast(_Function, Kernel(function, releases_lock=True))


def inner(function: _Function) -> _Function:
    """A function that is compiled into the kernels that call it, and stays plain in Python.

    It counts no references, which would otherwise take most of the time, both to compile and to
    run. So it cannot allocate, and may hand a kernel only views of a `borrowed` array.
    """
    return cast(_Function, register_jitable(_nrt=False, **_OPTIONS)(function))


def allocating(function: _Function) -> _Function:
    """Like `inner`, but it may make and return arrays, and an `inner` function cannot call it."""
    return cast(_Function, register_jitable(_nrt=True, **_OPTIONS)(function))


def compiled_as(loops: Callable[..., Any]) -> Callable[[_Function], _Function]:
    """Mark a numpy one-liner that kernels replace by `loops`, which must give the same values."""

    def register(function: _Function) -> _Function:
        options = _OPTIONS | {"_nrt": False, "forceinline": True}
        overload(function, jit_options=options, strict=False)(lambda *_types: loops)
        return function

    return register


def switch(name: str, first: Callable[..., Any], *others: Callable[..., Any]) -> Any:
    """An inner function `(number, *arguments)` that calls the function of that number.

    It is a chain of ifs, since compiled code cannot index a list of functions.
    """
    if others:
        later = switch(name, *others)

        def choose(number: int, *arguments: Any) -> Any:
            return first(*arguments) if number == 0 else later(number - 1, *arguments)
    else:

        def choose(number: int, *arguments: Any) -> Any:
            return first(*arguments)

    choose.__qualname__ = f"{name}_{len(others)}"  # Compiled functions are linked by name.
    return inner(choose)


def stop_interpreting() -> None:
    """From now on, compile a kernel at its first call if its machine code is not in the cache."""
    Kernel.interpreting_left_s = 0.0


def stop_interpreting_only(function: Callable[..., Any]) -> None:
    """The same for one kernel, whose caller knows that much work is coming."""
    if isinstance(function, Kernel):
        function.may_be_interpreted = False


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """numba's dispatcher, with a choice where it would always compile."""

    interpreting_left_s = _INTERPRETING_BUDGET_S
    # While this is a dictionary, nothing is compiled, and it gathers the calls that needed it.
    missing: "dict[tuple[Kernel, Signature], None] | None" = None

    def __init__(self, function: Callable[..., Any], releases_lock: bool = False) -> None:
        super().__init__(function, {}, _OPTIONS | {"nopython": True, "nogil": releases_lock})
        self._cache = MachineCodeCache(function)
        self._was_not_cached = False
        self.may_be_interpreted = True

    def compile(self, signature: Signature) -> Callable[..., Any]:
        with global_compiler_lock, linking_only(self.targetctx):
            return cast(Callable[..., Any], super().compile(signature))

    def _compile_for_args(self, *arguments: object) -> Callable[..., Any]:
        """numba calls what this returns, when no loaded machine code fits the arguments."""
        if Kernel.missing is not None:
            if not self._is_cached(arguments):
                Kernel.missing[self, self._signature(arguments)] = None
                return self._interpreted
        elif self.may_be_interpreted and Kernel.interpreting_left_s > 0:
            self._was_not_cached = self._was_not_cached or not self._is_cached(arguments)
            if self._was_not_cached:
                return self._interpreted
        return cast(Callable[..., Any], super()._compile_for_args(*arguments))

    def _signature(self, arguments: tuple[object, ...]) -> Signature:
        return tuple(map(self.typeof_pyval, arguments))

    def _is_cached(self, arguments: tuple[object, ...]) -> bool:
        return self._cache.find(self._signature(arguments), self.targetctx) is not None

    def _interpreted(self, *arguments: object) -> Any:
        began_s = time.thread_time()
        result = _interpret(self.py_func, arguments)
        Kernel.interpreting_left_s -= time.thread_time() - began_s
        return result


def _interpret(function: Callable[..., Any], arguments: tuple[object, ...]) -> Any:
    with np.errstate(all="ignore"):
        return _plain(function(*arguments))


def _plain(result: Any) -> Any:
    """With Python's numbers in place of numpy's, as compiled code returns them."""
    if isinstance(result, tuple):
        return tuple.__new__(type(result), map(_plain, result))
    return result.item() if isinstance(result, np.generic) else result
