"""Put a log's fixes in order, with one fix for each instant of a vehicle."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from ...schemas.fix_rows import FIX, Fixes
from ..columns import Integers, distances_m
from ..sorting import Stretches

BY_VEHICLE, BY_TIME = ("vehicle", "time_us"), ("time_us", "vehicle")
_CLASH_M = 1000
_PACKED = pa.binary(FIX.itemsize)


class FixSorter:
    """Orders by two fields, and keeps one fix of a vehicle's instant whatever the rows' order."""

    def __init__(self, keys: tuple[str, str] = BY_VEHICLE, run_fixes: int = 0) -> None:
        self._keys, self._run_fixes = keys, run_fixes
        # How many fixes shared an instant with one that was kept, and how many of them lay far off.
        self.repeats = self.clashes = 0

    def sorted(self, batches: Iterable[Fixes]) -> Iterator[Fixes]:
        return (fixes for fixes, _ in self.sorted_with_places(batches))

    def sorted_with_places(self, batches: Iterable[Fixes]) -> Iterator[tuple[Fixes, Integers]]:
        """With each fix comes its place among all the fixes given, counted from 0."""
        for stretch in Stretches(self._keyed(batches), "key", self._run_fixes):
            fixes = np.frombuffer(stretch["fix"].buffers()[1], FIX, len(stretch))
            order = self._order(fixes)
            yield fixes.take(order), np.asarray(stretch["place"])[order]

    def _keyed(self, batches: Iterable[Fixes]) -> Iterator[pa.RecordBatch]:
        count = 0
        for fixes in map(np.ascontiguousarray, batches):
            key = fixes["time_us"].copy()
            if self._keys == BY_VEHICLE:
                # The time to within 4 s, which leaves room for the vehicle above it.
                key = (fixes["vehicle"].astype(np.int64) << 32) + (key >> 22)
            packed = pa.Array.from_buffers(
                _PACKED, len(key), [None, pa.py_buffer(fixes.view("u1"))]
            )
            places = np.arange(count, count := count + len(key))
            yield pa.record_batch({"key": key, "place": places, "fix": packed})

    def _order(self, fixes: Fixes) -> Integers:
        """The rows to keep, in order."""
        keys = [np.ascontiguousarray(fixes[key]) for key in reversed(self._keys)]
        order = np.lexsort(keys)
        repeats = np.zeros(len(fixes), bool)
        repeats[1:] = (np.diff(keys[0][order]) == 0) & (np.diff(keys[1][order]) == 0)
        if not repeats.any():
            return order
        rows = np.flatnonzero(repeats | np.roll(repeats, -1))
        tied = fixes.take(order[rows])
        values = (tied[name] for name in ("offset_s", "speed_kmh", "lon", "lat"))
        # Of otherwise equal fixes, the one that says that the ignition went off matters most.
        extras = tied["odometer_m"], tied["accuracy_m"], tied["trip"], tied["ignition"].view("u1")
        instants = np.cumsum(~repeats[rows])
        order[rows] = order[rows][np.lexsort((*extras, ~tied["lost"], *values, instants))]
        lat, lon, rows = fixes["lat"], fixes["lon"], np.flatnonzero(repeats)
        this, last = order[rows], order[rows - 1]
        apart_m = distances_m(lat[this], lon[this], lat[last], lon[last])
        self.repeats += len(rows)
        self.clashes += int(np.count_nonzero(apart_m > _CLASH_M))
        return order[~repeats]


def joined(pieces: list[Fixes]) -> Fixes:
    # As plain bytes, since numpy joins records one field at a time.
    raw = [piece.view(np.uint8) for piece in pieces]
    return np.concatenate([*raw, np.empty(0, np.uint8)]).view(FIX)
