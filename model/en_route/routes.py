"""One vehicle's memory of its latest routes: where each went, how fast, and how far by road."""

import math
import struct
from typing import NamedTuple, Self

import numpy as np

from ...jit.compiling import inner, kernel
from ...jit.rows import Floats, Record, Table, bytes_of
from ..geo import Point
from ..predictors.plane import Plane, length, to_globe
from .parts import Read, StoredInParts, unseal
from .path import TIME, TRAVELLED, X, Y

ROUTE_POINTS = 32
# Routes are forgotten a page at a time, so a vehicle keeps 192 to 207 of them.
_ROUTES_PER_PAGE, _PAGES = 16, 12
FULL = 65_535  # The whole of a route's time or distance.
_CLOSE_ENOUGH_M = 12.0

# A point is `start + unit * offset` on the unit sphere, and the last one fills the unused rows.
# `blur_m` is how far the real road may lie from the line. A trip known only by its length has
# no `points`, though its offsets still lead to its end.
ROUTE = np.dtype(
    (
        np.record,
        [
            ("start", "<f8", 3),
            *((name, "<f4") for name in ("unit", "duration_s", "distance_m", "blur_m")),
            ("local_start_s", "<i8"),
            ("points", "<i8"),
            ("offsets", "<i2", (ROUTE_POINTS, 3)),
            ("elapsed", "<u2", ROUTE_POINTS),
            ("travelled", "<u2", ROUTE_POINTS),
        ],
    )
)
_HEAD = struct.Struct("<q4d")
_HEAD_PART = b"r"
# The fleet's calibration counts as this much of a vehicle's own evidence, and old trips fade.
_FLEET_INFORMATION, _FADE = 10.0, 0.005


class Halting(NamedTuple):
    """For each trip, the standstills of a minute or more in which fixes went on coming.

    The defaults are a new vehicle's. VED's cars halt that often on their way.
    """

    at_end: float = 0.5
    on_the_way: float = 0.37


class Routes(StoredInParts):
    """`rows` holds them as `ROUTE` records, oldest first.

    Each new route is a part of its own, until a page of them is full and replaces them.
    `hit_bias` is what this vehicle adds to the log-odds of its updates' picks.
    `halting` is how it stands for a minute or more.
    """

    def __init__(self) -> None:
        super().__init__()
        self.rows: Table = np.zeros(0, ROUTE)
        self._learned, self.hit_bias, self._information = 0, 0.0, 0.0
        self.halting = Halting()

    @property
    def memory_bytes(self) -> int:
        return self.rows.nbytes + 100 * len(self._stored) + 700

    def add(self, route: Table) -> None:
        self._learned += 1
        kept = self._learned - self._pages().start * _ROUTES_PER_PAGE
        self.rows = _rows_of(bytes_of(self.rows[len(self.rows) + 1 - kept :]), bytes_of(route))
        self._changed.add(_HEAD_PART)

    def calibrate(self, claimed: float, came_true: float) -> None:
        """One Newton step on a trip's mean claim for its picks, and the share that were hits."""
        self._information += claimed * (1 - claimed) - _FADE * self._information
        step = (came_true - claimed) / (self._information + _FLEET_INFORMATION)
        self.hit_bias = min(max(self.hit_bias + step, -3.0), 3.0)
        self._changed.add(_HEAD_PART)

    def note_halts(self, trip: Halting) -> None:
        """Call before adding the trip's route."""
        rate = max(1 / (self._learned + 1.5), 0.05), max(1 / (self._learned + 4), 0.05)
        pairs = zip(self.halting, trip, rate, strict=True)
        self.halting = Halting(*(usual + share * (now - usual) for usual, now, share in pairs))
        self._changed.add(_HEAD_PART)

    def part_names(self) -> list[bytes]:
        if not self._learned:
            return []
        pages = self._pages()
        singles = range(pages.stop * _ROUTES_PER_PAGE, self._learned)
        return [_HEAD_PART, *(b"rp%d" % each for each in pages), *(b"rs%d" % n for n in singles)]

    @classmethod
    def load(cls, read: Read) -> Self:
        """Empty if it was never stored. `read` gives the named parts, or None for a missing one."""
        routes, (head,) = cls(), read([_HEAD_PART])
        if head is not None:
            # Format 1 lacks the last two fields.
            fields = _HEAD.unpack_from(unseal(head) + struct.pack("<2d", *Halting()))
            routes._learned, routes.hit_bias, routes._information = fields[:3]
            routes.halting = Halting(*fields[3:])
            names = routes.part_names()
            routes.rows = _rows_of(*map(unseal, read(names[1:])))
            routes._stored = set(names)
        return routes

    def _pack(self, name: bytes) -> bytes:
        if name == _HEAD_PART:
            return _HEAD.pack(self._learned, self.hit_bias, self._information, *self.halting)
        count = _ROUTES_PER_PAGE if name.startswith(b"rp") else 1
        first = int(name[2:]) * count - (self._learned - len(self.rows))
        return self.rows[first : first + count].tobytes()

    def _pages(self) -> range:
        full = self._learned // _ROUTES_PER_PAGE
        return range(max(full - _PAGES, 0), full)


