"""A partition's keys, the same in the changelog and in RocksDB. See docs/state-format.md."""

import struct
from collections.abc import Iterable

from ...schemas.events import Kind

CHECKPOINT_KEY = b"checkpoint"
LAST_SEED_KEY = b"last-seed"
ERASED_TO_KEY = b"erased-to"
KEPT_FROM_KEY = b"kept-from"
PURGE_PREFIX = b"purge:"
METADATA_PREFIX = b"i"
HELD_PREFIX = b"h"
JOURNAL_PREFIX = b"j"
TIMER_PREFIX = b"s"
REVIEW_PREFIX = b"w"

_HELD_KEY = struct.Struct(">cBq")


def vehicle_prefix(vehicle_id: str) -> bytes:
    # UTF-8 never holds 0xFF, so no vehicle's prefix begins another's.
    return b"v" + vehicle_id.encode() + b"\xff"


def cutter_key(vehicle_id: str) -> bytes:
    return vehicle_prefix(vehicle_id) + b"~cutter"


def fix_log_prefix(vehicle_id: str) -> bytes:
    return vehicle_prefix(vehicle_id) + b"~fix"


def fix_tail_key(vehicle_id: str) -> bytes:
    return fix_log_prefix(vehicle_id) + b"-tail"


def fix_chunk_key(vehicle_id: str, until_us: int | None = None) -> bytes:
    """With no time, the prefix of them all."""
    return fix_log_prefix(vehicle_id) + b"-log" + _in_order(until_us)


def late_fixes_key(vehicle_id: str, count: int | None = None) -> bytes:
    """Likewise. `count` is that of the fixes held up to this block's end."""
    return fix_log_prefix(vehicle_id) + b"-late" + _in_order(count)


def seeded_key(vehicle_id: str) -> bytes:
    return vehicle_prefix(vehicle_id) + b"~seeded"


def baggage_key(vehicle_id: str) -> bytes:
    return vehicle_prefix(vehicle_id) + b"~baggage"


def hidden_key(vehicle_id: str) -> bytes:
    return vehicle_prefix(vehicle_id) + b"~hidden"


def hidden_drive_key(vehicle_id: str) -> bytes:
    return vehicle_prefix(vehicle_id) + b"~hidden-drive"


def retired_places_key(vehicle_id: str) -> bytes:
    return vehicle_prefix(vehicle_id) + b"~retired"


def purge_key(prefix: bytes) -> bytes:
    """Deleting this key obliges every copy to rewrite its files of the keys under `prefix`.

    Any copy that can have the old values reads this tombstone after them, and it needs no tidying.
    """
    return PURGE_PREFIX + prefix


def purged_vehicles(keys: Iterable[bytes]) -> set[str]:
    """Whose `purge_key`s are among these."""
    prefix = PURGE_PREFIX + b"v"
    return {key[len(prefix) : -1].decode() for key in keys if key.startswith(prefix)}


def journal_key(slot: int) -> bytes:
    return JOURNAL_PREFIX + slot.to_bytes(4)


def metadata_key(vehicle_id: str) -> bytes:
    return METADATA_PREFIX + vehicle_id.encode()


def timer_key(vehicle_id: str) -> bytes:
    return TIMER_PREFIX + vehicle_id.encode()


def review_key(vehicle_id: str) -> bytes:
    return REVIEW_PREFIX + vehicle_id.encode()


def held_key(kind: Kind, offset: int) -> bytes:
    return _HELD_KEY.pack(HELD_PREFIX, kind, offset)


def parse_held_key(key: bytes) -> tuple[Kind, int]:
    _, kind, offset = _HELD_KEY.unpack(key)
    return Kind(kind), offset


def _in_order(number: int | None) -> bytes:
    return b"" if number is None else number.to_bytes(8)
