"""GPS fixes as packed records: what a log is read into, and what trips are cut from."""

import struct
from collections.abc import Iterable
from typing import cast

import numpy as np
from numpy.typing import NDArray

from ..jit.rows import Int8, Int32, Row, Rows, Single
from .events import Fix, FixRun


class FixRow(Row):
    """One fix. Every float is NaN where it is unknown."""

    time_us: int
    lat: float
    lon: float
    odometer_m: float
    speed_kmh: Single
    accuracy_m: Single
    offset_s: Int32
    # The numbers that the log's reader gave to the two ids. With no trip id, `trip` is -1.
    vehicle: Int32
    trip: Int32
    ignition: Int8  # 1 for on, 0 for off and -1 for unknown.
    lost: bool  # The receiver lost its fix here, or just before.


FIX = FixRow.DTYPE
# An array of `FIX`, for code that works on whole columns.
Fixes = NDArray[np.void]

# `FixRow`, which struct writes several times faster than numpy does.
FIX_STRUCT = struct.Struct("=qdddffiiib?2x")
_IGNITION = {None: -1, False: 0, True: 1}
_IGNITION_OF = (False, True, None)


def rows_of(fixes: Iterable[Fix]) -> Rows[FixRow]:
    return rows_in(b"".join(map(packed, fixes)))


def run_of(fix: Fix) -> FixRun:
    return FixRun(fix.vehicle_id, fix.trip_id, packed(fix), fix.baggage)


def packed(fix: Fix) -> bytes:
    return FIX_STRUCT.pack(
        fix.time_us, fix.lat, fix.lon, fix.odometer_m, fix.speed_kmh, fix.accuracy_m,
        fix.utc_offset_s, 0, -1, _IGNITION[fix.ignition], fix.lat != fix.lat,
    )  # fmt: skip


def rows_in(data: bytes) -> Rows[FixRow]:
    """Live fixes are always read-only rows, so that kernels are compiled for one type of array."""
    return cast("Rows[FixRow]", np.frombuffer(data, FIX))


def fix_at(rows: Rows[FixRow], index: int, vehicle_id: str, trip_id: str | None) -> Fix:
    """The reverse of `rows_of`, for one row."""
    cells = FIX_STRUCT.unpack(rows[index : index + 1].tobytes())
    time_us, lat, lon, odometer_m, speed_kmh, accuracy_m, offset_s, _, _, ignition, _ = cells
    measures = speed_kmh, _IGNITION_OF[ignition], accuracy_m, odometer_m
    return Fix(vehicle_id, trip_id, time_us, offset_s, lat, lon, *measures)


def fixes_in(run: FixRun) -> list[Fix]:
    rows = rows_in(run.packed)
    fixes = [fix_at(rows, index, run.vehicle_id, run.trip_id) for index in range(len(rows))]
    for fix in fixes if run.baggage else ():
        fix.baggage = run.baggage
    return fixes
