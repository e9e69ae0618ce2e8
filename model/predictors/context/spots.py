"""Thin a vehicle's recent ends to spots, each small enough for its centre to be a hit."""

import math
from typing import NamedTuple

import numpy as np

from ....jit.compiling import allocating, inner
from ....jit.rows import Floats, Integers
from ....jit.scratch import Scratch, filled, take, zero_grid
from ..plane import squared
from ..recent import Recent

_RADIUS_M = 130.0
# Cells are two radii wide, so a spot is listed in the four that it can reach into.
_CELLS_PER_M = 1 / (2 * _RADIUS_M)
_BUCKETS = 4096


class Spots(NamedTuple):
    """The spot of each recent trip, then each spot's position and use."""

    of_trip: Integers
    x: Floats
    y: Floats
    visits: Floats
    latest_trip: Integers


@allocating
def find_spots(scratch: Scratch, recent: Recent) -> Spots:
    """Newest first, each end joins the nearest spot whose first end is in reach, or founds one."""
    x, y, trips = recent.end_x, recent.end_y, len(recent.end_x)
    of_trip = take(scratch, trips, np.int64)
    founder = take(scratch, trips, np.int64)
    # A spot has four entries, numbered from four times its own number.
    next_entry = take(scratch, 4 * trips, np.int16)
    first_entry = filled(scratch, _BUCKETS, -1, np.int16)
    count = 0
    for j in range(trips - 1, -1, -1):
        column, row = x[j] * _CELLS_PER_M, y[j] * _CELLS_PER_M
        nearest, nearest_m2 = -1, _RADIUS_M * _RADIUS_M
        entry = first_entry[_bucket(math.floor(column), math.floor(row))]
        while entry >= 0:
            spot = entry >> 2
            distance_m2 = squared(x[founder[spot]] - x[j], y[founder[spot]] - y[j])
            if distance_m2 < nearest_m2:
                nearest, nearest_m2 = spot, distance_m2
            entry = next_entry[entry]
        if nearest < 0:
            nearest, count = count, count + 1
            founder[nearest] = j
            left, below = math.floor(column - 0.5), math.floor(row - 0.5)
            for corner in range(4):
                bucket = _bucket(left + corner // 2, below + corner % 2)
                entry = 4 * nearest + corner
                next_entry[entry], first_entry[bucket] = first_entry[bucket], entry
        of_trip[j] = nearest

    sums = zero_grid(scratch, 3, count)
    spots = Spots(of_trip, sums[0], sums[1], sums[2], founder[:count])
    for j in range(trips):
        spots.x[of_trip[j]] += x[j]
        spots.y[of_trip[j]] += y[j]
        spots.visits[of_trip[j]] += 1
    for spot in range(count):
        spots.x[spot] /= spots.visits[spot]
        spots.y[spot] /= spots.visits[spot]
    return spots


@inner
def _bucket(column: int, row: int) -> int:
    return (column * 67 + row) & (_BUCKETS - 1)
