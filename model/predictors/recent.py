"""A vehicle's latest trips, as seen from the start of another."""

from typing import NamedTuple

import numpy as np

from ...jit.compiling import allocating, inner
from ...jit.rows import Floats, Rows
from ...jit.scratch import Scratch, grid
from ..state.records import HAS_ORIGIN, OVERLONG, OpenTripRow, Trip, end_of, start_of
from .plane import Plane, plane_at, to_plane

# Looking no further back keeps the cost of a prediction flat in the vehicle's age.
WINDOW_TRIPS = 400
# What the weights are fitted to, whichever radius the settings score hits by.
HIT_RADIUS_M = 200.0
HOUR_S = 3600.0
DAY_S = 86_400.0


class Recent(NamedTuple):
    """Oldest first. Positions are metres from the new start, and times seconds from it."""

    start_x: Floats
    start_y: Floats
    end_x: Floats
    end_y: Floats
    # Equal to `end_s` where the trip's duration says nothing.
    start_s: Floats
    end_s: Floats
    # What to add to a time to read it on that trip's own clock, as seconds since 1970.
    to_local_s: Floats


@inner
def plane_of(history: Rows[Trip], trip: Trip | OpenTripRow) -> Plane:
    """The map around a trip's start. `history` must not be empty."""
    has_origin = trip.traits & HAS_ORIGIN
    return plane_at(start_of(trip) if has_origin else end_of(history[len(history) - 1]))


@inner
def local_start_s(trip: Trip | OpenTripRow) -> float:
    return float(trip.start_us * 1e-6 + trip.utc_offset_s)


@inner
def hours_apart(local_s: float, other_local_s: float) -> float:
    """Between two times of day, from -12 to 12."""
    days = (local_s - other_local_s) * (1 / DAY_S)
    return float(24 * (days - np.rint(days)))


@allocating
def recall(scratch: Scratch, history: Rows[Trip], plane: Plane, now_us: int) -> Recent:
    first = max(0, len(history) - WINDOW_TRIPS)
    cells = grid(scratch, 7, len(history) - first)
    recent = Recent(cells[0], cells[1], cells[2], cells[3], cells[4], cells[5], cells[6])
    for j in range(len(history) - first):
        trip = history[first + j]
        has_origin = trip.traits & HAS_ORIGIN != 0
        origin = start_of(trip) if has_origin else end_of(trip)
        start_us = trip.start_us if has_origin and not trip.traits & OVERLONG else trip.end_us
        recent.start_x[j], recent.start_y[j] = to_plane(plane, origin)
        recent.end_x[j], recent.end_y[j] = to_plane(plane, end_of(trip))
        recent.start_s[j] = (start_us - now_us) * 1e-6
        recent.end_s[j] = (trip.end_us - now_us) * 1e-6
        recent.to_local_s[j] = now_us * 1e-6 + trip.utc_offset_s
    return recent
