"""Compile the hot loops with numba, and keep the machine code for the next start.

There is no fastmath: a rerun must give the same values, bit for bit.
"""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import xxhash
from numba.core.event import Listener, install_listener
from numba.extending import intrinsic, overload, register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Array = TypeVar("_Array")
_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from tripcast\.model\.([\w.]+) import", re.MULTILINE)


def kernel(function: _Function) -> _Function:
    """A compiled function for Python to call. It may allocate arrays."""
    folder = _cache_folder(function.__module__)
    # numba reads this while it decorates, so other users of numba keep their own folder.
    theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder or "")
    try:
        compiled = numba.njit(cache=folder is not None, error_model="numpy", no_cfunc_wrapper=True)
        return cast(_Function, compiled(function))
    finally:
        numba.config.CACHE_DIR = theirs


def inner(function: _Function) -> _Function:
    """A function that is compiled into the kernels that call it, and stays plain in Python.

    It counts no references, which would otherwise take most of the time, both to compile and to
    run. So it cannot allocate, and may hand a kernel only views of a `borrowed` array.
    """
    return cast(_Function, register_jitable(_nrt=False, error_model="numpy")(function))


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


@contextmanager
def announcing(notice: Callable[[], None]) -> Iterator[None]:
    """Give the notice once, before the first kernel that turns out not to be in the cache."""
    with install_listener("numba:compile", _FirstCompilation(notice)):
        yield


class _FirstCompilation(Listener):  # type: ignore[misc]
    def __init__(self, notice: Callable[[], None]) -> None:
        self._due = [notice]

    def on_start(self, event: object) -> None:
        if self._due:
            self._due.pop()()

    def on_end(self, event: object) -> None:
        pass


@cache
def _cache_folder(module: str) -> Path | None:
    """The first folder that can be written, or None, in which case every start compiles."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    roots = [numba.config.CACHE_DIR, _PACKAGE / "__pycache__", Path(user_cache, "tripcast")]
    for root in roots:
        if not root or str(root).startswith("~"):
            continue
        folder = Path(root, f"kernels-{_fingerprint(module)}")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(folder, os.W_OK):
            return folder
    return None


def _fingerprint(module: str) -> str:
    """Covers all the source that a module's kernels may call; numba checks only their own file."""
    sources: dict[Path, str] = {}
    waiting = _files(module.removeprefix("tripcast.model."))
    while waiting:
        path = waiting.pop()
        if path not in sources:
            sources[path] = _read(path)
            waiting += [file for name in _IMPORT.findall(sources[path]) for file in _files(name)]
            if path.parent.name == "counts":  # These are imported by their registered names.
                waiting += _files("predictors.counts")
    text = f"{numba.__version__} {numba.config.BOUNDSCHECK}"
    text += "".join(sources[path] for path in sorted(sources))
    return xxhash.xxh3_64_hexdigest(text.encode())


def _files(name: str) -> list[Path]:
    path = _PACKAGE.joinpath(*name.split("."))
    return list(path.glob("*.py") if path.is_dir() else path.parent.glob(f"{path.name}.py"))


@cache
def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8")
