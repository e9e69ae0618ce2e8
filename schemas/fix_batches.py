"""Validate many fixes at once, a field at a time, straight into rows.

This only vouches for fixes. `EventValidator` has the last word on any that it leaves in doubt.
"""

import operator
import sys
from collections.abc import Callable, Sequence
from functools import partial
from itertools import repeat
from types import NoneType
from typing import Any, NamedTuple

import numpy as np

from ..jit.rows import Flags, Floats, Rows
from .dead_letters import RefusedError
from .fix_rows import IGNITION, FixRow
from .validation import LARGEST_MEASURE, EventValidator, ignition_in, is_private, number_in

# Each set holds no two types whose values compare equal yet read differently, as 1 and 1.0 do.
_IDS = {str, int, NoneType}
_TIMES = {str, int, float}
_IGNITIONS = {str, int, bool, NoneType}
_NUMBERS = {float, int, NoneType}
# Stands for a value that is refused, or of another type than these.
_DOUBTFUL: Any = object()
_NEVER = sys.maxsize


class FixBatch(NamedTuple):
    """An entry of each for every record. It means nothing unless that record `is_valid`."""

    is_valid: Flags
    vehicle_ids: list[str]
    trip_ids: list[str | None]
    rows: Rows[FixRow]


def validate_fixes(
    validator: EventValidator,
    keys: Sequence[bytes | None],
    records: Sequence[dict[str, Any]],
    received_us: Sequence[int],
) -> FixBatch:
    def column(name: str) -> list[Any]:
        return list(map(dict.get, records, repeat(name)))

    def flags(test: Callable[[Any, Any], Any], one: Sequence[Any], other: Sequence[Any]) -> Flags:
        return np.fromiter(map(test, one, other), np.bool_, len(records))

    rows = FixRow.zeros(len(records))
    vehicle_ids = _read(column("vehicle_id"), _IDS, partial(validator.id, "vehicle_id"), None)
    trip_ids = _read(column("trip_id"), _IDS, partial(validator.id, "trip_id"), _DOUBTFUL)
    due_keys = _read(vehicle_ids, {str}, str.encode, _DOUBTFUL)
    is_valid = flags(operator.eq, keys, due_keys)
    is_valid &= flags(operator.is_not, trip_ids, [_DOUBTFUL] * len(records))

    times = _read(column("time"), _TIMES, lambda each: validator.time(each, _NEVER), (_NEVER, 0))
    rows["time_us"][:], rows["offset_s"][:] = zip(*times, strict=True)
    is_valid &= rows["time_us"] - validator.max_future_us <= np.array(received_us)

    lat, lon = rows["lat"][:], rows["lon"][:] = _numbers(column("lat")), _numbers(column("lon"))
    is_valid &= (np.abs(lat) <= 90) & (np.abs(lon) <= 180) & ((lat != 0) | (lon != 0))

    for name in ("speed_kmh", "accuracy_m", "odometer_m"):
        found = _numbers(column(name))
        rows[name][:] = np.where((found >= 0) & (found < LARGEST_MEASURE), found, np.nan)
    ignitions = column("ignition")
    rows["ignition"][:] = _read(ignitions, _IGNITIONS, lambda it: IGNITION[ignition_in(it)], -1)
    rows["trip"][:] = -1
    if any(marks := column("private")):  # A row cannot say so.
        is_valid &= ~np.array(_read(marks, _IGNITIONS, is_private, True))
    return FixBatch(is_valid, vehicle_ids, trip_ids, rows)


def _read(cells: list[Any], types: set[type], read: Callable[[Any], Any], doubt: Any) -> list[Any]:
    """Each distinct value is read once, since a fleet's fixes share their ids and many times."""
    if not set(map(type, cells)) <= types:
        cells = [cell if type(cell) in types else _DOUBTFUL for cell in cells]
    readings = {_DOUBTFUL: doubt}
    for cell in set(cells) - {_DOUBTFUL}:
        try:
            readings[cell] = read(cell)
        except RefusedError:
            readings[cell] = doubt
    return list(map(readings.__getitem__, cells))


def _numbers(cells: list[Any]) -> Floats:
    """NaN where there is none."""
    if not set(map(type, cells)) <= _NUMBERS:
        cells = list(map(number_in, cells))
    return np.array(cells, np.float64)
