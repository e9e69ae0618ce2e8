"""Work out where an open trip is going, from its path so far, and write that as an update."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...jit.rows import Floats, Table
from ...schemas.events import Fix
from ...schemas.outputs import SCHEMA_VERSION, Area, ZoneArrival, event_id
from ...schemas.times import SECOND_US, format_time
from ...schemas.updates import DestinationAhead, Update
from ..geo import EARTH_RADIUS_M, to_degrees
from ..predictors.context.calibration import chance_of
from ..predictors.plane import Plane, to_globe, to_plane
from ..state.records import NO_ID
from .open_trip import OpenTrip
from .path import X, Y
from .routes import Routes
from .scoring.candidates import (
    CANDIDATE,
    FIRST_POINT,
    HIT_RADIUS_M,
    NEW,
    OTHER,
)
from .scoring.features import LOG_TIME, Scene, describe
from .scoring.listing import AREA_RADIUS_M, Listing, list_ends
from .scoring.matching import SLACK_M, SLACK_S, collect_votes
from .scoring.networks import EnRouteWeights
from .zones import Zones

MAX_LISTED_ZONES = 10
_UNVISITED_ZONES = 8
# The middle of a district says little of where in it a trip will end.
_LARGEST_CANDIDATE_ZONE_M = 2000.0
_LEAST_ZONE_PROBABILITY = 0.01
# A candidate with fewer visits is a start or a zone, so ending there is ending somewhere new.
_VISITED = 0.3
_LEAST_UNVISITED_PROBABILITY = 0.02
_LONGEST_LOG = math.log(1e8)


class Outlook(NamedTuple):
    """A trip's candidates at its latest fix, the zones that hold each, and how each looks."""

    candidates: Table
    zone_numbers: list[list[int]]
    scene: Scene


def look_ahead(trip: OpenTrip, plane: Plane, routes: Routes, zones: Zones) -> Outlook:
    points, candidates, zone_numbers = trip.path.points(), trip.candidates, list[list[int]]()
    if zones:
        if trip.zones_of_candidates is None:
            spots = candidates[["x", "y"]][FIRST_POINT:].tolist()
            held = zones.holding([_degrees(plane, x, y) for x, y in spots])
            trip.zones_of_candidates = [[], [], *held]
        candidates, zone_numbers = _with_unvisited_zones(
            trip, trip.zones_of_candidates, plane, points, zones
        )
    votes = collect_votes(routes.rows, plane, points, candidates, trip.start.local_s)
    return Outlook(candidates, zone_numbers, describe(points, candidates, votes, trip.start.habits))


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


def write_update(
    trip: OpenTrip, plane: Plane, fix: Fix, routes: Routes, zones: Zones, weights: EnRouteWeights
) -> Update:
    candidates, zone_numbers, scene = look_ahead(trip, plane, routes, zones)
    chances = weights.chances(scene)
    listing = list_ends(scene, chances)
    *claims, (area_log_odds, *_) = np.array(weights.claims_for(scene, listing)).T.tolist()
    is_new = candidates["visits"] < _VISITED
    is_new[OTHER], is_new[candidates["rank"] > 0] = False, False
    new_place, listed = float(listing.unlisted @ is_new), 0.0

    start, now = trip.start, trip.path.progress
    elapsed_s, travelled_m, here = now.time_ms / 1000, now.travelled_m, (now.x, now.y)
    destinations, arrivals = list[DestinationAhead](), dict[int, str]()
    rows = zip(listing.candidates.tolist(), listing.discs.tolist(), claims, strict=False)
    for row, (x, y, probability), (log_odds, *log_times, log_distance) in rows:
        if is_new[row] and probability < _LEAST_UNVISITED_PROBABILITY:
            new_place += probability
            continue
        p10_s, p50_s, p90_s = (math.ceil(elapsed_s + _left(each, SLACK_S)) for each in log_times)
        straight_m = math.dist((x, y), here)
        remaining_m = round(max(_left(log_distance, SLACK_M), straight_m))
        (lat, lon), place_id = _degrees(plane, x, y), int(candidates["place_id"][row])
        hit = chance_of(log_odds + (0 if destinations else routes.hit_bias))
        if candidates["is_zone"][row]:
            hit *= min(HIT_RADIUS_M**2 * math.pi / zones.all[zone_numbers[row][0]].area_m2, 1)
        arrivals[row] = format_time(start.time_us + p50_s * SECOND_US, fix.utc_offset_s)
        listed += probability
        destinations.append(
            {
                "place_id": None if place_id == NO_ID else place_id,
                "zone": None,
                "lat": lat,
                "lon": lon,
                "probability": probability,
                "hit_probability": hit,
                "eta": {"p10_s": p10_s, "p50_s": p50_s, "p90_s": p90_s},
                "arrival_time": arrivals[row],
                "distance_m": round(travelled_m) + remaining_m,
                "remaining_m": remaining_m,
            }
        )

    in_zones = list[ZoneArrival]()
    if zones:
        held = zones.holding([(each["lat"], each["lon"]) for each in destinations])
        for destination, numbers in zip(destinations, held, strict=True):
            destination["zone"] = zones.smallest_name(numbers)
        for row in set(np.flatnonzero(chances >= 0.001).tolist()) - arrivals.keys():
            left_s = _left(scene.outline[row, LOG_TIME], SLACK_S)
            arrival_us = start.time_us + math.ceil(elapsed_s + left_s) * SECOND_US
            arrivals[row] = format_time(arrival_us, fix.utc_offset_s)
        shares = ((zone_numbers[row], float(chances[row]), at) for row, at in arrivals.items())
        in_zones = zone_arrivals(zones, shares)
    return {
        "schema_version": SCHEMA_VERSION,
        "event_id": event_id(f"update {fix.time_us} {start.prediction_event_id}"),
        "prediction_event_id": start.prediction_event_id,
        "vehicle_id": start.vehicle_id,
        "trip_id": start.trip_id,
        "time": format_time(fix.time_us, fix.utc_offset_s),
        "lat": fix.lat,
        "lon": fix.lon,
        "elapsed_s": round(elapsed_s),
        "travelled_m": round(travelled_m),
        "model": start.model,
        "model_version": event_id(start.model_version + weights.fingerprint)[:16],
        "destinations": destinations,
        "other_probability": max(1 - listed - new_place, 0.0),
        "new_place_probability": min(new_place, 1.0),
        "area": _area(plane, listing, area_log_odds, destinations),
        "zones": in_zones,
    }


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
    (lat, lon), inside = _degrees(plane, x, y), chance_of(log_odds)
    if destinations and math.dist(listing.discs[0, :2], (x, y)) < AREA_RADIUS_M - HIT_RADIUS_M:
        inside = max(inside, destinations[0]["hit_probability"] or 0.0)
    return {"lat": lat, "lon": lon, "radius_m": AREA_RADIUS_M, "probability": inside}


def _left(logarithm: float, slack: float) -> float:
    return max(math.exp(min(logarithm, _LONGEST_LOG)) - slack, 0.0)


def _degrees(plane: Plane, x: float, y: float) -> tuple[float, float]:
    lat, lon = to_degrees(to_globe(plane, x, y))
    return float(lat), float(lon)
