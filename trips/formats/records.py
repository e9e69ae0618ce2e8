"""Nested records as a table, whose headers are paths such as `start.latitude` or `gps[].time`."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice, takewhile
from operator import eq
from typing import Any

from ...schemas.errors import UnusableInputError
from ...schemas.field_rules.paths import EACH, MISSING, FieldPath, leaves, shared_list, split
from ...schemas.field_rules.values import plain
from ...schemas.mapping.suggesting import list_of_fixes
from ..headers.layout import find_layout
from ..headers.vocabulary import meaning_of
from ..settings import CARRIED_PREFIX, FileSettings, paths_in
from . import limits
from .cells import SAMPLE_ROWS, CellRow, Sheet, batches_of
from .source import FileSource

Fields = dict[str, Any]
# Each with its line and its text. One that is no object has None for its fields.
Records = Iterator[tuple[int, bytes, Fields | None]]

_MAX_KEYS = 1000


def record_sheet(
    source: FileSource, records: Callable[[], Records], settings: FileSettings, array_key: str = ""
) -> Sheet:
    """One row a record, or else one for each item of the list that holds the positions.

    A path may begin with `array_key`, the name of the array whose items the records are.
    """
    rules = settings.column_rules
    within = rf"^(.*\.)?{re.escape(array_key)}(\[\])?\.(?=.)" if array_key else "^"
    paths = {
        text: (FieldPath(re.sub(within, "", text)), it) for text, it in paths_in(rules).items()
    }
    sample = list(islice((fields for *_, fields in records() if fields), SAMPLE_ROWS * 4))
    for fields in sample:
        _flattened(fields, (), source.name)
    carried = set(settings.carry)
    steps = shared_list(inner for text, (inner, _) in paths.items() if text not in carried)
    keyed = [text for text, path in paths_in(rules, "lat").items() if path.picks_by_key]

    def sheet_of(steps: tuple[str, ...]) -> Sheet:
        def flat_rows() -> Records:
            for line, text, fields in records():
                if fields is None:
                    yield line, text, None
                for item in split(fields, steps) if fields is not None else ():
                    chosen = dict(_found(paths, item)) if paths else {}
                    for row in _feature_rows(item) if chosen.keys() >= set(keyed[:1]) else ():
                        yield line, text, _flattened(row, steps, source.name) | chosen

        layout = find_layout(_headers(flat_rows(), source.name), sample, settings, source.name)

        def rows() -> Iterator[CellRow]:
            for line, text, row in flat_rows():
                if row is None:
                    yield CellRow(line, text, fault="the row is no JSON object; mend it")
                    continue
                cells = [""] * len(layout.headers)
                for name, at in layout.index.items():
                    cells[at] = _cell(name, row.get(layout.headers[at]))
                # An item is quoted without the rest of its list.
                yield CellRow(line, json.dumps(row, default=str).encode() if steps else text, cells)

        return Sheet(source, layout, lambda: batches_of(rows(), layout))

    try:
        return sheet_of(steps)
    except UnusableInputError:
        if len(inner := list_of_fixes(sample)) <= len(steps):
            raise
    # Of several lists with positions, such as a log and its alarms, the longest holds the fixes.
    lists = [FieldPath(name).through for name in lists_of_rows(sample)]
    inner = max((inner, *lists), key=lambda to: sum(1 for it in sample for _ in split(it, to)))
    sheet = sheet_of(inner)
    # The others are known to be the same vehicle's only in the object that has its id.
    at = sheet.layout.index.get("vehicle_id")
    owner = inner if at is None else FieldPath(sheet.layout.headers[at] + EACH).through
    shared = len(list(takewhile(bool, map(eq, owner, inner))))
    if any(to[:shared] != inner[:shared] for to in lists):
        raise several_lists(source.name)
    return sheet


def lists_of_rows(records: Iterable[Fields]) -> list[str]:
    """The paths, such as `gps[]`, of the lists whose items have a time and a position."""
    columns: dict[str, set[str]] = {}
    for path in dict.fromkeys(path for fields in records for path, _ in leaves(fields)):
        if EACH in path and (meaning := meaning_of(path.rpartition(".")[2])):
            name = path.rpartition(EACH)[0] + EACH
            columns.setdefault(name, set()).add(meaning.column.removeprefix("end_"))
    return [name for name, its in columns.items() if its >= {"time", "lat"}]


def several_lists(file_name: str) -> UnusableInputError:
    return UnusableInputError(
        f"{file_name} holds several arrays of rows; if it is keyed by vehicle id, save one file a "
        "vehicle, named after it, or else join them and give each row its vehicle_id"
    )


def _found(
    paths: Mapping[str, tuple[FieldPath, ...]], item: Fields
) -> Iterator[tuple[str, object]]:
    for text, spellings in paths.items():
        values = (value for path in spellings if (value := path.find(item)) is not MISSING)
        yield from ((text, value) for value in islice(values, 1))


def _headers(rows: Records, file_name: str) -> list[str]:
    keys: Fields = {}
    bad = 0
    for count, (*_, row) in enumerate(rows, 1):
        if row is None:
            limits.check_bad_rows(file_name, bad := bad + 1, count, "they are no JSON objects")
        elif len(keys) < _MAX_KEYS:
            keys |= row
    if not keys:
        raise UnusableInputError(
            f"{file_name} has no row: it is neither a JSON array of objects nor one object a line, "
            "or has nothing at the paths given; remove any text around the data"
        )
    return list(keys)


def _cell(name: str, value: object) -> str:
    if isinstance(value, str):
        return value if name.endswith("_id") else value.strip()
    if value is None:
        return ""
    if name.startswith(CARRIED_PREFIX):
        return json.dumps(value, default=str)
    if isinstance(value, dict | list) or (isinstance(value, bool) and name.endswith("_id")):
        # The replacement character marks a cell as unreadable, whatever its column.
        return "\ufffd"
    return str(plain(value))


def _feature_rows(fields: Fields) -> list[Fields]:
    """A GeoJSON point is a fix. A line is fixes if its points have times, and else a trip."""
    match fields:
        case {"geometry": {"coordinates": [str(lon), str(lat), *_]}, "properties": dict(own)}:
            return [own | {"lat": lat, "lon": lon}]
        case {"geometry": {"type": "LineString", "coordinates": [*line]}, "properties": dict(own)}:
            points = [{"type": "Point", "coordinates": each} for each in line or [None]]
            if isinstance(times := own.pop("coordTimes", None), list):
                return [own | {"time": t, "point": p} for t, p in zip(times, points, strict=False)]
            return [own | {"start": points[0], "end": points[-1]}]
    return [fields]


def _flattened(
    fields: Fields, steps: tuple[str, ...], file_name: str, prefix: str = "", depth: int = 1
) -> Fields:
    """Each value under its path. Only the list at `steps`, which holds one item, is entered."""
    limits.check_nesting(file_name, depth)
    flat: Fields = {}
    for key, value in fields.items():
        path, rest = prefix + key, steps[1:] if steps and steps[0] == key else ()
        if rest[:1] == (EACH,):
            path, value, rest = path + EACH, value[0], rest[1:]
        if not isinstance(value, dict):
            flat[path] = value
            continue
        match value:
            case {"type": "Point", "coordinates": [lon, lat, *_]}:
                flat |= {f"{path}.lat": lat, f"{path}.lon": lon}
            case _:
                flat |= _flattened(value, rest, file_name, f"{path}.", depth + 1)
    return flat
