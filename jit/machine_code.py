"""Keep a kernel's machine code on disk, for the next process.

numba's own cache notices a change only in the kernel's own file, and reads no folder that it
cannot also write. This one has a file for each kernel, named after all that its code depends on.
"""

import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from xxhash import xxh3_128_hexdigest

from .sources import source_digest


class MachineCodeCache(NullCache):  # type: ignore[misc]
    """What a numba dispatcher asks before it compiles, and tells afterwards."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = function.__name__
        # Read now: by the first call, the files may no longer be what was imported.
        self._source = function.__module__, source_digest(function.__module__)

    def find(self, signature: object, context: Any) -> Path | None:
        name = self._file_name(signature, context.codegen())
        paths = (folder / name for folder in _folders())
        return next((path for path in paths if os.access(path, os.R_OK)), None)

    def load_overload(self, signature: object, context: Any) -> Any:
        if path := self.find(signature, context):
            context.refresh()
            # A power cut can leave a file short. It is then compiled and written again.
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                return CompileResult._rebuild(context, *pickle.loads(path.read_bytes()))
        return None

    def save_overload(self, signature: object, compiled: Any) -> None:
        folder = writable_folder()
        if folder is None or compiled.library.has_dynamic_globals:
            return
        partial = folder / f"{uuid4().hex}.partial"
        try:
            partial.write_bytes(dumps(compiled._reduce()))
            partial.replace(folder / self._file_name(signature, compiled.codegen))
        except OSError:  # A full disk only costs the next process its time.
            partial.unlink(missing_ok=True)

    def _file_name(self, signature: object, codegen: Any) -> str:
        versions = sys.version_info[:2], numba.__version__, np.__version__
        target = codegen.magic_tuple(), numba.config.BOUNDSCHECK
        key = repr((self._source, signature, versions, target))
        return f"{self._name}-{xxh3_128_hexdigest(key.encode())}.nbc"


def writable_folder() -> Path | None:
    """Where new machine code goes. With none, each process compiles for itself."""
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def _folders() -> list[Path]:
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    roots = (
        numba.config.CACHE_DIR,
        Path(__file__).with_name("__pycache__"),
        f"{user_cache}/tripcast",
    )
    return [Path(root, "kernels") for root in roots if root and not str(root).startswith("~")]
