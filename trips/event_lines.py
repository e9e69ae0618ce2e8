"""A file of trip events in JSON, which keeps its own order."""

import math
import re
import time
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
import orjson

from tripcast.schemas.dead_letters import QUOTED_BYTES, Reason, Rejection
from tripcast.schemas.decoding import EventDecoder
from tripcast.schemas.events import FileRecord, Kind, TripEvent
from tripcast.trips.bad_rows import BadRows
from tripcast.trips.formats.json_files import json_records, text_fields
from tripcast.trips.formats.source import Source
from tripcast.trips.number_cells import SwapCheck
from tripcast.trips.settings import FileSettings
from tripcast.trips.table import SYNTHETIC_PREFIX, TripTable
from tripcast.trips.time_cells import zoneless_notice
from tripcast.trips.trip_rows import TripRows, trip_batch

KINDS = {"trip_start": Kind.START, "trip_end": Kind.END}
_SAMPLE_RECORDS = 2000
_ZONELESS = re.compile(r"\d{4}-\d\d-\d\d[Tt ][\d:.,]+")
_BAD_TYPE = Rejection(
    Reason.BAD_TYPE, 'type is missing or unknown; write "trip_start" or "trip_end"'
)
# The decoder's verdicts on a value as a whole, which say more than a missing type does.
_NO_OBJECT = {
    Reason.TOO_LARGE,
    Reason.SCHEMA_REGISTRY_HEADER,
    Reason.NOT_UTF8,
    Reason.NOT_JSON,
    Reason.TOO_DEEP,
    Reason.NOT_AN_OBJECT,
}


def sample_objects(source: Source) -> Iterator[dict[str, object]]:
    records = islice(json_records(source), _SAMPLE_RECORDS)
    return (fields for _, record in records if (fields := text_fields(record)))


class EventLines:
    def __init__(
        self, source: Source, settings: FileSettings, notify: Callable[[str], None]
    ) -> None:
        self._source, self._settings = source, settings
        self._decoder = EventDecoder(settings)
        # Counting reads to the end, so a damaged file is refused before anything is published.
        self.total: int | None = sum(1 for _ in json_records(source))
        self.synthetic = False
        positions = []
        for fields in sample_objects(source):
            self.synthetic |= str(fields.get("vehicle_id")).startswith(SYNTHETIC_PREFIX)
            positions.append((_number(fields.get("lat")), _number(fields.get("lon"))))
            if _ZONELESS.fullmatch(str(fields.get("time"))):
                notify(zoneless_notice(settings.timezone))
        swap = SwapCheck(source.name)
        swap.add(*np.array(positions).reshape(-1, 2).T)
        swap.check("swap the two fields")

    def __iter__(self) -> Iterator[FileRecord]:
        return (record for record, _ in self._decoded())

    def complete_trips(self) -> TripTable:
        """Pair each end with the latest open start that has its id, or any if it has none."""
        skipped: Counter[str] = Counter()
        events: dict[tuple[str, int, Kind, object], TripEvent] = {}
        for _, event in self._decoded():
            if isinstance(event, Rejection):
                skipped[event.reason.value] += 1
            elif (
                identity := (event.vehicle_id, event.time_us, event.kind, event.trip_id)
            ) in events:
                skipped["repeat"] += 1
            else:
                events[identity] = event
        vehicles: dict[str, list[TripEvent]] = {}
        for event in events.values():
            vehicles.setdefault(event.vehicle_id, []).append(event)
        pairs = [pair for own in vehicles.values() for pair in _pair(own, skipped)]
        columns: dict[str, object] = {
            "vehicle_id": [start.vehicle_id for start, _ in pairs],
            "trip_id": [start.trip_id or "" for start, _ in pairs],
            "line": [0] * len(pairs),
            "distance_m": [math.nan] * len(pairs),
        }
        fields = {"us": "time_us", "offset_s": "utc_offset_s", "lat": "lat", "lon": "lon"}
        for kind in Kind:
            for name, field in fields.items():
                column = [getattr(pair[kind], field) for pair in pairs]
                columns[f"{kind.name.lower()}_{name}"] = column
        trips = TripRows([trip_batch(columns)], BadRows(name_files=False)).complete_trips()
        trips.skipped.update(+skipped)
        return trips

    def _decoded(self) -> Iterator[tuple[FileRecord, TripEvent | Rejection]]:
        now_us = time.time_ns() // 1000
        for line, value in json_records(self._source):
            kind, key = self._kind_and_key(value)
            event = self._decoder.decode(kind or Kind.START, key, value, now_us)
            if kind is not None:
                time_us = None if isinstance(event, Rejection) else event.time_us
                yield FileRecord(kind, key, value, line, time_us), event
                continue
            if not isinstance(event, Rejection) or event.reason not in _NO_OBJECT:
                event = _BAD_TYPE
            yield FileRecord(None, key, value[: QUOTED_BYTES + 1], line, None, event), event

    def _kind_and_key(self, value: bytes) -> tuple[Kind | None, bytes | None]:
        if len(value) > self._settings.max_event_bytes:
            return None, None
        try:
            fields = orjson.loads(value)
        except orjson.JSONDecodeError:
            fields = text_fields(value)
        if not isinstance(fields, dict):
            return None, None
        vehicle_id, name = fields.get("vehicle_id"), fields.get("type")
        if type(vehicle_id) is float:
            # orjson rounds an integer beyond 64 bits.
            vehicle_id = (text_fields(value) or {}).get("vehicle_id")
        key = str(vehicle_id).encode(errors="replace") if type(vehicle_id) in (str, int) else None
        return KINDS.get(name) if isinstance(name, str) else None, key or None


def _pair(events: list[TripEvent], skipped: Counter[str]) -> Iterator[tuple[TripEvent, TripEvent]]:
    open_starts: dict[str | None, list[TripEvent]] = {}
    # An end with an id goes after the starts of its instant, one of which may be its own.
    order = sorted(
        events, key=lambda event: (event.time_us, event.kind and (1 if event.trip_id else -1))
    )
    for event in order:
        if event.kind is Kind.START:
            open_starts[event.trip_id] = [*open_starts.pop(event.trip_id, ())[-15:], event]
            continue
        trip_id = event.trip_id or next(reversed(open_starts), None)
        if trip_id not in open_starts:
            skipped["no_start"] += 1
            continue
        yield open_starts[trip_id].pop(), event
        skipped["no_end"] -= 1
        if not open_starts[trip_id]:
            del open_starts[trip_id]
    skipped["no_end"] += sum(event.kind is Kind.START for event in events)


def _number(value: object) -> float:
    try:
        return float(value) if isinstance(value, str) else math.nan
    except ValueError:
        return math.nan
