"""Find the tables in a file, a folder or an archive, and tell each one's format by its content."""

import re
import shutil
import sys
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import IO
from zipfile import ZipFile

from ...schemas.errors import UnusableInputError
from ..headers.vocabulary import listed
from ..settings import FileSettings
from .cells import Sheet
from .delimited import NoHeaderError, delimited_sheet
from .json_files import is_json, json_sheet
from .limits import check_expansion
from .source import FileSource, explaining
from .tracks import gpx_sheet, nmea_sheet, plt_sheet

Notify = Callable[[str], None]
# A file's path within its folder or archive, its size, and how to open it.
_Member = tuple[Path, int, Callable[[], IO[bytes]]]

_WE_READ = "tripcast reads CSV, Excel, Parquet, JSON, GeoJSON, GPX, NMEA and PLT, also in a zip"
_TABLE_NAME = re.compile(
    r"(?is)(?!readme|licen[cs]e|~\$).*"
    r"\.(csv|tsv|txt|parquet|gpx|(geo|nd)?json|jsonl|nmea|plt|xls[xmb]?|ods)(\.(gz|bz2|xz|zst))?"
)
_LOOKS = {
    rb"%PDF": "a PDF document",
    rb"SQLite format": "an SQLite database",
    rb"(?s).{8}\.FIT": "a Garmin FIT file",
    rb"(?s)7z\xbc\xaf|Rar!|.{257}ustar": "a 7z, RAR or tar archive",
    rb"(?s)\s*<.{0,500}\bkml\b": "KML",
    rb"\s*<": "XML or HTML, but not GPX",
    rb'[^\n{"]+\s\{".*\}\s*\n': "a log with JSON at the end of each line, as OwnTracks records",
    rb"(?s).{0,1000}[\0-\x08]": "binary data",
}
_ZIP = b"PK\x03\x04"
WORKBOOK_MAGIC = _ZIP, b"\xd0\xcf\x11\xe0"


def open_sheets(path: Path, settings: FileSettings, notify: Notify) -> list[Sheet]:
    """Every table at this path. They all hold trips, or all hold fixes."""
    return sheets_in(open_sources(path, settings, notify))


def open_sources(path: Path, settings: FileSettings, notify: Notify) -> list[FileSource]:
    """The file itself, or those of a folder or a zip archive that may be tables."""
    with explaining(str(path)):
        if path.is_dir():
            files = filter(Path.is_file, path.rglob("*"))
            found = [(f.relative_to(path), f.stat().st_size, _opener(f)) for f in files]
            return _among(path, found, settings, notify)
        opener = _opener(path) if path.is_file() else _copy_of_pipe(path)
        source = FileSource(path, opener, settings, notify)
        if not source.magic.startswith(_ZIP):
            return [source]
        archive = ZipFile(stored := opener())
        unpacked = sum(each.file_size for each in archive.infolist())
        check_expansion(source.name, stored.seek(0, 2), unpacked)
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            return [source]
        entries = [each for each in archive.infolist() if not each.is_dir()]
        members = [(Path(e.filename), e.file_size, partial(archive.open, e)) for e in entries]
        try:
            return _among(path, members, settings, notify)
        except RuntimeError:
            raise UnusableInputError(
                f"{path} needs a password or a rare method; unpack it"
            ) from None


def sheets_in(sources: list[FileSource]) -> list[Sheet]:
    try:
        sheets = [each for source in sources for each in _sheets(source)]
    except ModuleNotFoundError as error:
        raise UnusableInputError(
            f"Excel and NMEA files need {error.name}; install tripcast with its extra: "
            "pip install 'tripcast[files]'"
        ) from None
    for sheet in sheets:
        for notice in sheet.layout.notices:
            sheet.source.notify(notice)
    kinds = {sheet.layout.holds_fixes: sheet.source.name for sheet in sheets}
    if len(kinds) > 1:
        raise UnusableInputError(
            f"{kinds[True]} holds GPS fixes, but {kinds[False]} holds trips; move one of them away"
        )
    return sheets


def _among(
    path: Path, members: Iterable[_Member], settings: FileSettings, notify: Notify
) -> list[FileSource]:
    sources, passed = [], []
    for inside, size, opener in sorted(members, key=lambda member: member[0]):
        if any(part.startswith((".", "__MACOSX")) for part in inside.parts):
            continue
        if size and _TABLE_NAME.fullmatch(inside.name):
            sources.append(FileSource(path / inside, opener, settings, notify))
        else:
            passed.append(str(inside))
    if not sources:
        raise UnusableInputError(f"{path} holds no file that is named as a table; {_WE_READ}")
    if passed:
        notify(f"Passed over {len(passed):,} empty or other files in {path}: {listed(passed, 12)}.")
    return sources


def _sheets(source: FileSource) -> list[Sheet]:
    if source.magic.startswith(WORKBOOK_MAGIC):
        from .workbooks import workbook_sheets

        return workbook_sheets(source)
    if source.magic.startswith(b"PAR1"):
        # Only Parquet files pay for loading its library.
        from .parquet import parquet_sheet

        return [parquet_sheet(source)]
    if not any(chunk.strip() for chunk in source.chunks(2**16, is_json=True)):
        raise UnusableInputError(f"{source.name} is empty; give a file of trips or GPS fixes")
    head = source.head()
    if re.match(rb"\s*<", head) and re.search(rb"<(\w+:)?gpx\b", head):
        return [gpx_sheet(source)]
    if re.search(rb"(?m)^\$[A-Z]{2}(RMC|GGA|GLL|GSV),", head):
        return [nmea_sheet(source)]
    if re.match(rb".*\nWGS 84\s+Altitude is in", head):
        return [plt_sheet(source)]
    try:
        sheet = json_sheet(source) if is_json(source) else delimited_sheet(source)
    except NoHeaderError:
        for pattern, what in _LOOKS.items():
            if re.match(pattern, source.magic):
                raise UnusableInputError(f"{source.name} seems to be {what}; {_WE_READ}") from None
        raise
    # Events have a time and a position too, and would pass for a log with very few fixes.
    events = len(re.findall(rb"\btrip_(start|end)\b", head))
    if sheet.layout.holds_fixes and events > head.count(b"\n") / 2:
        raise UnusableInputError(
            f"{source.name} holds trip events, not GPS fixes; "
            "give run, replay or evaluate one file of them, as JSON Lines"
        )
    return [sheet]


def _opener(path: Path) -> Callable[[], IO[bytes]]:
    return lambda: path.open("rb")


def _copy_of_pipe(path: Path) -> Callable[[], IO[bytes]]:
    """The copy lasts for as long as the function that opens it."""
    copy = NamedTemporaryFile(prefix="tripcast-")  # noqa: SIM115
    is_stdin = str(path) == "-"
    with open(sys.stdin.fileno() if is_stdin else path, "rb", closefd=not is_stdin) as pipe:
        shutil.copyfileobj(pipe, copy)
    copy.flush()
    return lambda: Path(copy.name).open("rb")
