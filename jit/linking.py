"""Make machine code for kernels only, and not for each function that they call.

numba optimises and assembles every function by itself, together with all that it calls, and then
does it again for the caller. Only a kernel's result is ever run, and the rest took half the time.
This uses private parts of numba, which is why its version is bounded.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.runtime import rtsys

# What the name of a function's entry from Python begins with.
_ENTRY = "_ZN7cpython"


class _Library(JITCodeLibrary):  # type: ignore[misc]
    """One function, and those that it calls. Unless Python can call it, it is only linked."""

    def _is_kernel(self) -> bool:
        is_from_cache = self._shared_module is not None
        return is_from_cache or any(
            each.name.startswith(_ENTRY) for each in self._final_module.functions
        )

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        if self._is_kernel():
            passes, builder = self._codegen._module_pass_manager()
            passes.run(self._final_module, builder)

    def _finalize_final_module(self) -> None:
        if self._is_kernel():
            super()._finalize_final_module()
        else:
            self._finalized = True


@contextmanager
def linking_only(context: Any) -> Iterator[None]:
    """For compiling a kernel in this target context. Hold numba's compiler lock."""
    rtsys.initialize(context)  # Its library has no entry, but is run.
    codegen = context.codegen()
    set_env = codegen.set_env

    def set_env_if_assembled(name: str, env: object) -> None:
        if codegen._engine.is_symbol_defined(name):
            set_env(name, env)

    usual_library = codegen._library_class
    codegen._library_class, codegen.set_env = _Library, set_env_if_assembled
    try:
        yield
    finally:
        codegen._library_class, codegen.set_env = usual_library, set_env
