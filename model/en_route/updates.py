"""Score an open trip's outlook, and write that as an update."""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np

from ...jit.compiling import lengthy_kernel
from ...jit.rows import Floats, Rows, Singles, Table
from ...jit.scratch import Scratch, emptied, grid, workspace
from ...schemas.events import Fix
from ...schemas.outputs import SCHEMA_VERSION, ZoneArrival, event_id
from ...schemas.times import SECOND_US, format_time, formatter_from
from ...schemas.updates import DestinationAhead, Update
from ..predictors.plane import Plane
from ..state.records import MAX_LISTED, NO_ID
from .blending import likeliest_zones
from .open_trip import OpenTrip
from .outlook import Outlook
from .path import MAX_POINTS, Path, PathProgress, fill_points, totals
from .routes import Routes
from .scoring.candidates import HIT_RADIUS_M, Habits
from .scoring.features import LOG_TIME, describe
from .scoring.forecast import Ahead, Summary, amount_left, forecast
from .scoring.lines import LineArrays
from .scoring.listing import AREA_RADIUS_M
from .scoring.matching import SLACK_S
from .scoring.networks import EnRouteWeights
from .steadying import Memory, steady
from .zones import Zones


class Scored(NamedTuple):
    """All the numbers of an update."""

    outlook: Outlook
    ends: Rows[Ahead]
    # Two rows: each candidate's chance that the `ends` do not account for, and its LOG_TIME.
    unlisted: Floats
    summary: Summary
    # As `path.totals`.
    totals: tuple[float, float, float]


def score_update(
    trip: OpenTrip,
    path: Path,
    routes: Callable[[], Routes],
    zones: Zones,
    weights: EnRouteWeights,
) -> Scored:
    """At the latest fix of `path`. The trip's `memory` moves on to it."""
    plane = cast(Plane, trip.plane)
    lines, outlook = trip.lines_for(path, plane, routes), trip.look_ahead(path, plane, zones)
    ends, unlisted = Ahead.zeros(MAX_LISTED), np.empty((2, len(outlook.candidates)))
    summary, sums = _score(
        workspace.scratch,
        (weights.choice.values, weights.claims.values),
        (path.rows, path.cells),
        lines.arrays,
        outlook.candidates,
        (plane, trip.start.habits, lines.hit_bias),
        trip.memory,
        ends,
        unlisted,
    )
    return Scored(outlook, ends[: summary.listed], unlisted, summary, sums)


@lengthy_kernel
def _score(
    scratch: Scratch,
    networks: tuple[Singles, Singles],
    path: tuple[Rows[PathProgress], Table],
    lines: LineArrays,
    candidates: Table,
    fixed: tuple[Plane, Habits, float],
    memory: Rows[Memory],
    ends: Rows[Ahead],
    unlisted: Floats,
) -> tuple[Summary, tuple[float, float, float]]:
    scratch, (plane, habits, hit_bias), (choice, claims) = emptied(scratch), fixed, networks
    points = grid(scratch, MAX_POINTS + 1, 4)
    points = points[: fill_points(path[0], path[1], points)]
    scene, now = describe(scratch, lines, points, candidates, habits), points[len(points) - 1]
    summary = forecast(
        scratch, choice, claims, scene, candidates, plane, now, hit_bias, ends, unlisted[0]
    )
    for k in range(len(candidates)):
        unlisted[1, k] = scene.outline[k, LOG_TIME]
    sums = totals(path[0][0])  # `now` may be rounded to decimetres.
    steady(ends[: summary.listed], memory, sums[0], sums[1])
    return summary, sums


