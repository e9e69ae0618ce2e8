"""The Faust table of vehicles: one RocksDB for each partition that this worker owns."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any

import faust
from faust.stores.base import SerializedStore

from tripcast.schemas.errors import UnusableInputError
from tripcast.streams.state.rocksdb import PartitionDb, SharedMemory


class PartitionedStore(SerializedStore[bytes, bytes]):
    """Reads as any Faust store does. Writes go through a partition's commit, and nowhere else.

    Faust's own RocksDB store writes before the changelog does and never rolls back.
    """

    def __init__(self, *args: Any, folder: Path, partitions: int, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._folder = folder
        self._memory = SharedMemory(partitions)
        self._dbs: dict[int, PartitionDb] = {}

    def acquire(self, partition: int) -> PartitionDb:
        db = self._dbs[partition] = PartitionDb(self._folder_of(partition), self._memory)
        return db

    def release(self, partition: int) -> None:
        self._dbs.pop(partition).close()

    def discard_unowned(self, partitions: int) -> None:
        """Delete the copies of others' partitions, which no erasure would ever reach."""
        for partition in set(range(partitions)) - set(self._dbs):
            PartitionDb(self._folder_of(partition), self._memory).wipe()

    def reset_state(self) -> None:
        for db in self._dbs.values():
            db.wipe()

    def _folder_of(self, partition: int) -> Path:
        return self._folder / f"{self.table_name}-{partition}"

    def _get(self, key: bytes) -> bytes | None:
        return next((value for db in self._dbs.values() if (value := db.read([key])[0])), None)

    def _contains(self, key: bytes) -> bool:
        return self._get(key) is not None

    def _iteritems(self) -> Iterator[tuple[bytes, bytes]]:
        return (item for db in self._dbs.values() for item in db.scan(b""))

    def _iterkeys(self) -> Iterator[bytes]:
        return (key for key, _ in self._iteritems())

    def _itervalues(self) -> Iterator[bytes]:
        return (value for _, value in self._iteritems())

    def _size(self) -> int:
        return sum(1 for _ in self._iteritems())

    def _refuse(self, *_: Any) -> None:
        raise TypeError("this table changes only by a partition's commit")

    def _no_backups(self, *_: Any, **__: Any) -> None:
        raise TypeError("the changelog is this table's backup")

    _set = _del = _clear = _refuse  # type: ignore[assignment]
    backup_partition = restore_backup = _no_backups  # type: ignore[assignment]


class VehicleTable(faust.Table[bytes, bytes]):
    @cached_property
    def data(self) -> PartitionedStore:  # type: ignore[override]
        return PartitionedStore(
            "rocksdb://",
            self.app,
            self,
            key_serializer="raw",
            value_serializer="raw",
            folder=(self.options or {})["folder"],
            partitions=self.partitions or 1,
        )


@contextmanager
def claim_folder(data_dir: Path, app_id: str) -> Iterator[Path]:
    """The first folder under `data_dir` that no running worker of this application has."""
    for slot in count():
        folder = data_dir / app_id / f"worker-{slot}"
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = (folder / "lock").open("wb")
        except OSError as error:
            raise UnusableInputError(
                f"cannot write to {folder}: {error.strerror}; choose another --data-dir"
            ) from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            yield folder
            return
