"""How long a trip will take to each destination, for any predictor.

Every recent trip gives a pace: its duration over the typical one for its distance. Percentiles
are read from a histogram of those paces. Trips between the same two points count in full, and
all the others together count as three, so a new pair falls back on trips of its length, and
a new vehicle on the typical duration.
"""

import math

import numpy as np

from ...jit.compiling import allocating, inner, kernel
from ...jit.rows import Floats, Rows
from ...jit.scratch import Scratch, emptied, floats, take, workspace, zeros
from ..geo import to_point
from ..state.memory import State
from ..state.records import DestinationRow, OpenTripRow, Trip
from .plane import Plane, length, near, to_plane
from .recent import (
    Recent,
    hours_apart,
    local_start_s,
    plane_of,
    recall,
)

_LONGEST_S = 2.0**31 - 1
_BINS = 160  # A bin's number must fit in a byte.
_BIN_WIDTH = 0.03
_OTHER_PAIRS_WEIGHT = 3.0
_PRIOR_WEIGHT = 1.0
# A long-tailed guess at the logarithm of the pace, for a vehicle with few trips.
_PRIOR = (1 + ((np.arange(_BINS) - (_BINS - 1) / 2) * _BIN_WIDTH / 0.6) ** 2) ** -2.5
_PRIOR *= _PRIOR_WEIGHT / _PRIOR.sum()


def add_etas(state: State, slot: int, listed: Rows[DestinationRow]) -> None:
    """Give each of a trip's destinations its percentiles, or -1 if there is no history."""
    _add_etas(workspace.scratch, state.history, state.table("open_trips"), slot, listed)


@kernel
def _add_etas(
    scratch: Scratch,
    history: Rows[Trip],
    trips: Rows[OpenTripRow],
    slot: int,
    listed: Rows[DestinationRow],
) -> None:
    scratch, trip = emptied(scratch), trips[slot]
    if len(history) == 0:
        for rank in range(len(listed)):
            listed[rank].p10_s = listed[rank].p50_s = listed[rank].p90_s = -1
    elif len(listed):
        plane = plane_of(history, trip)
        recent = recall(scratch, history, plane, trip.start_us)
        write_etas(scratch, listed, recent, plane, local_start_s(trip))


@allocating
def write_etas(
    scratch: Scratch,
    destinations: Rows[DestinationRow],
    recent: Recent,
    plane: Plane,
    local_s: float,
) -> None:
    start_x, start_y, end_x, end_y, start_s, end_s, to_local_s = recent
    trips = len(end_x)
    typical_s, paces, timed = floats(scratch, trips), zeros(scratch, trips), zeros(scratch, trips)
    same_start = floats(scratch, trips)
    pace_sum, timed_count = 0.0, 0.5
    for j in range(trips):
        typical_s[j] = _typical_s(length(end_x[j] - start_x[j], end_y[j] - start_y[j]))
        hours = hours_apart(local_s, start_s[j] + to_local_s[j])
        same_start[j] = near(start_x[j], start_y[j], 500.0) * (0.7 + near(hours, 0.0, 2.0))
    for j in range(trips):
        if end_s[j] > start_s[j]:
            timed[j], paces[j] = 1, math.log((end_s[j] - start_s[j]) / typical_s[j])
            pace_sum, timed_count = pace_sum + paces[j], timed_count + 1
    # The bins are centred on this vehicle, which may be a bicycle or a lorry.
    lowest = pace_sum / timed_count - _BINS / 2 * _BIN_WIDTH
    bins = take(scratch, trips, np.uint8)
    for j in range(trips):
        bins[j] = int(min(max((paces[j] - lowest) * (1 / _BIN_WIDTH), 0.0), _BINS - 1.0))

    same_pair, same_length = floats(scratch, trips), floats(scratch, trips)
    histogram = floats(scratch, _BINS)
    for rank in range(len(destinations)):
        destination = destinations[rank]
        x, y = to_plane(plane, to_point(destination.lat, destination.lon))
        expected_s = _typical_s(length(x, y))
        for j in range(trips):
            same_pair[j] = timed[j] * same_start[j] * near(end_x[j] - x, end_y[j] - y, 350.0)
        for j in range(trips):
            ratio = min(typical_s[j], expected_s) / max(typical_s[j], expected_s)
            square = ratio * ratio
            same_length[j] = timed[j] * (square * (square * square))
        others, pairs = _PRIOR_WEIGHT, 0.0
        for j in range(trips):
            others, pairs = others + same_length[j], pairs + same_pair[j]
        scale = _OTHER_PAIRS_WEIGHT / others
        for k in range(_BINS):
            histogram[k] = _PRIOR[k] * scale
        for j in range(trips):
            histogram[bins[j]] += same_pair[j] + same_length[j] * scale

        total, shortest_s = pairs + _OTHER_PAIRS_WEIGHT, expected_s * math.exp(lowest)
        # The percentiles of a small sample lie too close together to hold 80% of the next trips.
        tail = 0.1 * total * total / (total + 1.5)
        destination.p10_s = _percentile_s(histogram, tail, shortest_s)
        destination.p50_s = _percentile_s(histogram, 0.5 * total, shortest_s)
        destination.p90_s = _percentile_s(histogram, total - tail, shortest_s)


@inner
def _percentile_s(histogram: Floats, weight: float, shortest_s: float) -> int:
    """The duration with this much of the histogram's weight below it."""
    k = 0
    while k < _BINS - 1 and histogram[k] < weight:
        k, weight = k + 1, weight - histogram[k]
    duration_s = shortest_s * math.exp((k + weight / histogram[k]) * _BIN_WIDTH)
    return round(min(duration_s, _LONGEST_S))


@inner
def _typical_s(distance_m: float) -> float:
    """A car's time for a straight-line distance: slow in town, faster the further it goes."""
    return 120 + distance_m * (distance_m + 20_000) / (21 * distance_m + 7 * 20_000)