def write_update(
    trip: OpenTrip, fix: Fix, scored: Scored, zones: Zones, weights: EnRouteWeights
) -> Update:
    outlook, ends, unlisted, summary, (time_s, travelled_m, stood_s) = scored
    _, other, new_place, area_lat, area_lon, in_area = summary
    start, offset_s, rows = trip.start, fix.utc_offset_s, ends.tolist()
    elapsed_s, travelled_m = round(time_s), round(travelled_m)
    time_after = formatter_from(start.time_us, offset_s)
    destinations: list[DestinationAhead] = [
        {
            "place_id": None if place_id == NO_ID else place_id,
            "zone": None,
            "lat": lat,
            "lon": lon,
            "probability": probability,
            "hit_probability": hit,
            "eta": {"p10_s": p10_s, "p50_s": p50_s, "p90_s": p90_s},
            "arrival_time": time_after(p50_s),
            "distance_m": travelled_m + remaining_m,
            "stop_id": None,
            "remaining_m": remaining_m,
        }
        for _, place_id, lat, lon, probability, hit, p10_s, p50_s, p90_s, remaining_m, _ in rows
    ]
    in_zones = []
    if outlook.zone_numbers:
        listed = list(zip(ends["candidate"].tolist(), destinations, strict=False))
        in_zones = _in_zones(trip, fix, outlook, zones, listed, unlisted)
    return {
        "schema_version": SCHEMA_VERSION,
        "event_id": event_id(f"update {fix.time_us} {start.prediction_event_id}"),
        "prediction_event_id": start.prediction_event_id,
        "vehicle_id": start.vehicle_id,
        "trip_id": start.trip_id,
        "time": format_time(fix.time_us, offset_s),
        "lat": fix.lat,
        "lon": fix.lon,
        "elapsed_s": elapsed_s,
        "travelled_m": travelled_m,
        "model": start.model,
        "model_version": _version_of(start.model_version, weights.fingerprint),
        "destinations": destinations,
        "other_probability": other,
        "new_place_probability": new_place,
        "area": {
            "lat": area_lat,
            "lon": area_lon,
            "radius_m": AREA_RADIUS_M,
            "probability": in_area,
        },
        "zones": in_zones,
        "stopped_s": round(stood_s),
        "zone": zones.smallest_name(zones.at(fix.lat, fix.lon)) if zones else None,
        "planned": [],
    }


@lru_cache(maxsize=16)
def _version_of(start_version: str, fingerprint: str) -> str:
    return event_id(start_version + fingerprint)[:16]


def _in_zones(
    trip: OpenTrip,
    fix: Fix,
    outlook: Outlook,
    zones: Zones,
    listed: list[tuple[int, DestinationAhead]],
    unlisted: Floats,
) -> list[ZoneArrival]:
    """Label the destinations, and add up each zone's chance."""
    zone_numbers, (chances, log_times) = outlook.zone_numbers, unlisted.tolist()
    ends: list[tuple[list[int], float, str | None]] = []
    held = zones.holding([(each["lat"], each["lon"]) for _, each in listed])
    for (row, destination), numbers in zip(listed, held, strict=True):
        destination["zone"] = zones.smallest_name(numbers)
        if row >= len(trip.candidates):  # It is a zone, and may end anywhere in it.
            share = HIT_RADIUS_M**2 * math.pi / zones.all[zone_numbers[row][0]].area_m2
            destination["hit_probability"] = (destination["hit_probability"] or 0) * min(share, 1)
        numbers += zone_numbers[row]
        ends.append((numbers, destination["probability"], destination["arrival_time"]))
    for row, chance in enumerate(chances):
        if chance >= 0.001 and zone_numbers[row]:
            left_s = amount_left(log_times[row], SLACK_S)
            duration_s = math.ceil((fix.time_us - trip.start_us) // 1000 / 1000 + left_s)
            arrival = format_time(trip.start_us + duration_s * SECOND_US, fix.utc_offset_s)
            ends.append((zone_numbers[row], chance, arrival))
    return zone_arrivals(zones, ends)


def zone_arrivals(
    zones: Zones, ends: Iterable[tuple[list[int], float, str | None]]
) -> list[ZoneArrival]:
    """Add up ends, each with its zones, chance and arrival time. A zone's first end times it."""
    found: dict[str, ZoneArrival] = {}
    for numbers, probability, arrival_time in ends:
        for name in dict.fromkeys(zones.all[number].name for number in numbers):
            zone = found.setdefault(
                name, {"name": name, "probability": 0.0, "arrival_time": arrival_time}
            )
            zone["probability"] = min(zone["probability"] + probability, 1.0)
    return likeliest_zones(found)