def route_between(start: Point, end: Point, distance_m: float) -> Table:
    """A trip of which only the length is known."""
    route = np.zeros(1, ROUTE)
    _keep_between(route, np.array([start, end]))
    route["distance_m"] = distance_m
    return route


def route_along(
    plane: Plane, points: Floats, distance_m: float, longest_step_m: float, local_start_s: int
) -> Table:
    """A finished trip's `Path.points`, cut down to those that best keep its shape and timing."""
    route, is_kept = np.zeros(1, ROUTE), np.zeros(len(points), np.bool_)
    _keep_along(route, plane, points, is_kept, float(longest_step_m))
    route["distance_m"], route["local_start_s"] = distance_m, local_start_s
    return route


@kernel
def _keep_along(
    routes: Table, plane: Plane, points: Floats, is_kept: Table, longest_step_m: float
) -> None:
    route, error_m, count = routes[0], _simplify(points, is_kept), 0
    last, vectors = points[len(points) - 1], np.empty((ROUTE_POINTS, 3))
    longest_s = longest_m = 1e-9
    for row in range(len(points)):
        if is_kept[row]:
            longest_s = max(longest_s, points[row, TIME])
            longest_m = max(longest_m, points[row, TRAVELLED])
    for row in range(len(points)):
        if is_kept[row]:
            point, vector = points[row], vectors[count]
            vector[0], vector[1], vector[2] = to_globe(plane, point[X], point[Y])
            route.elapsed[count] = np.rint(FULL * point[TIME] / longest_s)
            route.travelled[count] = np.rint(FULL * point[TRAVELLED] / longest_m)
            count += 1
    _lay_through(route, vectors[:count])
    route.points, route.duration_s = count, last[TIME]
    route.blur_m = error_m + 0.1 * min(longest_step_m, 2 * last[TRAVELLED] / len(points))


@kernel
def _keep_between(routes: Table, vectors: Floats) -> None:
    _lay_through(routes[0], vectors)


@inner
def _lay_through(route: Record, vectors: Floats) -> None:
    """Fill in its `start`, `unit` and `offsets`."""
    farthest = 1e-6
    for k in range(len(vectors)):
        for axis in range(3):
            farthest = max(farthest, abs(vectors[k, axis] - vectors[0, axis]))
    route.unit = farthest / 32_000
    for axis in range(3):
        route.start[axis] = vectors[0, axis]
        for k in range(ROUTE_POINTS):
            offset = vectors[min(k, len(vectors) - 1), axis] - vectors[0, axis]
            route.offsets[k, axis] = np.rint(offset / np.float64(route.unit))


@inner
def _simplify(points: Floats, is_kept: Table) -> float:
    """Douglas and Peucker's method, worst point first. Returns the error that is left, in metres.

    A point's error is its distance from the line, plus a share of its distance from where steady
    driving would put it, so that long stops are kept too.
    """
    is_kept[0] = is_kept[len(points) - 1] = True
    kept = 2
    while True:
        worst, worst_m, left, right = 0, 0.0, 0, 0
        for row in range(len(points) - 1):
            if is_kept[row]:
                left, right = row, row + 1
                while not is_kept[right]:
                    right += 1
                continue
            dx, dy = points[right, X] - points[left, X], points[right, Y] - points[left, Y]
            x, y = points[row, X] - points[left, X], points[row, Y] - points[left, Y]
            along = min(max((x * dx + y * dy) / (dx * dx + dy * dy + 1e-9), 0.0), 1.0)
            due = (points[row, TIME] - points[left, TIME]) / (
                points[right, TIME] - points[left, TIME]
            )
            error_m = length(x - along * dx, y - along * dy)
            error_m += 0.2 * math.fabs(along - due) * length(dx, dy)
            if error_m > worst_m:
                worst, worst_m = row, error_m
        if kept == ROUTE_POINTS or worst_m < _CLOSE_ENOUGH_M:
            return worst_m
        is_kept[worst], kept = True, kept + 1


def _rows_of(*pieces: bytes | memoryview) -> Table:
    # Writable like an empty table, or numba would compile for both kinds.
    return np.frombuffer(bytearray().join(pieces), ROUTE)
