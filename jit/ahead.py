"""Compile kernels before the work that needs them begins, on several processors at once."""

import gc
import os
import pickle
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pkgutil import resolve_name
from subprocess import DEVNULL, PIPE, Popen
from typing import IO, cast

from .compiling import Kernel, Signature, stop_interpreting
from .machine_code import writable_folder

# A compiler takes some 350 MB.
_MAX_COMPILERS = 3

# A kernel's "module:name", and the types of its arguments.
_Job = tuple[str, Signature]


def compile_ahead(exercise: Callable[[], object], on_compile: Callable[[], object]) -> None:
    """Load each kernel that `exercise` calls, and interpret nothing from then on.

    `exercise` is called several times. `on_compile` is called first if anything must be compiled.
    """
    missing = _missing_in(exercise)
    if missing:
        on_compile()
        with _only_compiler():
            _fill_cache(_missing_in(exercise))
            stop_interpreting()
            exercise()
    stop_interpreting()


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


@contextmanager
def _only_compiler() -> Iterator[None]:
    """Of processes that start together on one cache, one compiles, and the others wait for it."""
    folder = writable_folder()
    if folder is None or sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # Some network file systems have no locks.
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _missing_in(exercise: Callable[[], object]) -> list[tuple[Kernel, Signature]]:
    missing: dict[tuple[Kernel, Signature], None] = {}
    Kernel.missing = missing
    try:
        exercise()
    finally:
        Kernel.missing = None
    return list(missing)


def _fill_cache(missing: Iterable[tuple[Kernel, Signature]]) -> None:
    """Only saves time: whatever another process fails to compile, this one compiles afterwards."""
    # Kernels of one package share most of their inner functions, so they share a process.
    by_package: dict[str, list[_Job]] = defaultdict(list)
    for kernel, signature in missing:
        module, name = kernel.py_func.__module__, kernel.py_func.__name__
        by_package[module.rpartition(".")[0]].append((f"{module}:{name}", signature))
    count = min(len(by_package), usable_cores(), _MAX_COMPILERS)
    if count < 2 or not writable_folder():
        return
    waiting, command = iter(by_package.values()), [sys.executable, "-P", "-m", __name__]
    compilers = [Popen(command, 0, stdin=PIPE, stdout=PIPE, stderr=DEVNULL) for _ in range(count)]
    with ThreadPoolExecutor(count) as pool:
        try:
            list(pool.map(partial(_feed, waiting), compilers))
        finally:
            for compiler in compilers:
                compiler.kill()


def _feed(waiting: Iterator[list[_Job]], compiler: "Popen[bytes]") -> None:
    """Hand the compiler one package after another. It answers each with a line."""
    with suppress(BrokenPipeError), compiler:
        for jobs in waiting:
            pickle.dump(jobs, cast(IO[bytes], compiler.stdin))
            if not cast(IO[bytes], compiler.stdout).readline():
                return


def _exit_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _serve() -> None:
    gc.set_threshold(100_000)  # numba makes millions of objects, and frees few of them.
    threading.Thread(target=_exit_with, args=[os.getppid()], daemon=True).start()
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        for name, signature in pickle.load(sys.stdin.buffer):
            resolve_name(name).compile(signature)
        print(flush=True)


if __name__ == "__main__":
    _serve()
