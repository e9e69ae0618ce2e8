"""Write the events of `vehicle-stops`."""

import math
from collections.abc import Iterator
from datetime import UTC
from typing import Any, NamedTuple

from ...schemas.events import Fix, TripEvent
from ...schemas.outputs import SCHEMA_VERSION, PlannedArrival, Prediction, event_id
from ...schemas.stops import StopEvent, StopType
from ...schemas.times import SECOND_US, format_time, parse_time
from ...schemas.updates import Update
from ..en_route.blending import apart_m, listed_at
from ..en_route.open_trip import OpenTrip
from ..en_route.outlook import degrees_at
from ..en_route.zones import Zones

_LEAST_APPROACH_PROBABILITY = 0.5
# Stops this near each other are one call, so whoever nears the first nears them all.
_SAME_CALL_M = 50
# A moving vehicle's signal is lost after this long, or this many of its usual intervals.
LEAST_SILENCE_S, _MISSED_INTERVALS = 120.0, 2.5
_STILL_KMH = 5.0


class Spot(NamedTuple):
    """What a stop event is about. Each part is None if it is unknown, or if there is none."""

    lat: float | None = None
    lon: float | None = None
    zone: str | None = None
    place_id: int | None = None
    stop_id: str | None = None


def spot_at(
    lat: float, lon: float, zones: Zones, place_id: int | None = None, stop_id: str | None = None
) -> Spot:
    if math.isnan(lat):
        return Spot()
    zone = zones.smallest_name(zones.at(lat, lon)) if zones else None
    return Spot(lat, lon, zone, place_id, stop_id)


def stop_event(
    kind: StopType,
    cause: TripEvent | Fix,
    trip_id: str,
    spot: Spot,
    planned: list[PlannedArrival],
    noticed_after_us: int | None = 0,
) -> StopEvent:
    """It is dated as `cause`. The caller fills in what only this type has."""
    time_us, offset_s, vehicle_id = cause.time_us, cause.utc_offset_s, cause.vehicle_id
    time = format_time(time_us, offset_s)
    noticed = None if noticed_after_us is None else time
    if noticed_after_us:
        noticed = format_time(time_us + noticed_after_us, offset_s)
    # One fix may bring a vehicle near several things.
    target = repr((spot.zone, spot.stop_id)) if kind == "approaching" else ""
    return {
        "schema_version": SCHEMA_VERSION,
        "event_id": event_id(f"{kind}{target} {time_us} {len(vehicle_id)} {vehicle_id}{trip_id}"),
        "type": kind,
        "vehicle_id": vehicle_id,
        "trip_id": trip_id,
        "time": time,
        "noticed_time": noticed,
        "lat": spot.lat,
        "lon": spot.lon,
        "zone": spot.zone,
        "place_id": spot.place_id,
        "stop_id": spot.stop_id,
        "arrival_time": None,
        "probability": None,
        "stay": None,
        "stayed_s": None,
        "planned": planned,
    }


def silence_limit_s(trip: OpenTrip) -> float | None:
    """How long a silence means a lost signal. None unless its latest fix showed it moving."""
    progress = trip.path.progress
    if not progress.interval_ms or progress.rest.is_standing:
        return None
    if progress.rest.last_speed_kmh < _STILL_KMH:
        return None
    return max(LEAST_SILENCE_S, _MISSED_INTERVALS * progress.interval_ms / 1000)


def signal_lost(trip: OpenTrip, zones: Zones) -> tuple[Fix, StopEvent] | None:
    """It is dated and placed by the trip's latest fix."""
    start, progress, update = trip.start, trip.path.progress, trip.latest_update
    if trip.plane is None:
        return None
    time_us, offset_s = (
        start.time_us + 1000 * progress.time_ms,
        start.local_s - start.time_us // SECOND_US,
    )
    lat, lon = degrees_at(trip.plane, progress.x, progress.y)
    fix, planned = (
        Fix(start.vehicle_id, None, time_us, offset_s, lat, lon),
        update and update["planned"],
    )
    spot = spot_at(lat, lon, zones)
    return fix, stop_event("signal_lost", fix, start.trip_id, spot, planned or [], None)


def approaches(
    cause: TripEvent | Fix,
    forecast: Prediction | Update,
    announced: list[str],
    within_s: float,
    zones: Zones,
) -> list[StopEvent]:
    """One for each planned stop and zone that is now near. `announced` has the trip's so far."""
    events = []
    noticed_after_us = cause.noticed_after_us if isinstance(cause, TripEvent) else 0
    for spot, arrival_time, probability in _likely_ends(forecast, announced, zones):
        if 0 <= parse_time(arrival_time, UTC)[0] - cause.time_us <= within_s * SECOND_US:
            trip_id, planned = forecast["trip_id"], forecast["planned"]
            event = stop_event("approaching", cause, trip_id, spot, planned, noticed_after_us)
            event["arrival_time"], event["probability"] = arrival_time, probability
            events.append(event)
            # A planned stop's event names its zone, and so does for both.
            announced += [f"{kind} {name}" for kind, name in _names_of(spot) if name is not None]
    return events


def _names_of(spot: Spot) -> list[tuple[str, str | None]]:
    return [("stop", spot.stop_id), ("zone", spot.zone)]


def _likely_ends(
    forecast: Prediction | Update, announced: list[str], zones: Zones
) -> Iterator[tuple[Spot, str, float]]:
    planned = forecast["planned"]
    if planned and (first := planned[0])["probability"] >= _LEAST_APPROACH_PROBABILITY:
        for stop in planned:
            if apart_m(stop, first) > _SAME_CALL_M:
                break
            if f"stop {stop['stop_id']}" not in announced:
                place_id = (listed_at(forecast, stop) or {"place_id": None})["place_id"]
                spot = spot_at(stop["lat"], stop["lon"], zones, place_id, stop["stop_id"])
                yield spot, stop["arrival_time"], first["probability"]
    for zone in forecast["zones"]:
        name, arrival_time = zone["name"], zone["arrival_time"]
        is_likely = zone["probability"] >= _LEAST_APPROACH_PROBABILITY
        if is_likely and arrival_time and f"zone {name}" not in announced:
            yield _spot_in(name, forecast, zones), arrival_time, zone["probability"]


def _spot_in(zone: str, forecast: Prediction | Update, zones: Zones) -> Spot:
    """The likeliest destination there."""
    listed: list[Any] = forecast["destinations"]
    for each in listed:
        if any(zones.all[number].name == zone for number in zones.at(each["lat"], each["lon"])):
            return Spot(each["lat"], each["lon"], zone, each["place_id"])
    return Spot(zone=zone)
