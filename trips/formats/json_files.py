"""JSON Lines, JSON arrays and GeoJSON, as records and as tables."""

import codecs
import json
import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

from ...schemas.errors import UnusableInputError
from ...schemas.mapping.json_lines import mapped_records
from ..headers.layout import find_layout
from . import limits
from .cells import Row, Sheet, batches_of
from .source import Source

_BETWEEN_ITEMS = re.compile(r"[\s,]*")
_MAX_KEYS = 1000
# Numbers stay as typed, so that a long id keeps its digits.
_AS_TEXT = json.JSONDecoder(
    parse_int=str,
    parse_float=lambda text: text.removesuffix(".0"),
    parse_constant=str,
    strict=False,
)


def is_json(source: Source) -> bool:
    opening = rb'\A\s*\[\s*[{\]]|\A\s*\{\s*"|^\{ ?"\w+" ?:'
    return source.suffix in (".json", ".jsonl", ".ndjson", ".geojson") or bool(
        re.search(opening, source.head(), re.MULTILINE)
    )


def array_opening(source: Source) -> str | None:
    """The text up to the `[` of the file's first array of objects. None for JSON Lines."""
    head = source.head().decode(errors="surrogateescape")
    if re.match(r"\s*(\[.*\]|\{.*\})\s*\n\s*\{", head):
        return None
    wrapped = source.suffix not in (".jsonl", ".ndjson") and not re.search(r"\}\s*\n\{", head)
    found = re.match(r"\s*\[(?=\s*[{\]])", head) or (
        wrapped and re.match(r'\s*\{.*?":\s*\[(?=\s*\{)', head, re.DOTALL)
    )
    return found[0] if found else None


def json_records(source: Source) -> Iterator[tuple[int, bytes]]:
    """Each line that is not blank, or each item of the array, with its line number."""
    opening = array_opening(source)
    records = _array_items(source, opening) if opening else _lines(source)
    return mapped_records(records, source.settings, source.settings)


def _lines(source: Source) -> Iterator[tuple[int, bytes]]:
    lines = chain.from_iterable(map(bytes.splitlines, source.blocks(is_json=True)))
    for number, line in enumerate(lines, 1):
        if record := line.removeprefix(codecs.BOM_UTF8).strip():
            yield number, record


def text_fields(record: bytes) -> dict[str, Any] | None:
    """A JSON object with its numbers as text, or None if the record is anything else."""
    try:
        fields = _AS_TEXT.decode(record.decode(errors="replace"))
    except (ValueError, RecursionError):
        return None
    return fields if isinstance(fields, dict) else None


def json_sheet(source: Source) -> Sheet:
    """Objects as rows, whose nested keys are headers such as `start.latitude`."""
    keys: dict[str, object] = {}
    bad = 0
    for count, (_, _, fields) in enumerate(_flat_objects(source), 1):
        if fields is None:
            limits.check_bad_rows(source.name, bad := bad + 1, count, "they are no JSON objects")
        elif len(keys) < _MAX_KEYS:
            keys |= fields
    if not keys:
        raise UnusableInputError(
            f"{source.name} is neither a JSON array of objects nor one object a line; "
            "remove any text around the data"
        )
    layout = find_layout(list(keys), source.settings.chosen_headers, source.name)

    def rows() -> Iterator[Row]:
        for line, record, fields in _flat_objects(source):
            if fields is None:
                yield Row(line, record, fault="the row is no JSON object; mend it")
                continue
            cells = [""] * len(layout.headers)
            for name, at in layout.index.items():
                cells[at] = _cell(name, fields.get(layout.headers[at]))
            yield Row(line, record, cells)

    return Sheet(source, layout, lambda: batches_of(rows(), layout))


def _cell(name: str, value: object) -> str:
    if isinstance(value, str):
        return value if name.endswith("_id") else value.strip()
    if isinstance(value, bool) and name in ("fix", "ignition"):
        return str(value)
    # The replacement character marks a cell as unreadable, whatever its column.
    return "" if value is None else "\ufffd"


def _flat_objects(source: Source) -> Iterator[tuple[int, bytes, dict[str, Any] | None]]:
    for line, record in json_records(source):
        fields = text_fields(record)
        for row in _feature_rows(fields) if fields else [fields]:
            yield line, record, row and dict(_flattened(row, "", source.name, 1))


def _feature_rows(fields: dict[str, Any]) -> list[dict[str, Any]]:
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
    fields: dict[str, Any], prefix: str, file_name: str, depth: int
) -> Iterator[tuple[str, object]]:
    limits.check_nesting(file_name, depth)
    for key, value in fields.items():
        match value:
            case {"type": "Point", "coordinates": [lon, lat, *_]}:
                yield from ((f"{prefix}{key}.lat", lat), (f"{prefix}{key}.lon", lon))
            case dict():
                yield from _flattened(value, f"{prefix}{key}.", file_name, depth + 1)
            case _:
                yield prefix + key, value


def _array_items(source: Source, opening: str) -> Iterator[tuple[int, bytes]]:
    # Streaming parsers refuse the NaN that Python writes, and know no line numbers.
    pieces = codecs.iterdecode(source.chunks(is_json=True), "utf-8", "surrogateescape")
    text, at, line, counted, item = next(pieces), len(opening), 1, 0, ""
    while True:
        at = between.end() if (between := _BETWEEN_ITEMS.match(text, at)) else at
        line, counted = line + text.count("\n", counted, at), at
        if text.startswith("]", at):
            rest = text[at + 1 :] + next(pieces, "")
            # A second array of the same objects, as of another vehicle, must not go unread.
            if re.search(r"\[\s*" + r"\s*".join(map(re.escape, item.split(":")[0].split())), rest):
                raise UnusableInputError(f"{source.name} holds several arrays of rows; join them")
            if bool(rest.strip()) == ("{" in opening):
                return
            break
        try:
            _, end = _AS_TEXT.raw_decode(text, at)
        except RecursionError:
            limits.check_nesting(source.name, limits.MAX_NESTING + 1)
        except ValueError:
            if not (more := next(pieces, "")):
                break
            limits.check_line(f"{source.name}, if not broken at line {line},", len(text) - at)
            text, at, counted = text[at:] + more, 0, 0
        else:
            item, at = text[at:end], end
            yield line, item.encode(errors="surrogateescape")
    raise UnusableInputError(
        f"{source.name}: the JSON array is broken or cut short at line {line}; export it again"
    )
