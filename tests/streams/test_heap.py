import gc
import weakref

from tripcast.streams import heap


class Cycle:
    def __init__(self):
        self.itself = self


def test_only_new_objects_are_walked_until_a_full_collection_is_due(monkeypatch):
    garbage, old = heap.GarbageCollector(), Cycle()
    gc.collect()
    old, new = weakref.ref(old), weakref.ref(Cycle())
    garbage.collect()
    assert new() is None
    assert old() is not None

    tomorrow_s = heap.time.monotonic() + 86_401
    monkeypatch.setattr(heap.time, "monotonic", lambda: tomorrow_s)
    garbage.collect()
    assert old() is None
