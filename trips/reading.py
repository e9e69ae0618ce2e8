"""The one reader behind every command that takes a FILE."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Protocol

from ..schemas.errors import UnusableInputError
from ..schemas.events import TRIP_KINDS, FileRecord, Kind
from ..schemas.settings import PositionsMode
from .formats.cells import Sheet
from .formats.json_files import array_opening, is_json, json_records, json_sheet
from .formats.opening import open_sources, sheets_in
from .formats.source import FileSource
from .parsing.event_lines import KINDS, EventLines, sample_objects
from .parsing.trips import read_trip_rows
from .settings import FileSettings
from .table import TripTable

__all__ = ["EventFile", "TripTable", "open_events", "read_trips", "read_trips_and_log"]

_FIELDS = {"vehicle_id", "trip_id", "time", "lat", "lon"}
_TRIP_TYPE = re.compile(rb'"trip_(start|end)"')


class EventFile(Protocol):
    """The records that a file puts on the input topics. It may be iterated more than once."""

    total: int | None
    synthetic: bool
    # Whether any record is of `Kind.POSITION`.
    has_positions: bool
    # What became of a GPS log's fixes as it was read.
    fix_tally: Counter[str] | None

    def __iter__(self) -> Iterator[FileRecord]: ...

    def complete_trips(self) -> TripTable: ...


def open_events(
    path: Path,
    settings: FileSettings,
    notify: Callable[[str], None],
    log_mode: PositionsMode = "off",
) -> EventFile:
    """Open trips, events or GPS logs. An unusable file is refused here, not while iterating.

    By `log_mode`, a GPS log gives its starts and ends (off), its fixes (cut), or both (follow).
    """
    # Each notice is given once, however many rows call for it.
    notify = cache(notify)
    return _events_in(open_sources(path, settings, notify), settings, notify, log_mode)


def _events_in(
    sources: list[FileSource],
    settings: FileSettings,
    notify: Callable[[str], None],
    log_mode: PositionsMode,
) -> EventFile:
    if _is_event_file(sources, settings):
        return EventLines(sources[0], settings, notify)
    sheets = sheets_in(sources)
    if sheets[0].layout.holds_fixes:
        # Only GPS logs pay for loading the compiler.
        from .segmenting.logs import SortedLog, segment_sheets
        from .segmenting.position_records import PositionRecords

        if log_mode != "off":
            log = SortedLog(sheets, settings, notify)
            return PositionRecords(log, with_trips=log_mode == "follow")
        return segment_sheets(sheets, settings, notify)
    return read_trip_rows(sheets, settings, notify)


def read_trips(path: Path, settings: FileSettings, notify: Callable[[str], None]) -> TripTable:
    """The complete, valid trips of any such file. `skipped` counts the rest."""
    return open_events(path, settings, notify).complete_trips()


def read_trips_and_log(
    path: Path, settings: FileSettings, notify: Callable[[str], None]
) -> tuple[TripTable, list[Sheet]]:
    """As `read_trips`, with the sheets if it is a GPS log. A pipe can be opened only once."""
    notify = cache(notify)
    sources = open_sources(path, settings, notify)
    trips = _events_in(sources, settings, notify, "off").complete_trips()
    sheets = [] if _is_event_file(sources, settings) else sheets_in(sources)
    return trips, sheets if sheets and sheets[0].layout.holds_fixes else []


def _is_event_file(sources: list[FileSource], settings: FileSettings) -> bool:
    return len(sources) == 1 and is_json(sources[0]) and _holds_events(sources[0], settings)


def _holds_events(source: FileSource, settings: FileSettings) -> bool:
    """Events and fixes can have the same fields, so such lines are events that lack a type."""
    samples = list(sample_objects(source))
    kinds = {KINDS.get(str(fields.get("type"))) for fields in samples}
    if kinds & set(TRIP_KINDS):
        return True
    if Kind.POSITION in kinds:
        return any(_TRIP_TYPE.search(record) for _, record in json_records(source))
    if array_opening(source):
        return not any(samples)
    if source.head().split(maxsplit=1)[:1] == [b"{"] and not samples:
        raise UnusableInputError(
            f"{source.name} spreads a JSON object over many lines; "
            "write one event a line, or one array of trips"
        )
    try:
        layout = json_sheet(source).layout
    except UnusableInputError:
        if samples or settings.column or source.suffix == ".json":
            raise
        return True
    headers = {layout.headers[at] for at in layout.index.values()}
    return bool(samples) and layout.holds_fixes and headers <= _FIELDS and not settings.field
