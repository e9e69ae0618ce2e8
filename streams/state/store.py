"""What a partition's state is kept in: ordered keys and values, both plain bytes."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import takewhile
from typing import Final, Protocol

from sortedcontainers import SortedDict

from ...model.state.envelope import CorruptStateError, NewerStateError

# None deletes its key.
Writes = dict[bytes, bytes | None]


class StoreError(Exception):
    """The local copy of the state cannot be read or written. The changelog can rebuild it."""


# Anything else that is raised is a bug in the model, which must not stop a partition.
NOT_THE_MODELS_FAULT = StoreError, CorruptStateError, NewerStateError, MemoryError


@contextmanager
def corruption_as_store_error() -> Iterator[None]:
    """A vehicle is decoded wherever it is first needed. If it is damaged, so is the store."""
    try:
        yield
    except CorruptStateError as error:
        raise StoreError(str(error)) from None


class Store(Protocol):
    """The committed state that an engine reads: RocksDB in a worker, memory in a direct run."""

    def read(self, keys: list[bytes]) -> list[bytes | None]: ...

    def scan(self, prefix: bytes, after: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        """The entries under `prefix` whose key is greater than `after`, in key order."""


class WritableStore(Store, Protocol):
    """A `Store` that also takes a batch's writes."""

    def write(self, writes: Mapping[bytes, bytes | None]) -> None: ...


class MemoryStore:
    """A `Store` in a dictionary that keeps its keys sorted."""

    def __init__(self, entries: Mapping[bytes, bytes] | None = None) -> None:
        self.entries: Final = SortedDict(entries or {})

    def read(self, keys: list[bytes]) -> list[bytes | None]:
        return [self.entries.get(key) for key in keys]

    def scan(self, prefix: bytes, after: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        later = self.entries.irange(max(prefix, after + b"\0"))
        keys = list(takewhile(lambda key: key.startswith(prefix), later))
        return ((key, self.entries[key]) for key in keys)

    def write(self, writes: Mapping[bytes, bytes | None]) -> None:
        for key, value in writes.items():
            if value is None:
                self.entries.pop(key, None)
            else:
                self.entries[key] = value


class LayeredStore:
    """A `Store` as it will be once it has taken some writes."""

    def __init__(self, writes: Writes, below: Store) -> None:
        self._writes, self._below = writes, below

    def read(self, keys: list[bytes]) -> list[bytes | None]:
        return list(map(self._writes.get, keys, self._below.read(keys)))

    def scan(self, prefix: bytes, after: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        found = MemoryStore(dict(self._below.scan(prefix, after)))
        found.write(self._writes)
        return found.scan(prefix, after)
