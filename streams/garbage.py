"""Python's garbage collector, set for a process that does little but run the engine."""

import gc

# More than a batch holds, so that most of its objects are freed before any is examined.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def collect_garbage_rarely() -> None:
    """Call once the model is loaded, so that no collection walks numba's many objects again."""
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
