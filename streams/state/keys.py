"""A partition's stored state: its keys, and the records that the engine itself keeps there.

The same keys and bytes go to the changelog and to RocksDB. docs/state-format.md describes them.
"""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Protocol, Self

import orjson

from tripcast.model.state.memory import STATE_FORMAT
from tripcast.schemas.errors import TripcastError
from tripcast.schemas.events import Kind
from tripcast.streams.engine.inbox import Record

CHECKPOINT_KEY = b"checkpoint"
CARD_PREFIX = b"i"
HELD_PREFIX = b"h"

_CARD = struct.Struct("<qqi")
_HELD_KEY = struct.Struct(">cBq")
_HELD_HEAD = struct.Struct("<qqI")

Writes = dict[bytes, bytes | None]


class StoreError(Exception):
    """The local copy of the state cannot be read or written. The changelog can rebuild it."""


class Store(Protocol):
    def read(self, keys: list[bytes]) -> list[bytes | None]: ...

    def scan(self, prefix: bytes, after: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        """The entries under `prefix` whose key is greater than `after`, in key order."""


class MemoryStore:
    def __init__(self) -> None:
        self.entries: dict[bytes, bytes] = {}

    def read(self, keys: list[bytes]) -> list[bytes | None]:
        return [self.entries.get(key) for key in keys]

    def scan(self, prefix: bytes, after: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        keys = sorted(key for key in self.entries if key.startswith(prefix) and key > after)
        return ((key, self.entries[key]) for key in keys)

    def write(self, writes: Mapping[bytes, bytes | None]) -> None:
        for key, value in writes.items():
            if value is None:
                self.entries.pop(key, None)
            else:
                self.entries[key] = value


def vehicle_prefix(vehicle_id: str) -> bytes:
    # UTF-8 never holds 0xFF, so no vehicle's prefix begins another's.
    return b"v" + vehicle_id.encode() + b"\xff"


def card_key(vehicle_id: str) -> bytes:
    return CARD_PREFIX + vehicle_id.encode()


class Card(NamedTuple):
    """What is kept of a vehicle beside its model, and all that outlives its erasure."""

    erased_before_us: int = 0
    first_place_id: int = 0
    # Days since 1970 by the worker's clock, or 0 once the model is erased.
    active_day: int = 0

    def to_bytes(self) -> bytes:
        return _CARD.pack(*self)

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        return cls(*_CARD.unpack(stored))


def held_key(kind: Kind, offset: int) -> bytes:
    return _HELD_KEY.pack(HELD_PREFIX, kind, offset)


def pack_held(record: Record) -> bytes:
    key, value = record.key or b"", record.value or b""
    return _HELD_HEAD.pack(record.received_us, record.line, len(key)) + key + value


def unpack_held(stored_key: bytes, stored: bytes) -> tuple[Kind, Record]:
    _, kind, offset = _HELD_KEY.unpack(stored_key)
    received_us, line, key_length = _HELD_HEAD.unpack_from(stored)
    body = stored[_HELD_HEAD.size :]
    return Kind(kind), Record(offset, body[:key_length], body[key_length:], received_us, line)


@dataclass(frozen=True)
class Checkpoint:
    """Where the inputs stand, and what the state beside it was written with."""

    positions: tuple[int, int]
    input_topics: tuple[str, str]
    partitions: int
    model_settings: Mapping[str, Any]
    # The partitioners that would have put every start so far in this partition.
    start_partitioners: list[str] | None
    # Makes each checkpoint unlike any other, so that a local copy can prove where it came from.
    nonce: str
    format: int = STATE_FORMAT

    def to_bytes(self) -> bytes:
        return orjson.dumps(self)

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        try:
            found = orjson.loads(stored)
            if found["format"] > STATE_FORMAT:
                raise TripcastError(
                    f"the stored state has format {found['format']}, and this tripcast reads up to "
                    f"{STATE_FORMAT}; upgrade tripcast, or learn anew under another --app-id"
                )
            known = {field.name: found[field.name] for field in fields(cls)}
            known |= {name: tuple(found[name]) for name in ("positions", "input_topics")}
            return cls(**known)
        except (ValueError, KeyError, TypeError) as error:
            raise StoreError(f"the checkpoint is unreadable: {error!r}") from None

    def check_serves(self, wanted: "Checkpoint") -> None:
        """Refuse to go on from this state with the topics and settings of `wanted`."""
        stored = {"input topics": self.input_topics, "partitions": self.partitions}
        asked = {"input topics": wanted.input_topics, "partitions": wanted.partitions}
        stored |= self.model_settings
        asked |= wanted.model_settings
        differences = [
            f"{name} = {value} (now {asked.get(name, 'unused')})"
            for name, value in stored.items()
            if asked.get(name) != value
        ]
        if differences:
            raise TripcastError(
                f"the stored state was written with {', '.join(differences)}; go back to that, or "
                "rebuild under a new --app-id, with --learn-before so that old trips are not "
                "published again"
            )
