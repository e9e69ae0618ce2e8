"""Read `--plans-file`: JSON records of plans, or a table with a row for each stop."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ..schemas.codecs.json import JsonCodec
from ..schemas.dead_letters import Reason, RefusedError, Rejection
from ..schemas.errors import UnusableInputError
from ..schemas.events import FileRecord, Kind, Plan
from ..schemas.field_rules.paths import FieldPath
from ..schemas.field_rules.rules import PLAN_PREFIX, STOP_NAMES, FieldRule, parse_rule
from ..schemas.plan_reading import PlanReader
from ..schemas.times import format_time
from .formats.cells import Cells, Sheet
from .formats.delimited import Delimited, split_line
from .formats.json_files import is_json, json_records
from .formats.opening import WORKBOOK_MAGIC, open_sources
from .formats.source import FileSource
from .headers.layout import TableLayout
from .headers.vocabulary import listed, meaning_of, plain
from .parsing.numbers import are_blank, matching, plain_text, read_numbers, read_position
from .parsing.times import TimeReader
from .settings import FileSettings

_NEEDED = "vehicle_id", "time", "stop_id", "lat", "lon"
_AMOUNTS = "radius_m", "service_s", "drive_s"
# The reader of times settles the order of day and month by the columns of this name too.
_PLANNED_TIME = "end_time"
_MAX_TITLE_LINES = 50

Fields = dict[str, Any]


def read_plan_records(
    path: Path, settings: FileSettings, notify: Callable[[str], None]
) -> list[FileRecord]:
    """What the file puts on `vehicle-plans`, in our field names. A faulty plan is among them.

    A file in which no plan is usable is refused.
    """
    # The type of an event is another file's affair.
    types: dict[str, tuple[()]] = dict.fromkeys(("start_type", "end_type", "position_type"), ())
    rules = [
        rule for rule in (*settings.column, *settings.field) if parse_rule(rule).name != "type"
    ]
    settings = settings.model_copy(update=types | {"field": tuple(rules), "column": ()})
    records: list[FileRecord] = []
    for source in open_sources(path, settings, cache(notify)):
        records += _json_plans(source) if is_json(source) else _table_plans(source)
    reader = PlanReader(_unmapped(settings))
    results = [_decoded(record, reader) for record in records[:1000]]
    if not any(isinstance(each, Plan) for each in results):
        faults = (
            f"line {record.line}: {each.message}"
            for record, each in zip(records, results, strict=False)
            if isinstance(each, Rejection)
        )
        raise UnusableInputError(f"{path} has no usable plan; {next(faults, 'it is empty')}")
    return records


def read_plans(
    path: Path, settings: FileSettings, notify: Callable[[str], None]
) -> dict[str, list[Plan]]:
    """Each vehicle's usable plans."""
    plans, reader, faults = defaultdict[str, list[Plan]](list), PlanReader(_unmapped(settings)), []
    for record in read_plan_records(path, settings, notify):
        if isinstance(plan := _decoded(record, reader), Plan):
            plans[plan.vehicle_id].append(plan)
        else:
            faults.append(f"line {record.line}: {plan.message}")
    if faults:
        notify(f"Skipped {len(faults):,} of the plans, as at {faults[0]}")
    return plans


def _unmapped(settings: FileSettings) -> FileSettings:
    return settings.model_copy(update={"field": ()})


