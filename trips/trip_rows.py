"""The rows of a trips table, checked and put in order, as events or as complete trips."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from hashlib import blake2b
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from tripcast.schemas.dead_letters import Reason, Rejection
from tripcast.schemas.events import FileRecord, Kind
from tripcast.schemas.times import DAY_US, HOUR_US, SECOND_US
from tripcast.trips.bad_rows import BadRows, id_faults
from tripcast.trips.columns import Flags, Floats, Texts, utc_offsets_s
from tripcast.trips.formats.cells import Cells, Sheet
from tripcast.trips.number_cells import (
    SwapCheck,
    are_blank,
    are_positions,
    read_degrees,
    read_metres,
)
from tripcast.trips.settings import FileSettings
from tripcast.trips.table import SYNTHETIC_PREFIX, TripTable, event_order
from tripcast.trips.time_cells import BLANK, NEVER, UNREADABLE, TimeReader, Times
from tripcast.trips.writing import time_column

# `end_us` is NEVER for a trip that is still open, and UNREADABLE if its end is a bad row.
SCHEMA = pa.schema(
    [(name, pa.string()) for name in ("vehicle_id", "trip_id")]
    + [(name, pa.int64()) for name in ("line", "start_us", "end_us")]
    + [(name, pa.int32()) for name in ("start_offset_s", "end_offset_s")]
    + [(name, pa.float64()) for name in ("start_lat", "start_lon", "end_lat", "end_lon")]
    + [("distance_m", pa.float64())]
)
_SORTED_BY = ("start_us", "end_us", "vehicle_id", "trip_id", *SCHEMA.names[5:], "line")
_EVENTS_AT_ONCE = 8192


class TripRows:
    """Rows in an order that depends only on their content. It is also an `EventFile`."""

    def __init__(self, batches: list[pa.RecordBatch], bad_rows: BadRows) -> None:
        """Empties `batches`, so that the rows are not held twice."""
        table = pa.Table.from_batches(batches, SCHEMA)
        batches.clear()
        order = pc.sort_indices(table, [(name, "ascending") for name in _SORTED_BY])
        columns = {}
        for name in SCHEMA.names:
            columns[name] = table[name].combine_chunks().take(order)
            table = table.drop_columns(name)
            pa.default_memory_pool().release_unused()
        self._rows = pa.record_batch(columns)
        self.bad_rows = bad_rows
        self.total: int | None = len(bad_rows) + 2 * len(order) - self._count_endless()
        self.synthetic = bool(
            pc.any(pc.starts_with(columns["vehicle_id"], SYNTHETIC_PREFIX)).as_py()
        )

    def __iter__(self) -> Iterator[FileRecord]:
        yield from self.bad_rows
        order = event_order(self._numbers("start_us"), self._numbers("end_us"))
        order = order[: len(order) - self._count_endless()]
        for first in range(0, len(order), _EVENTS_AT_ONCE):
            events = order[first : first + _EVENTS_AT_ONCE]
            rows, is_end = self._rows.take(events // 2), events % 2
            time_us, offset_s, lat, lon = (
                np.where(is_end, rows[f"end_{name}"], rows[f"start_{name}"])
                for name in ("us", "offset_s", "lat", "lon")
            )
            metres = np.where(is_end, rows["distance_m"], np.nan)
            texts = (rows["vehicle_id"], rows["trip_id"], time_column(time_us, offset_s))
            numbers = (lat, lon, is_end, np.asarray(rows["line"]), time_us, metres)
            for vehicle_id, trip_id, time, north, east, ends, line, us, distance_m in zip(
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
                kind = Kind.END if ends else Kind.START
                yield FileRecord(kind, vehicle_id.encode(), orjson.dumps(event), line, us)

    def complete_trips(self) -> TripTable:
        skipped = Counter(self.bad_rows.reasons)
        ended = self._numbers("end_us") < UNREADABLE
        placed = ended & are_positions(self._numbers("end_lat"), self._numbers("end_lon"))
        skipped["no_end"] += int(np.sum(self._numbers("end_us") == NEVER))
        skipped[Reason.BAD_POSITION.value] += int(np.sum(ended & ~placed))
        kept = np.flatnonzero(placed)
        ids = [
            np.asarray(self._rows[name].dictionary_encode().indices) for name in SCHEMA.names[:2]
        ]
        for time in ("start_us", "end_us"):
            kept = kept[_are_firsts([key[kept] for key in (*ids, self._numbers(time))])]
        skipped["repeat"] += int(placed.sum()) - len(kept)
        rows = self._rows if len(kept) == len(placed) else self._rows.take(kept)
        numbers: dict[str, Any] = {
            name: np.array(rows[name], np.int64 if name.endswith(("_us", "_s")) else np.float64)
            for name in SCHEMA.names[3:]
        }
        return TripTable(
            _shared_texts(rows["vehicle_id"]),
            _shared_texts(rows["trip_id"]),
            **numbers,
            synthetic=self.synthetic,
            skipped=+skipped,
        )

    def _numbers(self, name: str) -> np.ndarray:
        return np.asarray(self._rows[name])

    def _count_endless(self) -> int:
        return int(np.count_nonzero(self._numbers("end_us") >= UNREADABLE))


def read_trip_rows(
    sheets: Sequence[Sheet], settings: FileSettings, notify: Callable[[str], None]
) -> TripRows:
    times, bad_rows = TimeReader(sheets, settings, notify), BadRows(len(sheets) > 1)
    batches: list[pa.RecordBatch] = []
    for sheet in sheets:
        reader = _SheetReader(sheet, settings, times, bad_rows)
        batches += map(reader.read, sheet.batches())
        reader.conclude(notify)
    if not any(map(len, batches)):
        if bad_rows:
            raise bad_rows.refuse_file()
        notify(f"{sheets[0].source.name} holds no trips.")
    return TripRows(batches, bad_rows)


def trip_batch(columns: dict[str, object]) -> pa.RecordBatch:
    """Rows of `SCHEMA`. One with no trip id gets one that depends on its times and its end."""
    batch = pa.record_batch([columns[name] for name in SCHEMA.names], schema=SCHEMA)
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


class _SheetReader:
    def __init__(
        self, sheet: Sheet, settings: FileSettings, times: TimeReader, bad_rows: BadRows
    ) -> None:
        self._sheet, self._settings, self._times, self._bad_rows = sheet, settings, times, bad_rows
        self._swaps = {side: SwapCheck(sheet.source.name, side) for side in ("end_", "start_")}
        self._unplaced_starts: list[int] = []

    def read(self, cells: Cells) -> pa.RecordBatch:
        """A row with a bad start is lost whole. One with a bad end still gives its start."""
        count, columns = len(cells.lines), cells.columns
        ids = {name: columns.get(name, pa.repeat("", count)) for name in ("vehicle_id", "trip_id")}
        start = self._times.read(self._sheet, cells, "start_time")
        end = self._times.read(self._sheet, cells, "end_time")
        self._mend_repeated_hour(start, end)
        if columns.keys() & {"date", "start_date"} and "end_date" not in columns:
            self._mend_midnight(start, end)
        start_lat, start_lon = self._position(cells, "start_")
        end_lat, end_lon = self._position(cells, "end_")

        longest = self._settings.max_id_length
        faults = [fault for name in ids for fault in id_faults(ids[name], name, longest)]
        faults += self._times.faults(start.us, "start_time")
        starts = ~np.any([rows for rows, _ in faults], axis=0)
        is_open = (end.us == BLANK) | (end.us == NEVER)
        faults += [(rows & ~is_open, why) for rows, why in self._times.faults(end.us, "end_time")]
        backwards = "end_time is before start_time; check both, and their zones"
        faults.append((end.us < start.us, Rejection(Reason.END_BEFORE_START, backwards)))
        whole = self._bad_rows.sift(self._sheet, cells, faults)

        placed = are_positions(start_lat, start_lon)
        if "start_lat" in columns:
            given = ~are_blank(columns["start_lat"]) & ((start_lat != 0) | (start_lon != 0))
            self._unplaced_starts += cells.lines[starts & given & ~placed].tolist()
        return trip_batch(
            {
                **ids,
                "line": cells.lines,
                "start_us": start.us,
                "end_us": np.select([is_open, whole], [NEVER, end.us], UNREADABLE),
                "start_offset_s": start.offset_s,
                "end_offset_s": end.offset_s,
                "start_lat": np.where(placed, start_lat, np.nan),
                "start_lon": np.where(placed, start_lon, np.nan),
                "end_lat": end_lat,
                "end_lon": end_lon,
                "distance_m": read_metres(columns, self._sheet.layout.units, "distance_m"),
            }
        ).filter(starts)

    def conclude(self, notify: Callable[[str], None]) -> None:
        for swap in self._swaps.values():
            swap.check()
        name, layout = self._sheet.source.name, self._sheet.layout
        if lines := self._unplaced_starts:
            notify(
                f"{name}: the previous end stands in for {len(lines):,} start positions "
                f"that are not degrees, the first in line {lines[0]}."
            )
        if "start_lat" not in layout.index and "lat" in str(layout.unused_headers).lower():
            notify(f"{name}: no start position is read; name one with --column start_lat=HEADER.")

    def _position(self, cells: Cells, side: str) -> tuple[Floats, Floats]:
        if side + "lat" not in cells.columns:
            return np.full(len(cells.lines), np.nan), np.full(len(cells.lines), np.nan)
        lat, lon = (read_degrees(cells.columns[side + name], name) for name in ("lat", "lon"))
        self._swaps[side].add(lat, lon)
        return lat, lon

    def _mend_repeated_hour(self, start: Times, end: Times) -> None:
        """As clocks go back, a trip from 02:50 to 02:10 ends in the second of the two hours."""
        rows = np.flatnonzero(end.zoneless & (end.us < start.us) & (end.us > 0))
        offsets_s = utc_offsets_s(end.us[rows] + HOUR_US, self._times.zone)
        rows = rows[offsets_s == end.offset_s[rows] - 3600]
        end.us[rows] += HOUR_US
        end.offset_s[rows] -= 3600

    def _mend_midnight(self, start: Times, end: Times) -> None:
        """With one date for both times, a trip from 23:50 to 00:10 ends on the next day."""
        early_us = start.us - end.us
        rows = np.flatnonzero(end.zoneless & (early_us > DAY_US / 2) & (early_us < DAY_US))
        offsets_s = utc_offsets_s(end.us[rows] + DAY_US, self._times.zone)
        end.us[rows] += DAY_US - (offsets_s - end.offset_s[rows]) * SECOND_US
        end.offset_s[rows] = offsets_s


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
