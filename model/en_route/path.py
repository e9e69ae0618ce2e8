"""Where a trip has been so far: a bounded line of trusted fixes, and the distance along it."""

import math
import struct
from array import array
from bisect import bisect_left, bisect_right
from typing import Self

import numpy as np

from ...jit.rows import Floats

MAX_POINTS = 128
POINTS_PER_PAGE = 8
# The columns of `Path.points`: seconds since the start, metres east and north, metres travelled.
TIME, X, Y, TRAVELLED = range(4)
# Points are kept as 32-bit milliseconds and decimetres, which bounds a trip's time and reach.
LONGEST_MS = 2**31 - 1
_FARTHEST_M = 2e8
_UNITS = np.array([1000.0, 10.0, 10.0, 10.0])
_FIRST_SLOT_MS = 4000
# Shorter moves are not added up, or a standing vehicle's jitter would count as distance.
_LEAST_STEP_M = 30.0
_TOP_SPEED_M_S = 100.0
# A jump is believed once this many fixes in a row agree on it: an unlikely one, an impossible one.
_FIXES_TO_CONFIRM = 2, 5
_SUMMARY = struct.Struct("<5i13d")


class Path:
    """Keeps the first fix of each slot of time, and the latest. Slots double when it is full.

    Times are milliseconds since the trip's start, and positions metres on the trip's plane.
    """

    def __init__(self) -> None:
        self._cells = array("i")
        # The first point that was added or altered since `changed_pages` was called.
        self._first_changed = MAX_POINTS
        self._slot_ms, self.time_ms, self._doubted_ms, self._doubts = _FIRST_SLOT_MS, -1, -1, 0
        self.x = self.y = self.travelled_m = self._doubted_x = self._doubted_y = 0.0
        # Distance by the fixes alone is `_stepped_m` up to the anchor, and a straight line on.
        self._anchor_x = self._anchor_y = self._anchor_ms = self._stepped_m = self._speed_m_s = 0.0
        self._odometer_zero_m, self._odometer_gain_m = math.nan, 0.0
        self.longest_step_m = 0.0

    def __len__(self) -> int:
        return len(self._cells) // 4

    def add(self, time_ms: int, x: float, y: float, accuracy_m: float, odometer_m: float) -> bool:
        """Take in a fix, and say whether it is now the latest. NaN stands for not known."""
        if not abs(x) + abs(y) < _FARTHEST_M:
            return False
        if time_ms <= self.time_ms:
            if time_ms < self.time_ms:
                self._insert(time_ms, x, y)
            elif len(self._cells) == 4 and not time_ms and self._odometer_zero_m != odometer_m:
                self._read_odometer(odometer_m, 0.0)  # The start's own fix.
            return False
        if not self._cells:
            self._anchor_x, self._anchor_y, self._anchor_ms = x, y, time_ms
        else:
            step_m = math.hypot(x - self.x, y - self.y)
            if step_m <= _reach_m(time_ms - self.time_ms, self._speed_m_s):
                self.longest_step_m = max(self.longest_step_m, step_m)
            elif not self._is_confirmed(time_ms, x, y, step_m):
                return False
        self._advance(time_ms, x, y, accuracy_m, odometer_m)
        return True

    def points(self) -> Floats:
        """A row for each point, ending with the latest fix."""
        cells = self._cells
        if cells and cells[-4] != self.time_ms:
            cells = cells + _point(self.time_ms, self.x, self.y, self.travelled_m)
        return np.array(cells).reshape(-1, 4) / _UNITS

    def page_count(self) -> int:
        return -(-len(self) // POINTS_PER_PAGE)

    def changed_pages(self) -> range:
        first, self._first_changed = self._first_changed, MAX_POINTS
        return range(first // POINTS_PER_PAGE, self.page_count())

    def pack_page(self, page: int) -> bytes:
        cells = self._cells[4 * POINTS_PER_PAGE * page : 4 * POINTS_PER_PAGE * (page + 1)]
        return struct.pack(f"<{len(cells)}i", *cells)

    def pack_summary(self) -> bytes:
        return _SUMMARY.pack(self.page_count(), *(getattr(self, name) for name in _SUMMARISED))

    @staticmethod
    def pages_in(summary: bytes) -> int:
        return int(_SUMMARY.unpack(summary)[0])

    @classmethod
    def unpack(cls, summary: bytes, pages: bytes) -> Self:
        path = cls()
        vars(path).update(zip(_SUMMARISED, _SUMMARY.unpack(summary)[1:], strict=True))
        path._cells.extend(struct.unpack(f"<{len(pages) // 4}i", pages))
        return path

    def _is_confirmed(self, time_ms: int, x: float, y: float, step_m: float) -> bool:
        """Whether enough fixes now agree on a jump: a wild fix is followed by a return."""
        if time_ms <= self._doubted_ms:
            return False
        agrees = math.hypot(x - self._doubted_x, y - self._doubted_y) < 0.9 * step_m
        self._doubts = self._doubts + 1 if agrees else 1
        self._doubted_ms, self._doubted_x, self._doubted_y = time_ms, x, y
        is_impossible = step_m > _reach_m(time_ms - self.time_ms, _TOP_SPEED_M_S)
        if self._doubts < _FIXES_TO_CONFIRM[is_impossible]:
            return False
        if is_impossible:  # It was the earlier position that was wrong, so this is no distance.
            self._anchor_x, self._anchor_y, self._anchor_ms = x, y, time_ms
            if len(self) == 1:
                del self._cells[:]
        return True

    def _advance(
        self, time_ms: int, x: float, y: float, accuracy_m: float, odometer_m: float
    ) -> None:
        step_m = math.hypot(x - self._anchor_x, y - self._anchor_y)
        by_fixes_m = self._stepped_m + step_m
        if step_m >= _LEAST_STEP_M and not step_m < 3 * accuracy_m:
            self._speed_m_s = 1000 * step_m / (time_ms - self._anchor_ms)
            self._anchor_x, self._anchor_y, self._anchor_ms = x, y, time_ms
            self._stepped_m = by_fixes_m
        self._read_odometer(odometer_m, by_fixes_m)
        self.travelled_m = max(self.travelled_m, by_fixes_m + self._odometer_gain_m)
        self.time_ms, self.x, self.y, self._doubts = time_ms, x, y, 0
        if not self._cells or time_ms // self._slot_ms > self._cells[-4] // self._slot_ms:
            self._keep(len(self), _point(time_ms, x, y, self.travelled_m))

    def _read_odometer(self, odometer_m: float, by_fixes_m: float) -> None:
        """Follow it while it roughly agrees with the fixes: it may stick, reset or count miles."""
        if not math.isfinite(self._odometer_zero_m):
            self._odometer_zero_m = odometer_m - by_fixes_m if odometer_m >= 0 else math.nan
        elif 0.7 * by_fixes_m - 50 <= odometer_m - self._odometer_zero_m <= 2 * by_fixes_m + 500:
            self._odometer_gain_m = odometer_m - self._odometer_zero_m - by_fixes_m

    def _insert(self, time_ms: int, x: float, y: float) -> None:
        """Put a late fix in its place, unless its slot is taken or it lies off the way."""
        times, slot_start_ms = self._cells[::4], time_ms - time_ms % self._slot_ms
        row = bisect_left(times, slot_start_ms)
        if not row or row != bisect_right(times, slot_start_ms + self._slot_ms - 1):
            return
        (before_s, *before, travelled_m), (after_s, *after, next_m) = self.points()[row - 1 :][:2]
        to_m, on_m = math.dist(before, (x, y)), math.dist((x, y), after)
        span_ms, direct_m = 1000 * (after_s - before_s), math.dist(before, after)
        if to_m + on_m > _reach_m(span_ms, 1000 * direct_m / span_ms):
            return
        detour_m = float(to_m + on_m - (next_m - travelled_m))
        if detour_m >= _LEAST_STEP_M and not self._odometer_gain_m:
            self._stepped_m += detour_m
            self.travelled_m += detour_m
            for later in range(4 * row + TRAVELLED, len(self._cells), 4):
                self._cells[later] = min(self._cells[later] + round(10 * detour_m), LONGEST_MS)
            next_m += detour_m
        self._keep(row, _point(time_ms, x, y, min(travelled_m + to_m, next_m)))

    def _keep(self, row: int, point: "array[int]") -> None:
        self._cells[4 * row : 4 * row] = point
        self._first_changed = min(self._first_changed, row)
        while len(self) > MAX_POINTS:
            self._slot_ms, self._first_changed = 2 * self._slot_ms, 0
            rows = np.array(self._cells).reshape(-1, 4)
            _, firsts = np.unique(rows[:, TIME] // self._slot_ms, return_index=True)
            self._cells = array("i", rows[firsts].tobytes())


_SUMMARISED = (
    *("_slot_ms", "time_ms", "_doubted_ms", "_doubts", "x", "y", "travelled_m", "_doubted_x"),
    *("_doubted_y", "_anchor_x", "_anchor_y", "_anchor_ms", "_stepped_m", "_speed_m_s"),
    *("_odometer_zero_m", "_odometer_gain_m", "longest_step_m"),
)


def _reach_m(span_ms: float, speed_m_s: float) -> float:
    """How far a vehicle that had this speed can get, allowing for noise and for speeding up."""
    span_s = span_ms / 1000
    return 150 + span_s * min(2 * speed_m_s + 15 + 2 * span_s, _TOP_SPEED_M_S)


def _point(time_ms: int, x: float, y: float, travelled_m: float) -> "array[int]":
    travelled_dm = round(10 * min(travelled_m, _FARTHEST_M))
    return array("i", (time_ms, round(10 * x), round(10 * y), travelled_dm))
