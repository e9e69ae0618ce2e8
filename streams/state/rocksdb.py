"""One partition's RocksDB: a local copy of its changelog, which can always be rebuilt."""

import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import cast

import rocksdict

from .keys import PURGE_PREFIX
from .store import StoreError

# The only keys that are not in the changelog. They sort before all others, in this order.
_OWED_PREFIX = b"\0awaits-purge:"
_CATCHING_UP_KEY = b"\0catching-up"
_OFFSET_KEY = b"\0checkpoint-offset"
_MIB = 2**20
# Past this many, one pass over all the keys between them costs less.
_MOST_SEPARATE_PURGES = 4
_DELETION_S = 1
# A file that shows a wipe to be under way. It is renamed into place, since the disk may be full.
_WIPING = "WIPING"


class SharedMemory:
    """What all of a worker's databases draw on, so that memory does not grow with partitions."""

    def __init__(self, partitions: int) -> None:
        self.block_cache = rocksdict.Cache(32 * _MIB)
        self.write_buffer_bytes = max(_MIB, min(32 * _MIB, 64 * _MIB // partitions))


class PartitionDb:
    """Opened at its first use, and again after `close`. Every failure is a `StoreError`."""

    def __init__(self, folder: Path, memory: SharedMemory) -> None:
        self.folder = folder
        self._memory = memory
        self._db: rocksdict.Rdict | None = None
        # What is read is cached decoded, so a copy in the block cache would go unused.
        self._read_options = rocksdict.ReadOptions()
        self._read_options.fill_cache(False)  # type: ignore[call-arg]
        # The changelog is the write-ahead log. A crash only leaves this copy a little behind.
        self._write_options = rocksdict.WriteOptions()
        self._write_options.disable_wal = True  # type: ignore[method-assign, assignment]

    def read(self, keys: list[bytes]) -> list[bytes | None]:
        db = self._opened()
        try:
            # Given a list, rocksdict lets other threads run while it reads.
            return cast(list[bytes | None], db.get([*keys], read_opt=self._read_options))
        except Exception as error:  # rocksdict raises nothing narrower.
            raise self._failure("read", error) from None

    def scan(self, prefix: bytes, after: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        return self._entries(prefix, max(prefix, after + b"\0", _OFFSET_KEY + b"\0"))

    def checkpoint_offset(self) -> int | None:
        (stored,) = self.read([_OFFSET_KEY])
        return int.from_bytes(stored) if stored else None

    def size_bytes(self) -> int:
        """Of its tables on disk. Any thread may ask, and it need not be open."""
        size = 0
        with suppress(OSError):  # It is being wiped.
            for table in self.folder.glob("*.sst"):
                with suppress(OSError):  # A compaction has just replaced it.
                    size += table.stat().st_size
        return size

    def is_catching_up(self) -> bool:
        """If so, it may hold only part of the batch that its checkpoint belongs to."""
        return self.read([_CATCHING_UP_KEY]) != [None]

    def set_catching_up(self, is_catching_up: bool) -> None:
        self.write({_CATCHING_UP_KEY: b"1" if is_catching_up else None}, None)

    def write(
        self, writes: Mapping[bytes, bytes | None], checkpoint_offset: int | None = None
    ) -> None:
        batch = rocksdict.WriteBatch(raw_mode=True)
        for key, value in writes.items():
            if value is not None:
                batch.put(key, value)
            elif key.startswith(PURGE_PREFIX):
                # In one write with the deletions, so that no crash can keep those and lose this.
                batch.put(_OWED_PREFIX + key.removeprefix(PURGE_PREFIX), b"")
            else:
                batch.delete(key)
        if checkpoint_offset is not None:
            batch.put(_OFFSET_KEY, checkpoint_offset.to_bytes(8))
        db = self._opened()
        try:
            db.write(batch, self._write_options)
        except Exception as error:
            raise self._failure("write", error) from None

    def purge(self) -> None:
        """Rewrite the files that hold old values under each prefix that a `purge_key` has named."""
        owed = [key for key, _ in self._entries(_OWED_PREFIX, _OWED_PREFIX)]
        if not owed:
            return
        prefixes = [key.removeprefix(_OWED_PREFIX) for key in owed]
        ranges = [(prefix, prefix + b"\xff") for prefix in prefixes]
        if len(ranges) > _MOST_SEPARATE_PURGES or not prefixes[0]:
            ranges = [(prefixes[0], max(highest for _, highest in ranges))]
        for lowest, highest in ranges:
            self._rewrite(lowest, highest)
        self.write(dict.fromkeys(owed))

    def wipe(self) -> None:
        """If a crash cuts this short, the next use finishes it."""
        self.close()
        try:
            with suppress(FileNotFoundError):
                (self.folder / "CURRENT").rename(self.folder / _WIPING)
            with suppress(FileNotFoundError):
                for each in list(self.folder.iterdir()):
                    if each.name != _WIPING and each.is_file():
                        each.unlink(missing_ok=True)
                shutil.rmtree(self.folder)
        except OSError as error:
            raise self._failure("delete", error) from None

    def close(self) -> None:
        db, self._db = self._db, None
        if db is not None:
            # A failed flush only leaves the copy behind the changelog.
            with suppress(Exception):
                db.close()

    def _rewrite(self, lowest: bytes, highest: bytes) -> None:
        options = rocksdict.CompactOptions()
        options.set_bottommost_level_compaction(rocksdict.BottommostLevelCompaction.force())
        db = self._opened()
        try:
            db.flush()
            old = [
                self.folder / table["name"].lstrip("/")
                for table in db.live_files()
                if table["start_key"] <= highest and table["end_key"] >= lowest
            ]
            db.compact_range(lowest, highest, options)
        except Exception as error:
            raise self._failure("rewrite", error) from None
        # RocksDB does not say so when a compaction fails. One of its own may still be deleting.
        deadline_s = time.monotonic() + _DELETION_S
        while any(table.exists() for table in old):
            if time.monotonic() > deadline_s:
                raise StoreError(
                    f"cannot rewrite {self.folder} to erase from it; is the disk full?"
                )
            time.sleep(0.05)

    def _entries(self, prefix: bytes, lowest: bytes) -> Iterator[tuple[bytes, bytes]]:
        """They are fetched in pages, so that no iterator lingers and holds the lock."""
        while page := self._page(prefix, lowest):
            yield from page
            lowest = page[-1][0] + b"\0"

    def _page(self, prefix: bytes, lowest: bytes) -> list[tuple[bytes, bytes]]:
        page: list[tuple[bytes, bytes]] = []
        cursor = self._opened().iter()
        try:
            cursor.seek(lowest)
            while cursor.valid() and len(page) < 500:
                key = cast(bytes, cursor.key())
                if not key.startswith(prefix):
                    break
                page.append((key, cursor.value()))
                cursor.next()
            cursor.status()
        except Exception as error:
            raise self._failure("read", error) from None
        finally:
            del cursor
        return page

    def _opened(self) -> rocksdict.Rdict:
        if self._db is None:
            try:
                if (self.folder / _WIPING).exists():
                    self.wipe()
                self.folder.mkdir(parents=True, exist_ok=True)
                self._db = rocksdict.Rdict(str(self.folder), self._options())
            except Exception as error:
                raise self._failure("open", error) from None
        return self._db

    def _options(self) -> rocksdict.Options:
        table = rocksdict.BlockBasedOptions()
        table.set_block_cache(self._memory.block_cache)
        table.set_bloom_filter(10, False)
        options = rocksdict.Options(raw_mode=True)
        options.create_if_missing(True)
        options.set_block_based_table_factory(table)
        options.set_write_buffer_size(self._memory.write_buffer_bytes)
        # Trips under way rewrite a few keys among many that rest. A small first level absorbs that.
        options.set_max_bytes_for_level_base(4 * self._memory.write_buffer_bytes)
        options.set_compression_type(rocksdict.DBCompressionType.lz4())
        options.set_max_open_files(256)
        options.set_keep_log_file_num(2)
        return options

    def _failure(self, verb: str, error: Exception) -> StoreError:
        return StoreError(f"cannot {verb} {self.folder}: {error}")
