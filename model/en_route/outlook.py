"""An open trip's candidates, with the zones that its path shows it may be bound for."""

import math
from typing import NamedTuple

import numpy as np

from ...jit.compiling import inner, kernel
from ...jit.rows import Floats, Integers, Table
from ..geo import EARTH_RADIUS_M, chord2, to_degrees
from ..predictors.plane import Plane, length, to_globe, to_plane
from ..state.records import NO_ID
from .path import Path
from .scoring.candidates import CANDIDATE, FIRST_POINT, NEW, Habits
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


class TripZones:
    """How one trip's candidates lie to these very `zones`. It is never stored."""

    __slots__ = "_candidates", "_farthest_m", "_habits", "_held", "_plane", "_visited", "zones"

    def __init__(self, zones: Zones, plane: Plane, candidates: Table, habits: Habits) -> None:
        self.zones, self._plane, self._candidates, self._habits = zones, plane, candidates, habits
        self._farthest_m = float(np.hypot(candidates["x"], candidates["y"]).max())
        # The zones that hold each candidate, once any is in reach.
        self._held: list[list[int]] = []
        # The zones that are no candidates since they hold one, and the share of those that they do.
        self._visited: tuple[Integers, float]

    def look_ahead(self, path: Path) -> Outlook:
        """Add the zones that best fit the way so far, of those that hold no candidate.

        They take part of a new place's chance: more if the vehicle's own places are in zones, and
        more for a zone near the start.
        """
        zones, own, progress = self.zones, self._candidates, path.progress
        now = progress.x, progress.y
        if not self._are_in_reach(now):
            return Outlook(own, [])
        held = self._held or self._find_held()
        rows = np.zeros(len(own) + _UNVISITED_ZONES, CANDIDATE)
        chosen = np.empty((_UNVISITED_ZONES, 3))
        visited, share = self._visited
        way = self._plane, path.first_point, now, self._habits
        count = _add_zones(own, zones.centres, zones.radii_m, visited, share, *way, chosen, rows)
        numbers = chosen[:count, _NUMBER].tolist()
        return Outlook(rows[: len(own) + count], held + [zones.around(int(n)) for n in numbers])

    def _are_in_reach(self, now: tuple[float, float]) -> bool:
        """Whether any is near the trip's start, its candidates, or as far again as it has come."""
        reach_m = max(self._farthest_m, 2 * math.hypot(*now)) + _REACH_M
        x, y, z = self._plane.up
        lat, lon = math.atan2(z, math.hypot(x, y)), math.atan2(y, x)
        return self.zones.any_near(math.degrees(lat), math.degrees(lon), reach_m)

    def _find_held(self) -> list[list[int]]:
        spots, zones = self._candidates[["x", "y"]][FIRST_POINT:].tolist(), self.zones
        held = self._held = [[], [], *(zones.at(*degrees_at(self._plane, *at)) for at in spots)]
        small = [
            each
            for each in held
            if any(zones.radii_m[n] <= _LARGEST_CANDIDATE_ZONE_M for n in each)
        ]
        numbers = np.array(sorted({number for each in small for number in each}), np.int64)
        self._visited = numbers, (len(small) + 1.5) / (len(held) + 1)
        return held


def degrees_at(plane: Plane, x: float, y: float) -> tuple[float, float]:
    lat, lon = to_degrees(to_globe(plane, x, y))
    return float(lat), float(lon)


# The columns of `chosen`: a zone, how badly it fits the way so far, and how far from the start.
_NUMBER, _MISFIT, _WHOLE_M = range(3)


@kernel
def _add_zones(
    own: Table,
    centres: Floats,
    radii_m: Floats,
    visited: Integers,
    share_in_zones: float,
    plane: Plane,
    start: tuple[float, float],
    now: tuple[float, float],
    habits: Habits,
    chosen: Floats,
    rows: Table,
) -> int:
    """Fill `rows` with the trip's `own` candidates and then the `chosen`, and count those."""
    origin, here = to_globe(plane, start[0], start[1]), to_globe(plane, now[0], now[1])
    gone_m, usual_m = length(now[0] - start[0], now[1] - start[1]), 2 * habits.usual_reach_m
    count, passed, total = 0, 0, 0.0
    for number in range(len(centres)):
        if passed < len(visited) and visited[passed] == number:
            passed += 1
        elif radii_m[number] <= _LARGEST_CANDIDATE_ZONE_M:
            centre = centres[number, 0], centres[number, 1], centres[number, 2]
            whole_m = EARTH_RADIUS_M * math.sqrt(chord2(origin, centre))
            detour_m = gone_m + EARTH_RADIUS_M * math.sqrt(chord2(here, centre)) - whole_m
            total += 1 / ((whole_m + usual_m) * (whole_m + usual_m))
            misfit = 6 * detour_m / (gone_m + 300) + 2 * math.log(whole_m + usual_m)
            count = _keep_if_better(chosen, count, number, misfit, whole_m)
    for k in range(len(own)):
        rows[k] = own[k]
    for k in range(count):
        row, number, whole_m = rows[len(own) + k], int(chosen[k, _NUMBER]), chosen[k, _WHOLE_M]
        row.x, row.y = to_plane(plane, (centres[number, 0], centres[number, 1], centres[number, 2]))
        row.place_id, row.is_zone = NO_ID, 1
        row.duration_s = (whole_m + 100) / habits.straight_speed_m_s
        weight = 1 / ((whole_m + usual_m) * (whole_m + usual_m))
        row.prior = own[NEW].prior * share_in_zones * weight / total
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
            for column in range(3):
                chosen[k, column] = chosen[k + 1, column]
    chosen[count, _NUMBER], chosen[count, _MISFIT], chosen[count, _WHOLE_M] = (
        number,
        misfit,
        whole_m,
    )
    return count + 1
