"""Tell the cutter where a short stop ends a trip: in small zones, and at planned stops.

What is expected at a fix depends on that fix alone, so it is the same however fixes are batched,
and when they are cut again.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import groupby

import numpy as np

from ...model.en_route.zones import Zones
from ...model.stops.round import Round
from ...schemas.events import FixRun
from ...schemas.fix_rows import FIX, rows_in
from ...trips.cutting.live import CutState, LiveCutter, Piece
from ...trips.cutting.stops import NO_STOPS, ExpectedStops, expected_stops
from .fix_log import times_in

PLANNED_STOP_S, ZONE_STOP_S = 45.0, 90.0
# A larger zone is a district, and standing in it says nothing.
LARGEST_ZONE_M = 2000.0

Disc = tuple[float, float, float, float]


class Expectations:
    """One vehicle's. Both are asked for at each push, since either may be replaced."""

    __slots__ = ("_round", "_zones")

    def __init__(self, zones: Callable[[], Zones], round_: Callable[[], Round | None]) -> None:
        self._zones, self._round = zones, round_

    def push(self, cutter: LiveCutter, state: CutState, run: FixRun) -> list[Piece]:
        """As `cutter.push`."""
        zones, round_ = self._zones(), self._round()
        if not zones and round_ is None:
            return cutter.push(state, run)
        circles, polygons = _small_zones(zones)
        times_us = times_in(run.packed)
        visits = round_.expected_between(min(times_us), max(times_us)) if round_ else []
        if not visits and not polygons:
            return cutter.push(state, run, circles)

        def discs_at(fix: tuple[int, float, float]) -> list[Disc]:
            time_us, lat, lon = fix
            # A polygon's disc counts only while the vehicle is in the polygon itself.
            held = zones.at(lat, lon) if polygons and lat == lat else ()
            return [polygons[number] for number in held if number in polygons] + [
                (each.lat, each.lon, each.radius_m, PLANNED_STOP_S)
                for each in visits
                if each.from_us <= time_us < each.until_us
            ]

        pieces, first = list[Piece](), 0
        rows = rows_in(run.packed)
        points = zip(*(rows[name].tolist() for name in ("time_us", "lat", "lon")), strict=True)
        for discs, fixes in groupby(points, discs_at):
            stop = first + len(list(fixes))
            table = np.concatenate([circles, expected_stops(discs)]) if discs else circles
            pieces += cutter.push(state, part_of(run, first, stop), table)
            first = stop
        return pieces


_NO_ZONES = Zones()
NO_EXPECTATIONS = Expectations(lambda: _NO_ZONES, lambda: None)


def part_of(run: FixRun, first: int, stop: int) -> FixRun:
    return FixRun(
        run.vehicle_id, run.trip_id, run.packed[first * FIX.itemsize : stop * FIX.itemsize]
    )


def circles_of(zones: Zones) -> ExpectedStops:
    """All that is expected of a vehicle with no plans, unless it `passes_polygon`."""
    return _small_zones(zones)[0] if zones else NO_STOPS


def passes_polygon(zones: Zones, run: FixRun) -> bool:
    if not (polygons := _small_zones(zones)[1]):
        return False
    rows = rows_in(run.packed)
    positions = zip(rows["lat"].tolist(), rows["lon"].tolist(), strict=True)
    return any(n in polygons for lat, lon in positions if lat == lat for n in zones.at(lat, lon))


@lru_cache(maxsize=2)
def _small_zones(zones: Zones) -> tuple[ExpectedStops, dict[int, Disc]]:
    """A table of the circles, and the disc around each polygon by its number."""
    circles, polygons = [], {}
    for number, zone in enumerate(zones.all):
        if zone.radius_m <= LARGEST_ZONE_M:
            disc = zone.lat, zone.lon, zone.radius_m, ZONE_STOP_S
            if zone.rings:
                polygons[number] = disc
            else:
                circles.append(disc)
    return expected_stops(circles), polygons
