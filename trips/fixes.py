"""GPS fixes as packed records: what a log is read into, and what trips are cut from."""

import numpy as np
from numpy.typing import NDArray

# Every float is NaN where it is unknown.
FIX = np.dtype(
    [
        ("time_us", "i8"),
        ("lat", "f8"),
        ("lon", "f8"),
        ("odometer_m", "f8"),
        ("speed_kmh", "f4"),
        ("accuracy_m", "f4"),
        ("offset_s", "i4"),
        # The numbers that the log's reader gave to the two ids. With no trip id, `trip` is -1.
        ("vehicle", "i4"),
        ("trip", "i4"),
        # 1 for on, 0 for off and -1 for unknown.
        ("ignition", "i1"),
        # The receiver lost its fix here, or just before.
        ("lost", "?"),
    ],
    align=True,
)
Fixes = NDArray[np.void]
