"""The one reader behind every command that takes a FILE."""

from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Protocol

from tripcast.schemas.errors import UnusableInputError
from tripcast.schemas.events import FileRecord
from tripcast.trips.event_lines import KINDS, EventLines, sample_objects
from tripcast.trips.formats.json_files import is_array, is_json
from tripcast.trips.formats.opening import open_sheet, open_sheets, open_source
from tripcast.trips.formats.source import Source
from tripcast.trips.settings import FileSettings
from tripcast.trips.table import TripTable
from tripcast.trips.trip_rows import read_trip_rows

__all__ = ["EventFile", "TripTable", "open_events", "read_trips"]


class EventFile(Protocol):
    """The records that a file puts on the input topics. It may be iterated more than once."""

    total: int | None
    synthetic: bool

    def __iter__(self) -> Iterator[FileRecord]: ...

    def complete_trips(self) -> TripTable: ...


def open_events(path: Path, settings: FileSettings, notify: Callable[[str], None]) -> EventFile:
    """Open trips, events or GPS logs. An unusable file is refused here, not while iterating."""
    # Each notice is given once, however many rows call for it.
    notify = cache(notify)
    if path.is_dir():
        sheets = open_sheets(path, settings, notify)
    else:
        source = open_source(path, settings)
        if is_json(source) and _holds_events(source, settings):
            return EventLines(source, settings, notify)
        sheets = [open_sheet(source, settings, notify)]
    if sheets[0].layout.holds_fixes:
        # Only GPS logs pay for loading the compiler.
        from tripcast.trips.segmenting.logs import segment_sheets

        return segment_sheets(sheets, settings, notify)
    return read_trip_rows(sheets, settings, notify)


def read_trips(path: Path, settings: FileSettings, notify: Callable[[str], None]) -> TripTable:
    """The complete, valid trips of any such file. `skipped` counts the rest."""
    return open_events(path, settings, notify).complete_trips()


def _holds_events(source: Source, settings: FileSettings) -> bool:
    """Events and fixes have the same fields, so lines with no type are events that lack one."""
    keys: set[str] = set()
    for fields in sample_objects(source):
        if str(fields.get("type")) in KINDS:
            return True
        keys.update(fields)
    if is_array(source):
        return not keys
    if source.head().split(maxsplit=1)[:1] == [b"{"] and not keys:
        raise UnusableInputError(
            f"{source.name} spreads a JSON object over many lines; "
            "write one event a line, or one array of trips"
        )
    try:
        return open_sheet(source, settings, lambda _: None).layout.holds_fixes
    except UnusableInputError:
        if settings.column or source.suffix == ".json":
            raise
        return True
