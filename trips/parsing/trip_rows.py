"""Checked trips, put in order and given as events or as a table of complete trips."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from hashlib import blake2b
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.dead_letters import Reason
from ...schemas.events import FileRecord, Kind
from ..columns import Flags, Integers, Texts
from ..sorting import Stretches
from ..table import SYNTHETIC_PREFIX, TripTable, event_order
from ..writing import time_column
from .bad_rows import BadRows
from .extras import extra_fields
from .numbers import are_positions
from .times import NEVER, UNREADABLE

# `end_us` is NEVER for a trip that is still open, and UNREADABLE if its end is a bad row.
SCHEMA = pa.schema(
    [(name, pa.string()) for name in ("vehicle_id", "trip_id")]
    + [(name, pa.int64()) for name in ("line", "start_us", "end_us")]
    + [(name, pa.int32()) for name in ("start_offset_s", "end_offset_s")]
    + [(name, pa.float64()) for name in ("start_lat", "start_lon", "end_lat", "end_lon")]
    + [("distance_m", pa.float64()), ("private", pa.bool_())]
    # As JSON, or null.
    + [(name, pa.string()) for name in ("start_carried", "end_carried")]
)
_SORTED_BY = ("start_us", "end_us", "vehicle_id", "trip_id", *SCHEMA.names[5:], "line")
_EVENTS_AT_ONCE = 8192


class TripRows:
    """Rows of `SCHEMA` in an order that depends only on their content. It is an `EventFile`."""

    has_positions = False

    def __init__(
        self,
        batches: Iterable[pa.RecordBatch],
        bad_rows: BadRows,
        fix_tally: Counter[str] | None = None,
    ) -> None:
        self.fix_tally = fix_tally
        self.bad_rows, self.synthetic, self._events = bad_rows, False, 0
        self._stretches = Stretches(map(self._counted, batches), "start_us")
        self.total: int | None = len(bad_rows) + self._events

    def __iter__(self) -> Iterator[FileRecord]:
        yield from self.bad_rows
        # Trips whose start has been given, and whose end waits for the rows still to come.
        under_way = pa.RecordBatch.from_pylist([], SCHEMA)
        for stretch in self._sorted():
            rows = pa.concat_batches([under_way, stretch])
            start_us, end_us = np.asarray(rows["start_us"]), np.asarray(rows["end_us"])
            has_ended = end_us <= start_us[-1]
            is_due = np.column_stack([np.arange(len(rows)) >= len(under_way), has_ended]).ravel()
            order = event_order(start_us, end_us)
            yield from _records(rows, order[is_due[order]])
            under_way = rows.filter(~has_ended & (end_us < UNREADABLE))
        yield from _records(under_way, 2 * np.argsort(under_way["end_us"], kind="stable") + 1)

    def complete_trips(self) -> TripTable:
        skipped = Counter(self.bad_rows.reasons)
        rows = pa.concat_batches([pa.RecordBatch.from_pylist([], SCHEMA), *self._sorted()])
        end_us = np.asarray(rows["end_us"])
        private = np.asarray(rows["private"]) & (end_us < UNREADABLE)
        skipped["private"] += int(private.sum())
        ended = (end_us < UNREADABLE) & ~private
        placed = ended & are_positions(np.asarray(rows["end_lat"]), np.asarray(rows["end_lon"]))
        skipped["no_end"] += int(np.sum(end_us == NEVER))
        skipped[Reason.BAD_POSITION.value] += int(np.sum(ended & ~placed))
        kept = np.flatnonzero(placed)
        ids = [np.asarray(rows[name].dictionary_encode().indices) for name in SCHEMA.names[:2]]
        for time_us in (np.asarray(rows["start_us"]), end_us):
            kept = kept[_are_firsts([key[kept] for key in (*ids, time_us)])]
        skipped["repeat"] += int(placed.sum()) - len(kept)
        rows = rows if len(kept) == len(placed) else rows.take(kept)
        numbers: dict[str, Any] = {
            name: np.array(rows[name], np.int64 if name.endswith(("_us", "_s")) else np.float64)
            for name in SCHEMA.names[3:-3]
        }
        return TripTable(
            _shared_texts(rows["vehicle_id"]),
            _shared_texts(rows["trip_id"]),
            **numbers,
            synthetic=self.synthetic,
            skipped=+skipped,
        )

    def _sorted(self) -> Iterator[pa.RecordBatch]:
        order = [(name, "ascending") for name in _SORTED_BY]
        return (stretch.sort_by(order) for stretch in self._stretches)

    def _counted(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        self._events += len(batch) + int(np.sum(np.asarray(batch["end_us"]) < UNREADABLE))
        self.synthetic |= bool(
            pc.any(pc.starts_with(batch["vehicle_id"], SYNTHETIC_PREFIX)).as_py()
        )
        return batch


def trip_batch(columns: dict[str, object]) -> pa.RecordBatch:
    """Rows of `SCHEMA`. One with no trip id gets one that depends on its times and its end."""
    nothing = pa.nulls(len(pa.array(columns["line"])), pa.string())
    batch = pa.record_batch([columns.get(name, nothing) for name in SCHEMA.names], schema=SCHEMA)
    unnamed = pc.equal(batch["trip_id"], "")
    if not pc.any(unnamed).as_py():
        return batch
    rows = batch.filter(unnamed)
    places = (np.nan_to_num(rows[name]).clip(-999, 999) * 1e7 for name in ("end_lat", "end_lon"))
    contents = np.column_stack(
        [rows["start_us"], rows["end_us"], *(np.rint(each).astype(np.int64) for each in places)]
    ).astype("<i8")
    ids = [
        blake2b(content.tobytes() + vehicle_id.encode(), digest_size=8).hexdigest()
        for content, vehicle_id in zip(contents, rows["vehicle_id"].to_pylist(), strict=True)
    ]
    return batch.set_column(
        1, "trip_id", pc.replace_with_mask(batch["trip_id"], unnamed, pa.array(ids))
    )


def _records(trips: pa.RecordBatch, order: Integers) -> Iterator[FileRecord]:
    """The events that `order` numbers as `event_order` does."""
    for first in range(0, len(order), _EVENTS_AT_ONCE):
        events = order[first : first + _EVENTS_AT_ONCE]
        rows, is_end = trips.take(events // 2), events % 2
        time_us, offset_s, lat, lon = (
            np.where(is_end, rows[f"end_{name}"], rows[f"start_{name}"])
            for name in ("us", "offset_s", "lat", "lon")
        )
        private = np.asarray(rows["private"])
        metres = np.where(is_end, rows["distance_m"], np.nan)
        lat, lon, metres = (np.where(private, np.nan, each) for each in (lat, lon, metres))
        carried = pc.if_else(is_end == 1, rows["end_carried"], rows["start_carried"])
        texts = (rows["vehicle_id"], rows["trip_id"], time_column(time_us, offset_s), carried)
        numbers = (lat, lon, is_end, np.asarray(rows["line"]), time_us, metres, private)
        for vehicle_id, trip_id, time, own, north, east, ends, line, us, distance_m, hidden in zip(
            *(each.to_pylist() for each in texts),
            *(each.tolist() for each in numbers),
            strict=True,
        ):
            event = {
                "vehicle_id": vehicle_id,
                "trip_id": trip_id,
                "time": time,
                "lat": north,
                "lon": east,
            }
            if not math.isnan(distance_m):
                event["distance_m"] = distance_m
            if hidden or own:
                event |= extra_fields(hidden, own)
            kind = Kind.END if ends else Kind.START
            yield FileRecord(kind, vehicle_id.encode(), orjson.dumps(event), line, us)


def _are_firsts(keys: list[np.ndarray]) -> Flags:
    """False for each row whose keys are those of an earlier row."""
    order = np.lexsort(keys)
    firsts = np.ones(len(order), bool)
    firsts[order[1:]] = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    return firsts


def _shared_texts(column: pa.Array) -> Texts:
    """Equal ids share one Python string."""
    encoded = column.dictionary_encode()
    texts: Texts = np.array(encoded.dictionary.to_pylist(), object)[np.asarray(encoded.indices)]
    return texts
