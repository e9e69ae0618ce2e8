"""Tell a file's format by its content, and find the tables in a folder."""

import re
from collections.abc import Callable
from pathlib import Path

from tripcast.schemas.errors import UnusableInputError
from tripcast.trips.formats.cells import Sheet
from tripcast.trips.formats.delimited import DelimitedSheet
from tripcast.trips.formats.gpx import GpxSheet
from tripcast.trips.formats.json_files import JsonSheet, is_json
from tripcast.trips.formats.source import Source
from tripcast.trips.headers import listed
from tripcast.trips.settings import FileSettings

_TABLE_NAME = re.compile(
    r"(?!readme|licen[cs]e).*\.(csv|tsv|txt|parquet|gpx|json|jsonl|ndjson)(\.(gz|bz2|xz))?",
    re.IGNORECASE | re.DOTALL,
)
_UNREADABLE = {
    b"PK\x03\x04": "a spreadsheet or a zip archive; save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it, or use gzip",
}


def open_source(path: Path, settings: FileSettings) -> Source:
    source = Source(path, settings.encoding)
    for mark, what in _UNREADABLE.items():
        if source.magic.startswith(mark):
            raise UnusableInputError(f"{source.name} is {what}")
    if not any(chunk.strip() for chunk in source.chunks(4096)):
        raise UnusableInputError(f"{source.name} is empty; give a file of trips or GPS fixes")
    return source


def open_sheet(source: Source, settings: FileSettings, notify: Callable[[str], None]) -> Sheet:
    sheet = _by_format(source, settings, notify)
    # Events have a time and a position too, and would pass for a log with very few fixes.
    head = source.head()
    events = len(re.findall(rb"\btrip_(start|end)\b", head))
    if sheet.layout.holds_fixes and events > head.count(b"\n") / 2:
        raise UnusableInputError(
            f"{source.name} holds trip events, not GPS fixes; "
            "give run, replay or evaluate one file of them, as JSON Lines"
        )
    return sheet


def _by_format(source: Source, settings: FileSettings, notify: Callable[[str], None]) -> Sheet:
    if source.magic.startswith(b"PAR1"):
        # Only Parquet files pay for loading its library.
        from tripcast.trips.formats.parquet import ParquetSheet

        return ParquetSheet(source, settings)
    if is_json(source):
        return JsonSheet(source, settings)
    if re.match(rb"\s*<(\?xml|!|(\w+:)?gpx|html|kml)", head := source.head(), re.IGNORECASE):
        if not re.search(rb"<(\w+:)?gpx\b", head):
            raise UnusableInputError(
                f"{source.name} is XML or HTML, but not GPX; export CSV or GPX"
            )
        return GpxSheet(source)
    return DelimitedSheet(source, settings, notify)


def open_sheets(path: Path, settings: FileSettings, notify: Callable[[str], None]) -> list[Sheet]:
    """A file's table, or all those in a folder and the folders below it."""
    if not path.is_dir():
        return [open_sheet(open_source(path, settings), settings, notify)]
    sheets, passed = [], []
    for file in sorted(path.rglob("*")):
        inside = file.relative_to(path)
        if file.is_dir() or any(part.startswith((".", "__MACOSX")) for part in inside.parts):
            continue
        if _TABLE_NAME.fullmatch(file.name) and file.is_file() and file.stat().st_size:
            sheets.append(open_sheet(open_source(file, settings), settings, notify))
        else:
            passed.append(str(inside))
    if not sheets:
        raise UnusableInputError(f"{path} holds no CSV, Parquet, GPX or JSON file")
    if passed:
        notify(f"Passed over {len(passed):,} empty or other files in {path}: {listed(passed)}.")
    kinds = {sheet.layout.holds_fixes: sheet.source.name for sheet in sheets}
    if len(kinds) > 1:
        raise UnusableInputError(
            f"{kinds[True]} holds GPS fixes, but {kinds[False]} holds trips; move one of them away"
        )
    return sheets
