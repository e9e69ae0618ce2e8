"""How far it is by road between two points, going by a vehicle's routes."""

import math

import numpy as np

from ...jit.compiling import inner, kernel
from ...jit.rows import Floats, Table
from ..geo import EARTH_RADIUS_M, Point, chord2

# Added to each straight line, so that a round trip has a ratio too.
_SLACK_M = 300.0
_SAME_SPOT_M = 350.0
_OTHER_TRIPS_WEIGHT = 0.1


def road_distances_m(routes: Table, origin: Point, ends: Floats) -> Floats:
    """To each of these unit vectors. There must be a route to go by.

    It is the median ratio of road to straight line, where trips between the same two points
    count in full, and all the others together as a tenth of one.
    """
    ratios, route_ends = _ratios_and_ends(routes)
    return _by_median(routes, route_ends, ratios, ratios.argsort(kind="stable"), origin, ends)


@kernel
def _ratios_and_ends(routes: Table) -> tuple[Floats, Floats]:
    ratios, ends = np.empty(len(routes)), np.empty((len(routes), 3))
    for number in range(len(routes)):
        route = routes[number]
        start, last, unit = route.start, route.offsets[-1], np.float64(route.unit)
        span = unit * last[0], unit * last[1], unit * last[2]
        ratios[number] = np.float64(route.distance_m) / (_line_m(span, (0.0, 0.0, 0.0)) + _SLACK_M)
        for axis in range(3):
            ends[number, axis] = start[axis] + span[axis]
    return ratios, ends


@kernel
def _by_median(
    routes: Table, route_ends: Floats, ratios: Floats, order: Table, origin: Point, ends: Floats
) -> Floats:
    same_start, weight_below = np.empty(len(routes)), np.empty(len(routes))
    for number in range(len(routes)):
        same_start[number] = _closeness(_point(routes[number].start), origin)
    distances_m = np.empty(len(ends))
    for listed in range(len(ends)):
        end, weight = _point(ends[listed]), 0.0
        for rank, number in enumerate(order):
            same_end = _closeness(_point(route_ends[number]), end)
            weight += same_start[number] * same_end + _OTHER_TRIPS_WEIGHT / len(routes)
            weight_below[rank] = weight
        median = 0
        while weight_below[median] < weight / 2:
            median += 1
        distances_m[listed] = ratios[order[median]] * (_line_m(end, origin) + _SLACK_M)
    return distances_m


@inner
def _point(vector: Floats) -> Point:
    return vector[0], vector[1], vector[2]


@inner
def _line_m(a: Point, b: Point) -> float:
    return EARTH_RADIUS_M * math.sqrt(chord2(a, b))


@inner
def _closeness(a: Point, b: Point) -> float:
    apart = _line_m(a, b) / _SAME_SPOT_M
    spread = 1 + apart * apart
    return 1 / (spread * spread)
