"""In `cut` mode, take many fixes from the lane at once, and gather each vehicle's into runs."""

from bisect import bisect_left
from itertools import accumulate, islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from ...jit.rows import Integers
from ...schemas.dead_letters import Rejection
from ...schemas.events import Fix, FixRun, Kind
from ...schemas.fix_batches import FixBatch
from ...schemas.fix_rows import FIX
from ...schemas.mapping.fields import CARRIED
from .inbox import Lane, Record
from .reading import RecordReader

# What is taken is applied whole. Each vehicle may load its model, and each byte may be quoted in a
# dead letter.
_MOST_VEHICLES = 200
_MOST_BYTES = 2**20


class Taken(NamedTuple):
    """What came of `count` records. A fix that has baggage or no position goes by itself."""

    count: int  # type: ignore[assignment]
    refused: list[tuple[Rejection, Record]]
    # A vehicle's are together, in the order they came.
    runs: list[tuple[FixRun | Fix, list[Record]]]


def take_runs(reader: RecordReader, lane: Lane, most: int) -> Taken:
    count, read, records = reader.take_fields(lane, _within_limits(lane, most))
    if not records:
        return Taken(count, [], [])
    keys = [record.key for record in records]
    # With no fields, a record is left in doubt.
    fields = [
        {} if isinstance(each, Rejection) or record.trace or (record.fields and CARRIED in each)
        else each
        for each, record in zip(read, records, strict=True)
    ]  # fmt: skip
    batch = reader.decoder.validate_fixes(keys, fields, [each.received_us for each in records])

    refused, singles = list[tuple[Rejection, Record]](), dict[int, Fix]()
    for at in np.flatnonzero(~batch.is_valid).tolist():
        found: Any = read[at]
        if not isinstance(found, Rejection):
            found = reader.read(Kind.POSITION, records[at])
        if isinstance(found, Rejection):
            refused.append((found, records[at]))
        else:
            singles[at] = found
    return Taken(count, refused, _gather(batch, singles, _numbered(keys), records))


def _within_limits(lane: Lane, most: int) -> int:
    first = list(islice(lane.records, most))
    keys = [record.key for record in first]
    if len(vehicles := list(dict.fromkeys(keys))) > _MOST_VEHICLES:
        del first[keys.index(vehicles[_MOST_VEHICLES]) :]
    sizes = list(accumulate([len(record.value or b"") for record in first]))
    return min(len(first), bisect_left(sizes, _MOST_BYTES) + 1)


def _gather(
    batch: FixBatch, singles: dict[int, Fix], vehicles: Integers, records: list[Record]
) -> list[tuple[FixRun | Fix, list[Record]]]:
    order = np.argsort(vehicles, kind="stable")
    is_valid, trips = batch.is_valid[order], _numbered(batch.trip_ids)[order]
    goes_on = is_valid[1:] & is_valid[:-1] & (np.diff(vehicles[order]) == 0) & (np.diff(trips) == 0)
    packed, indexes = batch.rows.take(order).tobytes(), order.tolist()
    records = [records[at] for at in indexes]

    runs: list[tuple[FixRun | Fix, list[Record]]] = []
    for first, stop in pairwise([0, *(np.flatnonzero(~goes_on) + 1).tolist(), len(order)]):
        at = indexes[first]
        if is_valid[first]:
            rows = packed[first * FIX.itemsize : stop * FIX.itemsize]
            run = FixRun(batch.vehicle_ids[at], batch.trip_ids[at], rows)
            runs.append((run, records[first:stop]))
        elif at in singles:
            runs.append((singles[at], records[first:stop]))
    return runs


def _numbered(values: list[Any]) -> Integers:
    """Equal values get equal numbers, in the order of their first appearance."""
    numbers = {value: number for number, value in enumerate(dict.fromkeys(values))}
    return np.fromiter(map(numbers.__getitem__, values), np.int64, len(values))
