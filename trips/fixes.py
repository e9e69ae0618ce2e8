"""GPS fixes as packed records: what a log is read into, and what trips are cut from."""

import numpy as np
from numpy.typing import NDArray

from ..jit.rows import Int8, Int32, Row, Single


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
