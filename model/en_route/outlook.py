"""An open trip's candidates, with the zones that its path shows it may be bound for."""

import math
from typing import NamedTuple

import numpy as np

from ...jit.rows import Floats, Table
from ..geo import EARTH_RADIUS_M, to_degrees
from ..predictors.plane import Plane, to_globe, to_plane
from ..state.records import NO_ID
from .open_trip import OpenTrip
from .path import Path, X, Y
from .scoring.candidates import CANDIDATE, FIRST_POINT, NEW
from .zones import Zones

_UNVISITED_ZONES = 8
# The middle of a district says little of where in it a trip will end.
_LARGEST_CANDIDATE_ZONE_M = 2000.0
_REACH_M = 100_000.0


class Outlook(NamedTuple):
    """A trip's candidates at its latest fix, and the zones that hold each."""

    candidates: Table
    # Empty if no zone is in reach.
    zone_numbers: list[list[int]]


def look_ahead(trip: OpenTrip, plane: Plane, path: Path, zones: Zones) -> Outlook:
    candidates = trip.candidates
    if not (zones and _are_in_reach(zones, plane, (points := path.points())[-1], candidates)):
        return Outlook(candidates, [])
    if not trip.zones_of_candidates or trip.zones_stamp != zones.stamp:
        spots = candidates[["x", "y"]][FIRST_POINT:].tolist()
        held = zones.holding([degrees_at(plane, x, y) for x, y in spots])
        trip.zones_of_candidates = [[], [], *held]
        trip.zones_stamp = zones.stamp
    return Outlook(*_with_unvisited_zones(trip, trip.zones_of_candidates, plane, points, zones))


def _are_in_reach(zones: Zones, plane: Plane, now: Floats, candidates: Table) -> bool:
    """Whether any is near the trip's start, its candidates, or as far again as it has come."""
    farthest_m = np.hypot(candidates["x"], candidates["y"])[FIRST_POINT:].max(initial=0)
    reach_m = max(farthest_m, 2 * math.hypot(now[X], now[Y])) + _REACH_M
    x, y, z = plane.up
    lat, lon = math.atan2(z, math.hypot(x, y)), math.atan2(y, x)
    return zones.any_near(math.degrees(lat), math.degrees(lon), reach_m)


def _with_unvisited_zones(
    trip: OpenTrip, held: list[list[int]], plane: Plane, points: Floats, zones: Zones
) -> tuple[Table, list[list[int]]]:
    """Add the zones that best fit the way so far, of those that hold no candidate.

    They take part of a new place's chance: more if the vehicle's own places are in zones, and
    more for a zone near the start.
    """
    is_open = zones.radii_m <= _LARGEST_CANDIDATE_ZONE_M
    visited = [each for each in held[FIRST_POINT:] if is_open[each].any()]
    in_zones = (len(visited) + 1.5) / (len(held) + 1)
    is_open[[number for each in visited for number in each]] = False
    numbers = np.flatnonzero(is_open)
    if not len(numbers):
        return trip.candidates, held
    ends = np.array([to_globe(plane, *points[row, X : Y + 1].tolist()) for row in (0, -1)])
    chords2 = np.maximum(2 - 2 * ends @ zones.centres[numbers].T, 0)
    whole_m, left_m = EARTH_RADIUS_M * np.sqrt(chords2)
    weights = (whole_m + 2 * trip.start.habits.usual_reach_m) ** -2
    gone_m = math.dist(points[0, X : Y + 1], points[-1, X : Y + 1])
    misfit = 6 * (gone_m + left_m - whole_m) / (gone_m + 300) - np.log(weights)
    best = np.sort(
        np.argpartition(misfit, min(_UNVISITED_ZONES, len(misfit)) - 1)[:_UNVISITED_ZONES]
    )

    rows = np.zeros(len(held) + len(best), CANDIDATE)
    rows[: len(held)], added = trip.candidates, rows[len(held) :]
    spots = [to_plane(plane, centre) for centre in zones.centres[numbers[best]].tolist()]
    added["x"], added["y"] = np.array(spots).T
    added["place_id"], added["is_zone"] = NO_ID, 1
    added["duration_s"] = (whole_m[best] + 100) / trip.start.habits.straight_speed_m_s
    added["prior"] = rows["prior"][NEW] * in_zones * weights[best] / weights.sum()
    rows["prior"][NEW] -= added["prior"].sum()
    chosen = [(number, zones.all[number]) for number in numbers[best].tolist()]
    around = zones.holding([(zone.lat, zone.lon) for _, zone in chosen])
    # A bent polygon's middle may lie outside it.
    return rows, held + [sorted({n, *each}) for (n, _), each in zip(chosen, around, strict=True)]


def degrees_at(plane: Plane, x: float, y: float) -> tuple[float, float]:
    lat, lon = to_degrees(to_globe(plane, x, y))
    return float(lat), float(lon)
