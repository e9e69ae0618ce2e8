"""Copy one partition as it was after one of its commits, while its worker goes on."""

import heapq
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby

from ..engine.held import stored_records
from ..kafka.reading import offset_ranges
from ..kafka.settings import KafkaSettings
from ..state.changelog_reader import ChangelogReader
from ..state.keys import (
    METADATA_PREFIX,
    held_key,
    metadata_key,
    review_key,
    timer_key,
    vehicle_prefix,
)
from ..state.rocksdb import PartitionDb
from ..state.store import MemoryStore, Store

_QUICK_PASS_S = 2
_MOST_PASSES = 6


def copy_partition(kafka: KafkaSettings, partition: int, copy: PartitionDb) -> None:
    """Read the changelog up to an end, which always lies between two transactions.

    Compaction may meanwhile remove a record in favour of one beyond that end. So each pass is
    followed by another to a new end, until one was too short for that, or nothing was added.
    """
    topic, read_to = kafka.changelog_topic, None
    for number in range(_MOST_PASSES):
        began_s, end = time.monotonic(), offset_ranges(kafka, topic, [partition])[partition].stop
        if end == read_to:
            return
        ChangelogReader(kafka, partition, end).restore(copy)
        if number and time.monotonic() - began_s < _QUICK_PASS_S:
            return
        read_to = end


def split_by_vehicle(partition: Store) -> Iterator[tuple[str, MemoryStore]]:
    """In order of id. A vehicle may have nothing but held events, or the record of an erasure."""
    held: dict[str, list[bytes]] = defaultdict(list)
    for kind, record in stored_records(partition):
        held[(record.key or b"").decode()].append(held_key(kind, record.offset))
    stored = (key[len(METADATA_PREFIX) :].decode() for key, _ in partition.scan(METADATA_PREFIX))
    for vehicle_id, _ in groupby(heapq.merge(stored, sorted(held))):
        keys = [key(vehicle_id) for key in (metadata_key, timer_key, review_key)]
        keys += held.get(vehicle_id, ())
        store = MemoryStore()
        store.write(dict(zip(keys, partition.read(keys), strict=True)))
        store.write(dict(partition.scan(vehicle_prefix(vehicle_id))))
        yield vehicle_id, store
