"""The interpreter and the heap, set for a process that does little but run the engine."""

import ctypes
import gc
import platform
import sys

# More than a batch holds, so that most of its objects are freed before any is examined.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_M_ARENA_MAX = -8
_THREAD_TURN_S = 0.0003


def collect_garbage_rarely() -> None:
    """Call once the model is loaded, so that no collection walks numba's many objects again."""
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)


def switch_threads_often() -> None:
    """Those that score and commit need Python only briefly, and by default wait 5 ms for that."""
    sys.setswitchinterval(_THREAD_TURN_S)


def share_one_heap() -> None:
    """Call before threads start. Given a heap each, all that read vehicles hoard freed memory."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
