"""Score an open trip's outlook, and write that as an update."""

import math
from collections.abc import Iterable

import numpy as np

from ...jit.rows import Floats
from ...schemas.events import Fix
from ...schemas.outputs import SCHEMA_VERSION, Area, ZoneArrival, event_id
from ...schemas.times import SECOND_US, format_time
from ...schemas.updates import DestinationAhead, Update
from ..predictors.context.calibration import chance_of
from ..predictors.plane import Plane
from ..state.records import NO_ID
from .open_trip import OpenTrip
from .outlook import Outlook, degrees_at, look_ahead
from .routes import Routes
from .scoring.candidates import (
    HIT_RADIUS_M,
    OTHER,
)
from .scoring.features import LOG_TIME
from .scoring.listing import AREA_RADIUS_M, Listing, list_ends
from .scoring.matching import SLACK_M, SLACK_S
from .scoring.networks import EnRouteWeights
from .zones import Zones

MAX_LISTED_ZONES = 10
_LEAST_ZONE_PROBABILITY = 0.01
# A candidate with fewer visits is a start or a zone, so ending there is ending somewhere new.
_VISITED = 0.3
_LEAST_UNVISITED_PROBABILITY = 0.02
_MOST_LISTED_PROBABILITY = 0.999
_LONGEST_LOG = math.log(1e8)


def write_update(
    trip: OpenTrip, plane: Plane, fix: Fix, routes: Routes, zones: Zones, weights: EnRouteWeights
) -> Update:
    outlook = look_ahead(trip, plane, routes, zones)
    candidates, _, scene = outlook
    listing = list_ends(scene, weights.chances(scene))
    *claims, (area_log_odds, *_) = np.array(weights.claims_for(scene, listing)).T.tolist()
    is_new = candidates["visits"] < _VISITED
    is_new[OTHER], is_new[candidates["rank"] > 0] = False, False

    # By the candidate that each began at.
    listed: list[tuple[int, DestinationAhead]] = []
    rows = zip(listing.candidates.tolist(), listing.discs.tolist(), claims, strict=False)
    for row, (x, y, chance), (log_odds, *logs_left) in rows:
        if is_new[row] and chance < _LEAST_UNVISITED_PROBABILITY:
            listing.unlisted[row] += chance
            continue
        hit = chance_of(log_odds + (0 if listed else routes.hit_bias))
        destination = _destination(trip, plane, fix, (x, y), logs_left)
        if (place_id := int(candidates["place_id"][row])) != NO_ID:
            destination["place_id"] = place_id
        # The chances favour a trip's early moments, so the claim takes over with the route.
        probability = chance + scene.say * (hit - chance)
        destination["probability"] = min(probability, listed[-1][1]["probability"] if listed else 1)
        destination["hit_probability"] = hit
        listed.append((row, destination))
    destinations = [destination for _, destination in listed]
    rest = _leave_a_rest(destinations)
    unlisted = listing.unlisted * (rest / max(listing.unlisted.sum(), 1e-300))
    new_place = min(float(unlisted @ is_new), rest)

    start, now = trip.start, trip.path.progress
    in_zones = _in_zones(trip, fix, outlook, zones, listed, unlisted) if zones else []
    return {
        "schema_version": SCHEMA_VERSION,
        "event_id": event_id(f"update {fix.time_us} {start.prediction_event_id}"),
        "prediction_event_id": start.prediction_event_id,
        "vehicle_id": start.vehicle_id,
        "trip_id": start.trip_id,
        "time": format_time(fix.time_us, fix.utc_offset_s),
        "lat": fix.lat,
        "lon": fix.lon,
        "elapsed_s": round(now.time_ms / 1000),
        "travelled_m": round(now.travelled_m),
        "model": start.model,
        "model_version": event_id(start.model_version + weights.fingerprint)[:16],
        "destinations": destinations,
        "other_probability": rest - new_place,
        "new_place_probability": new_place,
        "area": _area(plane, listing, area_log_odds, destinations),
        "zones": in_zones,
    }


def _destination(
    trip: OpenTrip, plane: Plane, fix: Fix, at: tuple[float, float], logs_left: list[float]
) -> DestinationAhead:
    """Where it lies, and how far and how long it is. The caller fills in the rest."""
    (*log_times, log_distance), now = logs_left, trip.path.progress
    elapsed_s = now.time_ms / 1000
    p10_s, p50_s, p90_s = (math.ceil(elapsed_s + _left(each, SLACK_S)) for each in log_times)
    remaining_m = round(max(_left(log_distance, SLACK_M), math.dist(at, (now.x, now.y))))
    lat, lon = degrees_at(plane, *at)
    return {
        "place_id": None,
        "zone": None,
        "lat": lat,
        "lon": lon,
        "probability": 0.0,
        "hit_probability": None,
        "eta": {"p10_s": p10_s, "p50_s": p50_s, "p90_s": p90_s},
        "arrival_time": format_time(trip.start_us + p50_s * SECOND_US, fix.utc_offset_s),
        "distance_m": round(now.travelled_m) + remaining_m,
        "remaining_m": remaining_m,
    }


def _leave_a_rest(destinations: list[DestinationAhead]) -> float:
    """The chance of any other end. Claims are made one by one, so they may have to be scaled."""
    total = sum(each["probability"] for each in destinations)
    if total > _MOST_LISTED_PROBABILITY:
        for each in destinations:
            each["probability"] *= _MOST_LISTED_PROBABILITY / total
    return 1.0 - min(total, _MOST_LISTED_PROBABILITY)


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
            left_s = _left(scene.outline[row, LOG_TIME], SLACK_S)
            duration_s = math.ceil(trip.path.progress.time_ms / 1000 + left_s)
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
    likely = (zone for zone in found.values() if zone["probability"] >= _LEAST_ZONE_PROBABILITY)
    return sorted(likely, key=lambda zone: -zone["probability"])[:MAX_LISTED_ZONES]


def _area(
    plane: Plane, listing: Listing, log_odds: float, destinations: list[DestinationAhead]
) -> Area:
    x, y, _ = listing.discs[-1].tolist()
    (lat, lon), inside = degrees_at(plane, x, y), chance_of(log_odds)
    if destinations and math.dist(listing.discs[0, :2], (x, y)) < AREA_RADIUS_M - HIT_RADIUS_M:
        inside = max(inside, destinations[0]["hit_probability"] or 0.0)
    return {"lat": lat, "lon": lon, "radius_m": AREA_RADIUS_M, "probability": inside}


def _left(logarithm: float, slack: float) -> float:
    return max(math.exp(min(logarithm, _LONGEST_LOG)) - slack, 0.0)
