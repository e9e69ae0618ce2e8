"""Score an open trip's outlook, and write that as an update."""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np

from ...jit.rows import Floats, Rows
from ...jit.scratch import workspace
from ...schemas.events import Fix
from ...schemas.outputs import SCHEMA_VERSION, ZoneArrival, event_id
from ...schemas.times import SECOND_US, format_time
from ...schemas.updates import DestinationAhead, Update
from ..predictors.plane import Plane
from ..state.records import MAX_LISTED, NO_ID
from .blending import likeliest_zones
from .open_trip import OpenTrip
from .outlook import Outlook, look_ahead
from .path import Path
from .routes import Routes
from .scoring.candidates import HIT_RADIUS_M
from .scoring.features import LOG_TIME
from .scoring.forecast import Ahead, Summary, amount_left, forecast
from .scoring.listing import AREA_RADIUS_M
from .scoring.matching import SLACK_S
from .scoring.networks import EnRouteWeights
from .steadying import steady
from .zones import Zones


class Scored(NamedTuple):
    """All the numbers of an update."""

    outlook: Outlook
    ends: Rows[Ahead]
    # Each candidate's chance that the `ends` do not account for.
    unlisted: Floats
    summary: Summary
    # As `Path.totals`.
    totals: tuple[float, float, float]


def score_update(
    trip: OpenTrip,
    path: Path,
    routes: Callable[[], Routes],
    zones: Zones,
    weights: EnRouteWeights,
) -> Scored:
    """At the latest fix of `path`. The trip's `memory` moves on to it."""
    plane, points = cast(Plane, trip.plane), path.points()
    lines = trip.lines_for(points, plane, routes)
    candidates, _, scene = outlook = look_ahead(trip, plane, points, lines, zones)
    ends, unlisted = Ahead.zeros(MAX_LISTED), np.empty(len(candidates))
    networks, now = (weights.choice.values, weights.claims.values), points[-1]
    summary = forecast(
        workspace.scratch, *networks, scene, candidates, plane, now, lines.hit_bias, ends, unlisted
    )
    ends, totals = ends[: summary.listed], path.totals()  # `now` may be rounded to decimetres.
    steady(ends, trip.memory, totals[0], totals[1])
    return Scored(outlook, ends, unlisted, summary, totals)


def write_update(
    trip: OpenTrip, fix: Fix, scored: Scored, zones: Zones, weights: EnRouteWeights
) -> Update:
    outlook, ends, unlisted, summary, (time_s, travelled_m, stood_s) = scored
    _, other, new_place, area_lat, area_lon, in_area = summary
    start, offset_s, rows = trip.start, fix.utc_offset_s, ends.tolist()
    elapsed_s, travelled_m = round(time_s), round(travelled_m)
    destinations: list[DestinationAhead] = [
        {
            "place_id": None if place_id == NO_ID else place_id,
            "zone": None,
            "lat": lat,
            "lon": lon,
            "probability": probability,
            "hit_probability": hit,
            "eta": {"p10_s": p10_s, "p50_s": p50_s, "p90_s": p90_s},
            "arrival_time": format_time(start.time_us + p50_s * SECOND_US, offset_s),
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
    candidates, zone_numbers, scene = outlook
    ends: list[tuple[list[int], float, str | None]] = []
    held = zones.holding([(each["lat"], each["lon"]) for _, each in listed])
    for (row, destination), numbers in zip(listed, held, strict=True):
        destination["zone"] = zones.smallest_name(numbers)
        if candidates["is_zone"][row]:  # It may end anywhere in the zone.
            share = HIT_RADIUS_M**2 * math.pi / zones.all[zone_numbers[row][0]].area_m2
            destination["hit_probability"] = (destination["hit_probability"] or 0) * min(share, 1)
        numbers += zone_numbers[row]
        ends.append((numbers, destination["probability"], destination["arrival_time"]))
    for row in np.flatnonzero(unlisted >= 0.001).tolist():
        if zone_numbers[row]:
            left_s = amount_left(scene.outline[row, LOG_TIME], SLACK_S)
            duration_s = math.ceil((fix.time_us - trip.start_us) // 1000 / 1000 + left_s)
            arrival = format_time(trip.start_us + duration_s * SECOND_US, fix.utc_offset_s)
            ends.append((zone_numbers[row], float(unlisted[row]), arrival))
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
