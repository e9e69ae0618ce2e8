"""Output events as Arrow tables, whose columns follow from the events' types."""

from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from types import NoneType
from typing import Any, Literal, get_args, get_origin, get_type_hints, is_typeddict

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.dead_letters import DeadLetter
from ...schemas.outputs import Prediction, Regret
from ...schemas.stops import StopEvent
from ...schemas.updates import Update
from ...trips.writing import write_batches
from ..engine.batch import Output

_EVENT_TYPES = {
    Output.PREDICTIONS: Prediction,
    Output.REGRET: Regret,
    Output.DEAD_LETTERS: DeadLetter,
    Output.UPDATES: Update,
    Output.STOPS: StopEvent,
}
_PLAIN_TYPES = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: pa.string()}
_INSTANT = pa.timestamp("us", "UTC")
_BATCH_EVENTS = 16_384


def event_batch(output: Output, values: Iterable[bytes]) -> pa.RecordBatch:
    """One row for each JSON event. The columns are the same for any events, or for none.

    Times become instants in UTC, beside `utc_offset_s`. An object such as `step` becomes columns
    such as `step_total`, and the first of the `destinations` is repeated as `pick_lat` and so on.
    """
    events = list(map(orjson.loads, values))
    hints = get_type_hints(_EVENT_TYPES[output])
    hints.pop("carried", None)
    written = pa.array(events, _struct(hints, pa.string()))
    rows = written.cast(_struct(hints, _INSTANT))
    columns: dict[str, pa.Array] = {}
    for name in hints:
        if name == "destinations":
            picks = pc.list_slice(rows.field(name), 0, 1, return_fixed_size_list=True)
            columns |= _flattened("pick", pc.list_element(picks, 0))
        columns |= _flattened(name, rows.field(name))
        if name == "time":
            columns["utc_offset_s"] = _offsets_s(written.field(name), rows.field(name))
    if output is not Output.DEAD_LETTERS:
        # The carried fields are the user's own, so no type can be known for them.
        carried = (each.get("carried") for each in events)
        columns["carried"] = pa.array([orjson.dumps(c) if c else None for c in carried], "string")
    return pa.record_batch(columns)


def table_of(row_type: type, rows: Iterable[object]) -> pa.Table:
    """Typed dictionaries as a table, which has their columns even if it has no rows."""
    return pa.Table.from_struct_array(pa.array(rows, _arrow_type(row_type, _INSTANT)))


def write_parquet(output: Output, json_lines: Path, path: Path) -> None:
    """Copy a file of events, in bounded memory."""

    def batches() -> Iterator[pa.RecordBatch]:
        with json_lines.open("rb") as file:
            yield event_batch(output, islice(file, _BATCH_EVENTS))
            while lines := list(islice(file, _BATCH_EVENTS)):
                yield event_batch(output, lines)

    write_batches(path, batches())


def _struct(hints: dict[str, Any], time_type: pa.DataType) -> pa.DataType:
    return pa.struct(
        (name, time_type if name.split("_")[-1] == "time" else _arrow_type(hint, time_type))
        for name, hint in hints.items()
    )


def _arrow_type(hint: Any, time_type: pa.DataType) -> pa.DataType:
    if is_typeddict(hint):
        return _struct(get_type_hints(hint), time_type)
    if get_origin(hint) is Literal:
        return pa.string()
    if inner := [each for each in get_args(hint) if each is not NoneType]:
        element = _arrow_type(inner[0], time_type)
        return pa.list_(element) if get_origin(hint) is list else element
    return _PLAIN_TYPES[hint]


def _flattened(name: str, column: pa.Array) -> dict[str, pa.Array]:
    if not pa.types.is_struct(column.type):
        return {name: column}
    columns: dict[str, pa.Array] = {}
    for field, child in zip(column.type, column.flatten(), strict=True):
        columns |= _flattened(f"{name}_{field.name}", child)
    return columns


def _offsets_s(texts: pa.Array, instants: pa.Array) -> pa.Array:
    clocks = pc.utf8_slice_codeunits(texts, 0, 19).cast(pa.timestamp("s"))
    return pc.seconds_between(instants.cast(pa.timestamp("us")), clocks.cast(pa.timestamp("us")))
