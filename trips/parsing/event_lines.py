"""A file of starts, ends and positions in JSON, which keeps its own order."""

import math
import re
import time
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from ...schemas.dead_letters import QUOTED_BYTES, Reason, Rejection
from ...schemas.decoding import EventDecoder
from ...schemas.events import TRIP_KINDS, FileRecord, Fix, Kind, TripEvent
from ..formats.json_files import json_records, parsed
from ..formats.limits import check_bad_rows
from ..formats.source import FileSource
from ..settings import FileSettings
from ..table import SYNTHETIC_PREFIX, TripTable
from .bad_rows import BadRows
from .numbers import SwapCheck
from .times import zoneless_notice
from .trip_rows import TripRows, trip_batch

KINDS = {"trip_start": Kind.START, "trip_end": Kind.END, "position": Kind.POSITION}
_KNOWN_TYPE = re.compile(rb'"type"\s*:\s*"(trip_start|trip_end|position)"')
_SAMPLE_RECORDS = 2000
_ZONELESS = re.compile(r"\d{4}-\d\d-\d\d[Tt ][\d:.,]+")
_BAD_TYPE = Rejection(
    Reason.BAD_TYPE, 'type is missing or unknown; write "trip_start", "trip_end" or "position"'
)


def sample_objects(source: FileSource, *, as_events: bool = False) -> Iterator[dict[str, object]]:
    records = islice(json_records(source, as_events=as_events), _SAMPLE_RECORDS)
    return (fields for _, record in records if type(fields := parsed(record)) is dict and fields)


class EventLines:
    """The records of an events file. It is read once to check it, and again for each iteration."""

    fix_tally: Counter[str] | None = None

    def __init__(
        self, source: FileSource, settings: FileSettings, notify: Callable[[str], None]
    ) -> None:
        self._source, self._settings = source, settings
        self._decoder = EventDecoder(settings)
        # Counting reads to the end, so a damaged file is refused before anything is published.
        count, untyped, self.has_positions = 0, 0, False
        for count, (_, record) in enumerate(json_records(source, as_events=True), 1):
            if found := _KNOWN_TYPE.search(record):
                self.has_positions |= found[1] == b"position"
            else:
                check_bad_rows(source.name, untyped := untyped + 1, count, _BAD_TYPE.message)
        self.total: int | None = count
        self.synthetic = False
        positions, typed = [], False
        for fields in sample_objects(source, as_events=True):
            self.synthetic |= str(fields.get("vehicle_id")).startswith(SYNTHETIC_PREFIX)
            typed |= str(fields.get("type")) in KINDS
            positions.append((_number(fields.get("lat")), _number(fields.get("lon"))))
            if _ZONELESS.fullmatch(str(fields.get("time"))):
                notify(zoneless_notice(settings.timezone))
        if positions and not typed:
            notify(f"{source.name} opens with no trip event; if it holds GPS fixes, use segment.")
        swap = SwapCheck(source.name)
        swap.add(*np.array(positions).reshape(-1, 2).T)
        swap.check("swap the two fields")

    def __iter__(self) -> Iterator[FileRecord]:
        return (record for record, _ in self._decoded())

    def complete_trips(self) -> TripTable:
        """Pair each end with the latest open start that has its id, or any if it has none."""
        skipped: Counter[str] = Counter()
        events: dict[tuple[str, int, Kind, object], TripEvent] = {}
        private_us: dict[str, list[int]] = {}
        for _, event in self._decoded():
            if isinstance(event, Rejection):
                skipped[event.reason.value] += 1
            elif isinstance(event, Fix):
                if event.private:
                    private_us.setdefault(event.vehicle_id, []).append(event.time_us)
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
        for times in private_us.values():
            times.sort()
        columns: dict[str, object] = {
            "private": [_is_private(start, end, private_us) for start, end in pairs],
            "vehicle_id": [start.vehicle_id for start, _ in pairs],
            "trip_id": [start.trip_id or "" for start, _ in pairs],
            "line": [0] * len(pairs),
            "distance_m": [
                math.nan if end.distance_m is None else end.distance_m for _, end in pairs
            ],
        }
        fields = {"us": "time_us", "offset_s": "utc_offset_s", "lat": "lat", "lon": "lon"}
        for kind in TRIP_KINDS:
            for name, field in fields.items():
                column = [getattr(pair[kind], field) for pair in pairs]
                columns[f"{kind.name.lower()}_{name}"] = column
        trips = TripRows([trip_batch(columns)], BadRows(name_files=False)).complete_trips()
        trips.skipped.update(+skipped)
        return trips

    def _decoded(self) -> Iterator[tuple[FileRecord, TripEvent | Fix | Rejection]]:
        now_us = time.time_ns() // 1000
        for line, value in json_records(self._source, as_events=True):
            fields = self._decoder.read_object(value)
            key = None if isinstance(fields, Rejection) else _key(fields.get("vehicle_id"))
            kind = None if isinstance(fields, Rejection) else KINDS.get(str(fields.get("type")))
            if kind is None:
                why = fields if isinstance(fields, Rejection) else _BAD_TYPE
                yield FileRecord(None, key, value[: QUOTED_BYTES + 1], line, None, why), why
            else:
                event = self._decoder.decode(kind, key, value, now_us)
                time_us = None if isinstance(event, Rejection) else event.time_us
                yield FileRecord(kind, key, value, line, time_us), event


def _is_private(start: TripEvent, end: TripEvent, private_us: dict[str, list[int]]) -> bool:
    fixes_us = private_us.get(start.vehicle_id, [])
    has_private_fix = bisect_left(fixes_us, start.time_us) < bisect_right(fixes_us, end.time_us)
    return start.private or end.private or has_private_fix


def _key(vehicle_id: object) -> bytes | None:
    return str(vehicle_id).encode() or None if type(vehicle_id) in (str, int) else None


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
