"""Take erased bytes off a copy's disk. RocksDB's own deletion only covers them up."""

import time

import orjson

from ..kafka.receipts import ErasureOffsets
from .keys import ERASED_TO_KEY
from .rocksdb import PartitionDb

# What no one waits for, such as a trip that turned private, takes about this share of the time.
_UNHURRIED_SHARE = 0.01
_SHORTEST_PAUSE_S = 2


class Purger:
    """Carries out the purges that one copy owes. A failure is a `StoreError`, and they stay owed.

    `erased_to` says which of the erasures topic's records have left no trace in the copy's files.
    """

    def __init__(self, db: PartitionDb) -> None:
        self.erased_to: ErasureOffsets = {}
        self._db = db
        self._unhurried_at_s = 0.0

    def work(self, *, at_once: bool = False) -> None:
        """Call between batches. It does nothing unless `forget` is waiting, or it is time."""
        (stored,) = self._db.read([ERASED_TO_KEY])
        erased_to, began_s = offsets_from_bytes(stored), time.monotonic()
        is_due = at_once or erased_to != self.erased_to or began_s >= self._unhurried_at_s
        if not is_due or self._db.is_catching_up():
            return
        self._db.purge()
        pause_s = (time.monotonic() - began_s) / _UNHURRIED_SHARE
        self._unhurried_at_s = began_s + max(pause_s, _SHORTEST_PAUSE_S)
        self.erased_to = erased_to


def offsets_to_bytes(offsets: ErasureOffsets) -> bytes:
    return orjson.dumps(sorted(offsets.items()))


def offsets_from_bytes(stored: bytes | None) -> ErasureOffsets:
    return dict(orjson.loads(stored or b"[]"))