def _decoded(record: FileRecord, reader: PlanReader) -> Plan | Rejection:
    try:
        fields = reader.codec.decode_exactly(record.value)
    except RefusedError as refused:
        return record.rejection or refused.rejection
    return record.rejection or reader.plan(record.key, fields, time.time_ns() // 1000)


def _record(fields: Fields, line: int) -> FileRecord:
    vehicle_id = fields.get("vehicle_id")
    key = str(vehicle_id).encode(errors="replace") if isinstance(vehicle_id, str | int) else None
    return FileRecord(Kind.PLAN, key, JsonCodec.encode(fields), line)


def _json_plans(source: FileSource) -> Iterator[FileRecord]:
    reader = PlanReader(source.settings)
    records: Iterable[tuple[int, bytes]] = json_records(source)
    with suppress(RefusedError):  # In a file of one plan, the only array is that of its stops.
        if "stops" in reader.our_fields(reader.codec.decode_exactly(head := source.head())):
            records = [(1, head)]
    for line, text in records:
        try:
            yield _record(reader.our_fields(reader.codec.decode_exactly(text)), line)
        except RefusedError as refused:
            yield FileRecord(None, None, text, line, rejection=refused.rejection)


def _table_plans(source: FileSource) -> Iterator[FileRecord]:
    """Rows with the same vehicle and time are one plan, in the order of the rows."""
    sheets = _sheets(source)
    times = TimeReader(sheets, source.settings, source.notify)
    plans: dict[tuple[str, object], tuple[int, list[Fields]]] = {}
    for sheet in sheets:
        for cells in sheet.read():
            for row in cells.broken:
                rejection = Rejection(Reason.BAD_ROW, row.fault)
                yield FileRecord(None, None, row.text, row.line, rejection=rejection)
            for line, stop in zip(cells.lines.tolist(), _rows(sheet, cells, times), strict=True):
                whose = stop.pop("vehicle_id", ""), stop.pop("time", None)
                # A row that names no stop is a plan with none, which clears the last.
                plans.setdefault(whose, (line, []))[1].extend([stop] if stop else [])
    for (vehicle_id, moment), (line, stops) in plans.items():
        yield _record({"vehicle_id": vehicle_id, "time": moment, "stops": stops}, line)


def _rows(sheet: Sheet, cells: Cells, times: TimeReader) -> Iterator[Fields]:
    """A cell that cannot be read stays text, for the plan's check to refuse by name."""
    columns = cells.columns
    lat, lon = read_position(columns, sheet.layout.units)
    read: dict[str, list[Any]] = {"lat": lat.tolist(), "lon": lon.tolist()}
    for name in columns.keys() & _AMOUNTS:
        read[name] = _amounts(columns[name], columns["lat"])
    for name in columns.keys() & {"time", _PLANNED_TIME}:
        us, offsets_s, _ = times.read(sheet, cells, name)
        pairs = zip(us.tolist(), offsets_s.tolist(), strict=True)
        read[name] = [format_time(*each) if 0 < each[0] < 2**57 else math.nan for each in pairs]
    for name, rules in sheet.layout.rules.items():
        if name in (*_AMOUNTS, "lat", "lon"):
            read[name] = [rules[0][1].convert(each) or each for each in read[name]]
    texts = {name: column.to_pylist() for name, column in columns.items()}
    blank = {name: are_blank(columns[name]) for name in read}
    for row in range(len(cells.lines)):
        fields = {name: texts[name][row] for name in ("vehicle_id", "stop_id") if texts[name][row]}
        for name, values in read.items():
            if not blank[name][row]:
                value = values[row] if values[row] == values[row] else texts[name][row]
                fields["planned_time" if name == _PLANNED_TIME else name] = value
        yield fields


def _amounts(column: pa.Array, lat: pa.Array) -> list[float]:
    """Whether 1,200 has thousands or decimals shows in how the same rows write a latitude."""
    mark = "." if "," in "".join(lat[:100].to_pylist()) else ","
    column, between = plain_text(column), f"[{mark} '’]"
    grouped = matching(column, rf"^[1-9]\d?\d?({between}\d{{3}})+([.,]\d*)?$")
    bare = pc.replace_substring_regex(column, between, "")
    return list(read_numbers(pc.if_else(grouped, bare, column)).tolist())


def _sheets(source: FileSource) -> list[Sheet]:
    sheets, complaints = [], []
    for page in _pages(source):
        try:
            sheets.append(_delimited(page))
        except UnusableInputError as error:
            complaints.append(error)
    if not sheets:
        raise next(iter(complaints), UnusableInputError(f"{source.name} is an empty workbook"))
    return sheets


def _pages(source: FileSource) -> list[FileSource]:
    """Each table of the file, as delimited text."""
    if source.magic.startswith(b"PAR1"):
        from .formats.parquet import parquet_page

        return [parquet_page(source)]
    if source.magic.startswith(WORKBOOK_MAGIC):
        from .formats.workbooks import workbook_pages

        return list(workbook_pages(source))
    return [source]


def _delimited(source: FileSource) -> Sheet:
    """The table under the line that names most of the columns."""
    lines = b"".join(islice(source.blocks(), 1)).splitlines()[:_MAX_TITLE_LINES]
    readings = [
        ([cell.strip() for cell in split_line(line[:65_536], separator) or ()], separator, number)
        for number, line in enumerate(lines or [b""], 1)
        for separator in ",;\t|"
    ]
    headers, separator, number = max(
        readings, key=lambda each: len(_columns(each[0], source).index)
    )
    layout = _layout(headers, source)
    return Sheet(source, layout, Delimited(source, layout, separator, number).batches)


def _layout(headers: list[str], source: FileSource) -> TableLayout:
    layout = _columns(headers, source)
    if missing := [name for name in _NEEDED if name not in layout.index]:
        raise UnusableInputError(
            f"{source.name} has no column for a plan's {', '.join(missing)} (found "
            f"{listed(headers, 30)}); name one as in --column plan.{missing[0]}=HEADER"
        )
    return layout


def _columns(headers: list[str], source: FileSource) -> TableLayout:
    """By the user's `plan.` rules, our own names, the other rules, and then the vocabulary."""
    layout, names = TableLayout(True, headers, {}, {}), list(map(plain, headers))
    rules = [rule for rule in map(parse_rule, source.settings.field) if rule.kind is None]
    for name in ("vehicle_id", "time", *STOP_NAMES):
        column = _PLANNED_TIME if name == "planned_time" else name
        own = [rule for rule in rules if rule.name == PLAN_PREFIX + name]
        others = [FieldRule(name, FieldPath(name)), *(rule for rule in rules if rule.name == name)]
        for rule in own or others:
            if rule.path and plain(rule.path.text) in names:
                layout.index[column] = names.index(plain(rule.path.text))
                layout.rules[column] = [(column, rule)]
                break
        else:
            meanings = [(each, at) for at, each in enumerate(map(meaning_of, headers)) if each]
            if not own and (found := [pair for pair in meanings if pair[0].column == name]):
                meaning, layout.index[column] = min(found)
                layout.units[column] = meaning.unit
    return layout
