"""Whose rows they are: a column says so, or else the name of the file or of a folder."""

from collections.abc import Callable
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from ..formats.cells import Cells, Sheet
from ..headers.layout import listed, meaning_of
from ..settings import FileSettings


def vehicle_ids(
    sheet: Sheet, cells: Cells, settings: FileSettings, notify: Callable[[str], None]
) -> pa.Array:
    if "vehicle_id" in cells.columns:
        return cells.columns["vehicle_id"]
    path, whose = sheet.source.path, settings.vehicle_from
    if (name := partition_value(path)) is None:
        name = sheet.source.stem if whose == "file" else path.absolute().parent.name
        unused = listed(sheet.layout.unused_headers)
        notify(
            f"With no vehicle column, each {whose}'s name is the vehicle id; see --vehicle-from"
            + (f", or --column vehicle_id=NAME for one of {unused}." if unused else ".")
        )
    return pa.repeat(name.encode(errors="backslashreplace").decode(), len(cells.lines))


def partition_value(path: Path) -> str | None:
    """The id in a folder's name such as `vehicle_id=a`, where a partitioned data set keeps it."""
    for key, is_pair, value in (part.partition("=") for part in reversed(path.parent.parts)):
        if is_pair and (meaning := meaning_of(key)) and meaning.column == "vehicle_id":
            return "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
    return None
