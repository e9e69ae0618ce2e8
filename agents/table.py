"""The Faust table of vehicles, and the RocksDB store behind it.

Faust's own RocksDB store writes before the changelog does, and never rolls back. This one keeps
an agent's writes in memory until its partition commits them: to the changelog, then to RocksDB.
"""

from collections.abc import Callable, Container
from pathlib import Path

import faust

from ..streams.state.cache import VehicleCache
from ..streams.state.rocksdb import PartitionDb, SharedMemory
from ..streams.state.vehicle import VehicleRules, VehicleState
from .data_folder import COPY_PREFIX


class VehicleStore:
    """One RocksDB, and one cache of decoded vehicles, for each partition that this worker owns."""

    def __init__(
        self,
        folder: Path,
        partitions: int,
        rules: VehicleRules,
        cache_dropped: Callable[[VehicleCache], None],
    ) -> None:
        self.partitions = partitions
        self.caches: dict[int, VehicleCache] = {}
        self._folder = folder
        self._rules = rules
        self._cache_dropped = cache_dropped
        self._memory = SharedMemory(partitions)
        self._dbs: dict[int, PartitionDb] = {}

    def acquire(self, partition: int) -> PartitionDb:
        db = self._dbs[partition] = self.copy_of(partition)
        return db

    def new_cache(self, partition: int) -> VehicleCache:
        """Drop whatever the partition has not committed, and go on from its RocksDB."""
        self._drop_cache(partition)
        cache = self.caches[partition] = VehicleCache(self._rules, self._dbs[partition])
        return cache

    def release(self, partition: int) -> None:
        self._drop_cache(partition)
        self._dbs.pop(partition).close()

    def copies_besides(self, partitions: Container[int]) -> dict[int, PartitionDb]:
        """Those that the folder has of any other partition."""
        copies = {n: self.copy_of(n) for n in range(self.partitions) if n not in partitions}
        return {number: copy for number, copy in copies.items() if copy.folder.exists()}

    def copy_bytes(self) -> dict[int, int]:
        return {number: copy.size_bytes() for number, copy in self.copies_besides(()).items()}

    def copy_of(self, partition: int) -> PartitionDb:
        """For a partition that is not acquired. The caller closes it."""
        return PartitionDb(self._folder / f"{COPY_PREFIX}{partition}", self._memory)

    def _drop_cache(self, partition: int) -> None:
        if cache := self.caches.pop(partition, None):
            self._cache_dropped(cache)


class VehicleTable(faust.Table[str, VehicleState]):
    """As in any Faust table, an agent reads and writes the partition of its current event.

    A vehicle that is new reads as a blank one. The table cannot be listed.
    """

    def __getitem__(self, vehicle_id: str) -> VehicleState:
        return self._current_cache()[vehicle_id]

    def __setitem__(self, vehicle_id: str, vehicle: VehicleState) -> None:
        self._current_cache()[vehicle_id] = vehicle

    def committed(self, vehicle_id: str, partition: int) -> VehicleState | None:
        """For a query, which must hold the partition's lock. None if the vehicle is unknown."""
        return self._vehicle_store.caches[partition].peek(vehicle_id)

    @property
    def _vehicle_store(self) -> VehicleStore:
        store: VehicleStore = (self.options or {})["store"]
        return store

    def _current_cache(self) -> VehicleCache:
        event = faust.current_event()
        if event is None:
            raise TypeError("outside an agent, read this table with `committed`")
        return self._vehicle_store.caches[event.message.partition]
