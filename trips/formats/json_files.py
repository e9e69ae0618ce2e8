"""JSON Lines and JSON arrays, as records and as tables."""

import codecs
import json
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow as pa

from tripcast.schemas.errors import UnusableInputError
from tripcast.trips.formats.cells import BATCH_ROWS, BrokenRow, Cells
from tripcast.trips.formats.source import LONGEST_LINE_BYTES, Source
from tripcast.trips.headers import find_layout
from tripcast.trips.settings import FileSettings

_BETWEEN_ITEMS = re.compile(r"[\s,]*")
_MOST_KEYS = 1000
_TRACCAR_KEYS = {"deviceId", "startTime", "endTime", "startLat", "startLon", "endLat", "endLon"}
# Numbers stay as typed, so that a long id keeps its digits.
_AS_TEXT = json.JSONDecoder(
    parse_int=str,
    parse_float=lambda text: text.removesuffix(".0"),
    parse_constant=str,
    strict=False,
)


def is_json(source: Source) -> bool:
    opening = rb'\A\s*\[\s*[{\]]|\A\s*\{\s*"|^\{ ?"\w+" ?:'
    return source.suffix in (".json", ".jsonl", ".ndjson") or bool(
        re.search(opening, source.head(), re.MULTILINE)
    )


def is_array(source: Source) -> bool:
    """False for JSON Lines, even if the first line happens to be an array."""
    head = source.head()
    return bool(re.match(rb"\s*\[\s*[{\]]", head)) and not re.match(rb"\s*\[.*\]\s*\n\s*\{", head)


def json_records(source: Source) -> Iterator[tuple[int, bytes]]:
    """Each line that is not blank, or each item of the array, with its line number."""
    if is_array(source):
        yield from _array_items(source)
        return
    number = 0
    for block in source.blocks():
        for line in block.splitlines():
            number += 1
            if record := line.removeprefix(codecs.BOM_UTF8).strip():
                yield number, record


def text_fields(record: bytes) -> dict[str, object] | None:
    """A JSON object with its numbers as text, or None if the record is anything else."""
    try:
        fields = _AS_TEXT.decode(record.decode(errors="replace"))
    except (ValueError, RecursionError):
        return None
    return fields if isinstance(fields, dict) else None


class JsonSheet:
    """Objects as rows, such as Traccar's trips report."""

    def __init__(self, source: Source, settings: FileSettings) -> None:
        self.source = source
        keys: dict[str, object] = {}
        for _, record in json_records(source):
            if len(keys) < _MOST_KEYS:
                keys |= dict.fromkeys(text_fields(record) or ())
        if not keys:
            raise UnusableInputError(
                f"{source.name} is neither a JSON array of objects nor one object a line; "
                "remove any text around the data"
            )
        self.layout = find_layout(list(keys), settings.chosen_headers, source.name)
        if keys.keys() >= _TRACCAR_KEYS:
            # Traccar gives metres, and writes +00:00 wherever the vehicle is.
            units = self.layout.units | dict.fromkeys(("start_time", "end_time"), "utc")
            units["distance_m"] = units.get("distance_m") or "m"
            self.layout = replace(self.layout, units=units)

    def batches(self) -> Iterator[Cells]:
        keys = {name: self.layout.headers[at] for name, at in self.layout.index.items()}
        records = json_records(self.source)
        while some := list(islice(records, BATCH_ROWS // 8)):
            columns: dict[str, list[bytes]] = {name: [] for name in keys}
            texts, lines, broken = [], [], []
            for line, record in some:
                fields = text_fields(record)
                if fields is None:
                    broken.append(BrokenRow(line, record, "the row is no JSON object; mend it"))
                    continue
                cells = {name: _cell(name, fields.get(key)) for name, key in keys.items()}
                for name, cell in cells.items():
                    columns[name].append(cell.encode(errors="replace"))
                texts.append(record)
                lines.append(line)
            arrays = {name: pa.array(column, pa.string()) for name, column in columns.items()}
            yield Cells(arrays, np.array(lines, np.int64), texts.__getitem__, broken)


def _cell(name: str, value: object) -> str:
    if isinstance(value, str):
        return value if name.endswith("_id") else value.strip()
    if isinstance(value, bool) and name == "fix":
        return str(value)
    # The replacement character marks a cell as unreadable, whatever its column.
    return "" if value is None else "\ufffd"


def _array_items(source: Source) -> Iterator[tuple[int, bytes]]:
    pieces = codecs.iterdecode(source.chunks(), "utf-8", "surrogateescape")
    text = next(pieces)
    at = text.index("[") + 1
    line, counted = 1, 0
    while True:
        between = _BETWEEN_ITEMS.match(text, at)
        at = between.end() if between else at
        line, counted = line + text.count("\n", counted, at), at
        if text.startswith("]", at):
            if not text[at + 1 :].strip() and not any(piece.strip() for piece in pieces):
                return
            break
        try:
            _, end = _AS_TEXT.raw_decode(text, at)
        except (ValueError, RecursionError):
            more = next(pieces, "") if len(text) - at <= LONGEST_LINE_BYTES else ""
            if not more:
                break
            text, at, counted = text[at:] + more, 0, 0
        else:
            yield line, text[at:end].encode(errors="surrogateescape")
            at = end
    raise UnusableInputError(
        f"{source.name}: the JSON array is broken or cut short at line {line}; export it again"
    )
