"""JSON Lines, JSON arrays and GeoJSON, as records with their line numbers."""

import codecs
import json
import re
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from ...schemas.errors import UnusableInputError
from ...schemas.field_rules.paths import EACH, leaves
from ...schemas.mapping.event_types import EventTypes
from ...schemas.mapping.json_lines import mapped_records
from ..headers.vocabulary import meaning_of, plain
from ..settings import paths_in
from . import limits
from .cells import Sheet
from .records import Fields, Records, lists_of_rows, record_sheet, several_lists
from .source import FileSource

_BETWEEN_ITEMS = re.compile(r"[\s,]*")
_ARRAY_OF_OBJECTS = re.compile(r'":\s*\[(?=(\s*)\{)')
_POSITION_KEY = re.compile(r'(?i)"(lat|latitude|coordinates)"\s*:')
# Numbers stay as typed, so that a long id keeps its digits.
_AS_TEXT = json.JSONDecoder(
    parse_int=str,
    parse_float=lambda text: text.removesuffix(".0"),
    parse_constant=str,
    strict=False,
)


def is_json(source: FileSource) -> bool:
    opening = rb'\A\s*\[\s*[{\]]|\A\s*\{\s*"|^\{ ?"\w+" ?:'
    return source.suffix in (".json", ".jsonl", ".ndjson", ".geojson") or bool(
        re.search(opening, source.head(), re.MULTILINE)
    )


def array_opening(source: FileSource) -> str | None:
    """The text up to the `[` of the file's array of rows. None for JSON Lines."""
    head = source.head().decode(errors="surrogateescape")
    if re.match(r"\s*(\[.*\]|\{.*\})\s*\n\s*[{\[]", head):
        return None
    if found := re.match(r"\s*\[(?=\s*[{\]])", head):
        return found[0]
    is_lines = source.suffix in (".jsonl", ".ndjson") or re.search(r"\}\s*\n\{", head)
    if is_lines or not head.lstrip().startswith("{"):
        return None
    # It is the first array of objects, but for any that ends before the first position.
    first_position = _POSITION_KEY.search(head)
    first = found = _ARRAY_OF_OBJECTS.search(head)
    while found:
        try:
            _, end = _AS_TEXT.raw_decode(head, found.end() - 1)
        except (ValueError, RecursionError):
            end = len(head)
        if not first_position or end > first_position.start():
            return head[: found.end()]
        found = _ARRAY_OF_OBJECTS.search(head, end)
    return head[: first.end()] if first else None


def json_records(source: FileSource, *, as_events: bool = False) -> Iterator[tuple[int, bytes]]:
    """Each line that is not blank, or each item of the array, with its line number.

    They are rewritten with our fields if they are taken `as_events`, or told apart by a type.
    """
    opening = array_opening(source)
    records = _array_items(source, opening) if opening else _lines(source)
    settings = source.settings
    if not (as_events or EventTypes(settings, settings).are_given):
        return records
    rules = settings.model_copy(update={"field": (*settings.column, *settings.field)})
    return mapped_records(records, rules, settings)


def _lines(source: FileSource) -> Iterator[tuple[int, bytes]]:
    for number, line in source.lines(is_json=True):
        if record := line.removeprefix(codecs.BOM_UTF8).strip():
            yield number, record


def parsed(record: bytes) -> Any:
    """With its numbers as text. None if it is no JSON."""
    try:
        return _AS_TEXT.decode(record.decode(errors="replace"))
    except (ValueError, RecursionError):
        return None


def json_sheet(source: FileSource) -> Sheet:
    settings, opening = source.settings, array_opening(source) or ""
    if EventTypes(settings, settings).are_given:
        settings = settings.model_copy(update={"field": (), "column": ()})
    key = re.search(r'"([^"]*)":\s*\[$', opening)
    shared = _around_the_array(source, opening) if key else {}

    def records() -> Records:
        for line, text in json_records(source):
            found = parsed(text)
            for item in found if isinstance(found, list) and found else [found]:
                yield line, text, shared | item if isinstance(item, dict) else None

    return record_sheet(source, records, settings, key[1] if key else "")


def _around_the_array(source: FileSource, opening: str) -> Fields:
    """What all the items share: the values that a rule names, or that are their vehicle's id."""
    rest: list[str] = []
    items = _array_items(source, opening, rest.append)
    own = [meaning_of(path) for path, _ in leaves(parsed(next(items)[1]))]
    deque(items, 0)
    around = parsed(f"{opening}]{rest[0]}".encode(errors="replace"))
    if not any(EACH not in path and _is_vehicle_id(path) for path, _ in leaves(around)):
        # The rest may be too long to have been read whole, so only first items are parsed.
        for array in islice(_ARRAY_OF_OBJECTS.finditer(rest[0]), 20):
            with suppress(ValueError, RecursionError):
                if lists_of_rows([{"rest": [_AS_TEXT.raw_decode(rest[0], array.end(1))[0]]}]):
                    raise several_lists(source.name)
    named = paths_in(source.settings.column_rules)
    has_id = any(each and each.column == "vehicle_id" for each in own)
    return {
        path: value
        for path, value in leaves(around)
        if EACH not in path and (path in named or (_is_vehicle_id(path) and not has_id))
    }


def _is_vehicle_id(path: str) -> bool:
    """Beside an array, a vaguer word such as `device` may well name a make."""
    return plain(path) in ("vin", "imei") or meaning_of(plain(path)) == ("vehicle_id", 0, "")


def _array_items(
    source: FileSource, opening: str, take_rest: Callable[[str], object] = str
) -> Iterator[tuple[int, bytes]]:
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
                raise several_lists(source.name)
            if bool(rest.strip()) == ("{" in opening):
                take_rest(rest)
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
