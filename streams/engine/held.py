"""The events that wait for their turn. They are stored with each batch, so a crash loses none."""

import struct
from collections.abc import Iterator
from typing import NamedTuple, cast

import orjson

from ...schemas.events import Fix, Kind, TripEvent
from ...schemas.field_rules.paths import EACH
from ..state.keys import HELD_PREFIX, held_key, parse_held_key
from ..state.store import Store, Writes
from .inbox import Record

_STORED_HEAD = struct.Struct("<qqI")
# Set in the key's length where the head is followed by a second, for the trace and the fields.
_HAS_EXTRAS = 2**31
_EXTRAS_HEAD = struct.Struct("<II")
# What a decoded event and its bookkeeping take, beside the record's own bytes.
_OVERHEAD_BYTES = 750
_FIELDS_BYTES = 500

HeldTripEvent = tuple[TripEvent, Record]
HeldFix = tuple[Fix, Record]


class Queues(NamedTuple):
    """One vehicle's held events, indexed by `Kind`.

    Lists, since a backlog holds an event for every vehicle, and an empty deque takes 760 bytes.
    """

    starts: list[HeldTripEvent]
    ends: list[HeldTripEvent]
    fixes: list[HeldFix]


class HeldEvents:
    """One partition's waiting events, by vehicle and by offset."""

    def __init__(self) -> None:
        self.queues: dict[str, Queues] = {}
        # For each kind, offset to vehicle id, in the order of the offsets.
        self.by_offset: tuple[dict[int, str], ...] = tuple({} for _ in Kind)
        self.memory_bytes = 0
        self._unstored: tuple[dict[int, Record], ...] = tuple({} for _ in Kind)
        self._released: list[bytes] = []
        # What is still held of each record that gave several events, by kind and offset.
        self._items: dict[tuple[Kind, int], list[Record]] = {}

    def __len__(self) -> int:
        return sum(map(len, self.by_offset))

    def add(self, event: TripEvent | Fix, record: Record, *, is_stored: bool = False) -> None:
        queues = self.queues.get(event.vehicle_id)
        if queues is None:
            queues = self.queues[event.vehicle_id] = Queues([], [], [])
        if record.offset in self.by_offset[event.kind]:
            if (event.kind, record.offset) not in self._items:
                self._items[event.kind, record.offset] = [queues[event.kind][-1][1]]
            self._items[event.kind, record.offset].append(record)
        if isinstance(event, Fix):
            queues.fixes.append((event, record))
        else:
            (queues.starts if event.kind is Kind.START else queues.ends).append((event, record))
        self.memory_bytes += _memory_bytes(record)
        self.by_offset[event.kind][record.offset] = event.vehicle_id
        if not is_stored:
            self._unstored[event.kind][record.offset] = record

    def pop(self, vehicle_id: str, kind: Kind, index: int = 0) -> HeldTripEvent | HeldFix:
        queues = self.queues[vehicle_id]
        held = queues[kind].pop(index)
        if not any(queues):
            del self.queues[vehicle_id]
        record = held[1]
        self.memory_bytes -= _memory_bytes(record)
        if items := self._items.get((kind, record.offset)):
            items.remove(record)
            if items:
                self._unstored[kind][record.offset] = items[0]
                return held
        was_list = self._items.pop((kind, record.offset), None) is not None
        del self.by_offset[kind][record.offset]
        if self._unstored[kind].pop(record.offset, None) is None or was_list:
            self._released.append(held_key(kind, record.offset))
        return held

    def replace(self, index: int, event: TripEvent | Fix, record: Record) -> None:
        """Put this in the place of the event at `index` of its queue, which has the same offset."""
        kind, queue = event.kind, cast(list[object], self.queues[event.vehicle_id][event.kind])
        (_, old), queue[index] = cast(HeldFix, queue[index]), (event, record)
        self.memory_bytes += _memory_bytes(record) - _memory_bytes(old)
        if items := self._items.get((kind, record.offset)):
            items[items.index(old)] = record
        if record.offset not in self._unstored[kind]:
            self._released.append(held_key(kind, record.offset))
        self._unstored[kind][record.offset] = record

    def vehicles_below(self, kind: Kind, watermark: int) -> Iterator[str]:
        for offset, vehicle_id in self.by_offset[kind].items():
            if offset >= watermark:
                return
            yield vehicle_id

    def flush(self, writes: Writes) -> None:
        writes.update(dict.fromkeys(self._released))
        self._released.clear()
        for kind, unstored in zip(Kind, self._unstored, strict=True):
            for offset, record in unstored.items():
                if items := self._items.get((kind, offset)):
                    fields = {EACH: [item.fields for item in items]}
                    record = record._replace(value=b"", fields=fields)
                writes[held_key(kind, offset)] = _to_bytes(record)
            unstored.clear()


def stored_records(store: Store) -> Iterator[tuple[Kind, Record]]:
    """The records that `flush` left in the store, each topic's in order."""
    # Sorted here, since a negative offset makes a key that sorts last.
    for (kind, offset), stored in sorted(
        (parse_held_key(k), v) for k, v in store.scan(HELD_PREFIX)
    ):
        record = _from_bytes(offset, stored)
        if record.fields and EACH in record.fields:
            for fields in record.fields[EACH]:
                yield kind, record._replace(value=orjson.dumps(fields), fields=fields)
        else:
            yield kind, record


def _to_bytes(record: Record) -> bytes:
    key, value = record.key or b"", record.value or b""
    if record.fields is None and not record.trace:
        return _STORED_HEAD.pack(record.received_us, record.line, len(key)) + key + value
    fields = orjson.dumps(record.fields)
    head = _STORED_HEAD.pack(record.received_us, record.line, len(key) | _HAS_EXTRAS)
    extras = _EXTRAS_HEAD.pack(len(record.trace), len(fields)) + record.trace + fields
    return head + extras + key + value


def _from_bytes(offset: int, stored: bytes) -> Record:
    received_us, line, key_length = _STORED_HEAD.unpack_from(stored)
    body, trace, fields = stored[_STORED_HEAD.size :], b"", None
    if key_length >= _HAS_EXTRAS:
        key_length -= _HAS_EXTRAS
        trace_length, fields_length = _EXTRAS_HEAD.unpack_from(body)
        body = body[_EXTRAS_HEAD.size :]
        trace, body = body[:trace_length], body[trace_length:]
        fields, body = orjson.loads(body[:fields_length]), body[fields_length:]
    return Record(offset, body[:key_length], body[key_length:], received_us, line, trace, fields)


def _memory_bytes(record: Record) -> int:
    value_bytes = len(record.value or b"")
    return _OVERHEAD_BYTES + value_bytes + (_FIELDS_BYTES + value_bytes if record.fields else 0)
