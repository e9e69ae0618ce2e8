"""The zones that a trip may be bound for: those that hold its candidates, and others."""

import math
from typing import NamedTuple

import numpy as np

from ...jit.compiling import inner
from ...jit.rows import Floats, Row, Rows
from ..geo import EARTH_RADIUS_M, chord2, to_degrees
from ..predictors.plane import Plane, length, to_globe, to_plane
from ..state.records import NO_ID
from .following import LiveTrip, plane_of
from .path import first_point_of
from .scoring.candidates import FIRST_POINT, NEW, CandidateEnd, Habits, degrees_of
from .zones import Zones

UNVISITED_ZONES = 8
# What `add_zones` gives when no zone is in reach.
OUT_OF_REACH = -1
# The middle of a district says little of where in it a trip will end.
_LARGEST_CANDIDATE_ZONE_M = 2000.0
_REACH_M = 100_000.0
# The columns of `chosen`: a zone, how badly it fits the way so far, and how far from the start.
NUMBER, _MISFIT, _WHOLE_M, CHOSEN_COLUMNS = range(4)


class ZoneFacts(Row):
    """How the zones lie to one trip."""

    # No zone is in reach until the vehicle is this far from the origin.
    in_reach_from_m: float
    # Of its candidates.
    share_in_zones: float


class VisitedZone(Row):
    """A zone that holds one of a trip's candidates, and so is no candidate itself."""

    number: int


class TripZones(NamedTuple):
    """The first has one row, and the second is in order."""

    facts: Rows[ZoneFacts]
    visited: Rows[VisitedZone]


def survey_zones(
    zones: Zones, plane: Plane, candidates: Rows[CandidateEnd]
) -> tuple[TripZones, list[tuple[int, ...]]]:
    """And for each candidate, the zones that hold it.

    A zone is in reach if it is near the trip's start, its candidates, or as far again as the
    vehicle has come.
    """
    facts = ZoneFacts.zeros(1)
    if not zones:
        facts[0].in_reach_from_m = math.inf
        return TripZones(facts, VisitedZone.zeros(0)), []
    lats, lons = degrees_of(candidates[FIRST_POINT:], plane)
    held = [(), (), *map(tuple, map(zones.at, lats.tolist(), lons.tolist()))]
    small = [
        numbers
        for numbers in held
        if numbers and zones.radii_m[[*numbers]].min() <= _LARGEST_CANDIDATE_ZONE_M
    ]
    visited = np.array(sorted({number for each in small for number in each}), np.int64)
    beyond_m = zones.metres_to_nearest(plane.up) - _REACH_M
    is_near = beyond_m <= np.hypot(candidates["x"], candidates["y"]).max()
    facts[0].in_reach_from_m = 0.0 if is_near else beyond_m / 2
    facts[0].share_in_zones = (len(small) + 1.5) / (len(held) + 1)
    return TripZones(facts, visited.view(VisitedZone.DTYPE)), held  # type: ignore[arg-type]


def degrees_at(plane: Plane, x: float, y: float) -> tuple[float, float]:
    lat, lon = to_degrees(to_globe(plane, x, y))
    return float(lat), float(lon)


@inner
def add_zones(
    trip: LiveTrip,
    own: Rows[CandidateEnd],
    habits: Habits,
    known: TripZones,
    circles: tuple[Floats, Floats],
    chosen: Floats,
    rows: Rows[CandidateEnd],
) -> int:
    """Fill `rows` with the trip's `own` candidates and then the `chosen` zones, and count those.

    They are the unvisited ones that best fit the way so far, by their centres and radii in
    `circles`. They take part of a new place's chance: more if the vehicle's own places are in
    zones, and more for a zone near the start. The last of `rows` must stay blank.
    """
    facts, x, y = known.facts[0], trip.progress.x, trip.progress.y
    if length(x, y) < facts.in_reach_from_m:
        return OUT_OF_REACH
    (centres, radii_m), plane, visited = circles, plane_of(trip), known.visited
    start_x, start_y = first_point_of(trip.cells)
    origin, here = to_globe(plane, start_x, start_y), to_globe(plane, x, y)
    gone_m, usual_m = length(x - start_x, y - start_y), 2 * habits.usual_reach_m
    count, passed, total = 0, 0, 0.0
    for number in range(len(centres)):
        if passed < len(visited) and visited[passed].number == number:
            passed += 1
        elif radii_m[number] <= _LARGEST_CANDIDATE_ZONE_M:
            centre = centres[number, 0], centres[number, 1], centres[number, 2]
            whole_m = EARTH_RADIUS_M * math.sqrt(chord2(origin, centre))
            detour_m = gone_m + EARTH_RADIUS_M * math.sqrt(chord2(here, centre)) - whole_m
            total += 1 / ((whole_m + usual_m) * (whole_m + usual_m))
            misfit = 6 * detour_m / (gone_m + 300) + 2 * math.log(whole_m + usual_m)
            count = _keep_if_better(chosen, count, number, misfit, whole_m)
    for k in range(len(own) + count):
        rows[k] = own[k] if k < len(own) else rows[len(rows) - 1]
    for k in range(count):
        row, number, whole_m = rows[len(own) + k], int(chosen[k, NUMBER]), chosen[k, _WHOLE_M]
        row.x, row.y = to_plane(plane, (centres[number, 0], centres[number, 1], centres[number, 2]))
        row.place_id, row.is_zone = NO_ID, 1
        row.duration_s = (whole_m + 100) / habits.straight_speed_m_s
        weight = 1 / ((whole_m + usual_m) * (whole_m + usual_m))
        row.prior = own[NEW].prior * facts.share_in_zones * weight / total
        rows[NEW].prior -= row.prior
    return count


@inner
def _keep_if_better(chosen: Floats, count: int, number: int, misfit: float, whole_m: float) -> int:
    """They stay in the order of their numbers. Returns how many there now are."""
    if count == len(chosen):
        worst = 0
        for k in range(count):
            worst = k if chosen[k, _MISFIT] > chosen[worst, _MISFIT] else worst
        if misfit >= chosen[worst, _MISFIT]:
            return count
        count -= 1
        for k in range(worst, count):
            for column in range(CHOSEN_COLUMNS):
                chosen[k, column] = chosen[k + 1, column]
    zone = chosen[count]
    zone[NUMBER], zone[_MISFIT], zone[_WHOLE_M] = number, misfit, whole_m
    return count + 1
