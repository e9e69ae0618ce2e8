"""The interpreter and the heap, set for a process that does little but run the engine."""

import ctypes
import gc
import logging
import platform
import sys
import time
from weakref import WeakSet

log = logging.getLogger(__name__)

# More than a batch holds, so that most of its objects are freed before any is examined.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_M_ARENA_MAX = -8
_THREAD_TURN_S = 0.0003
_FULL_COLLECTION_EVERY_S = 24 * 3600


class GarbageCollector:
    """For a live worker, in place of Python's own schedule, which goes by the growth in objects.

    A full cache does not grow. So Python would wait for minutes, then stop for seconds to walk all
    that is new, and never look at a partition's old cache again.
    """

    def __init__(self) -> None:
        self._full_due_s = time.monotonic() + _FULL_COLLECTION_EVERY_S
        self._dropped = WeakSet[object]()

    def take_over(self) -> None:
        """Call once the model is loaded, so that no collection walks numba's objects again."""
        gc.freeze()
        gc.disable()

    def expect_freed(self, large: object) -> None:
        """It is no longer used, but an old cycle may hold it, as through a traceback."""
        self._dropped.add(large)

    def collect(self) -> None:
        """Call about once a second. It mostly walks only what is new since the last call."""
        gc.collect(1)
        if (now_s := time.monotonic()) >= self._full_due_s or self._dropped:
            self._full_due_s = now_s + _FULL_COLLECTION_EVERY_S
            self._dropped.clear()
            gc.collect()
            log.info("Collected all garbage, in %.1f s", time.monotonic() - now_s)


def collect_garbage_rarely() -> None:
    """For a run on a file, once the model is loaded. No collection walks numba's objects again."""
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)


def switch_threads_often() -> None:
    """Those that score and commit need Python only briefly, and by default wait 5 ms for that."""
    sys.setswitchinterval(_THREAD_TURN_S)


def share_one_heap() -> None:
    """Call before threads start. Given a heap each, all that read vehicles hoard freed memory."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
