"""Turn a step's numbers into the published event. NaN, which differs from itself, becomes null."""

import math

from ..schemas.events import TripEvent
from ..schemas.outputs import (
    SCHEMA_VERSION,
    Destination,
    Merge,
    Prediction,
    Regret,
    RegretParts,
    event_id,
)
from ..schemas.times import SECOND_US, format_time, formatter_from
from .spec import ModelSpec
from .state.records import NO_ID, OWN_ORIGIN
from .steps.learner import Learned, Predicted

Origin = tuple[float, float] | tuple[None, None]
NO_ORIGIN = None, None
ORIGIN_FIELDS = "start_x", "start_y", "start_z", "traits"


def origin_of(x: float, y: float, z: float, traits: int) -> Origin:
    """The latitude and longitude that a trip's start came with, from its `ORIGIN_FIELDS`."""
    return published_degrees(x, y, z) if traits & OWN_ORIGIN else NO_ORIGIN


def published_degrees(x: float, y: float, z: float) -> tuple[float, float]:
    """Rounded, so that a position comes out as it came in."""
    lat, lon = math.degrees(math.atan2(z, math.hypot(x, y))), math.degrees(math.atan2(y, x))
    return round(lat * 1e7) / 1e7, round(lon * 1e7) / 1e7


def derived_trip_id(event: TripEvent) -> str:
    return "auto-" + event_id(f"trip {event.kind:d} {event.time_us} {event.vehicle_id}")[:20]


def prediction(
    spec: ModelSpec, vehicle_id: str, predicted: Predicted, origin: Origin
) -> Prediction:
    forecast, trip_id, time_us, offset_s, source_id, trips_seen = predicted
    rows, other, new_place, (area_lat, area_lon, radius_m, in_area), _ = forecast
    time_after = formatter_from(time_us, offset_s)
    destinations: list[Destination] = [
        {
            "place_id": None if place_id == NO_ID else place_id,
            "lat": lat,
            "lon": lon,
            "probability": probability,
            "hit_probability": hit if hit == hit else None,
            "eta": None if p50_s < 0 else {"p10_s": p10_s, "p50_s": p50_s, "p90_s": p90_s},
            "arrival_time": None if p50_s < 0 else time_after(p50_s),
            "distance_m": None,
            "zone": None,
            "stop_id": None,
        }
        for lat, lon, probability, hit, place_id, p10_s, p50_s, p90_s in rows.tolist()
    ]
    return {
        "schema_version": SCHEMA_VERSION,
        "event_id": _event_id("prediction", vehicle_id, trip_id, time_us),
        "vehicle_id": vehicle_id,
        "trip_id": trip_id,
        "time": time_after(0),
        "model": spec.name,
        "model_version": spec.version,
        "trips_seen": trips_seen,
        "source_place": None if source_id == NO_ID else source_id,
        "destinations": destinations,
        "other_probability": other,
        "new_place_probability": new_place,
        "area": {"lat": area_lat, "lon": area_lon, "radius_m": radius_m, "probability": in_area}
        if in_area == in_area
        else None,
        "zones": [],
        "start_lat": origin[0],
        "start_lon": origin[1],
        "start_zone": None,
        "planned": [],
    }


def regret(
    spec: ModelSpec, end: TripEvent, started_as: str | None, learned: Learned, origin: Origin
) -> Regret:
    """`started_as` is the trip id of its prediction, or None if its start never came."""
    ending, changes, curve = learned
    vehicle_id, miss_m, claimed = end.vehicle_id, ending.miss_m, ending.hit_probability
    prediction_id = hit = regret_model_hit = start_time = duration_s = None
    if started_as is not None:
        prediction_id = _event_id("prediction", vehicle_id, started_as, ending.start_us)
        start_time = format_time(ending.start_us, ending.start_offset_s)
        duration_s = round((end.time_us - ending.start_us) / SECOND_US)
        hit = miss_m <= spec.settings.hit_radius_m
        regret_model_hit = ending.regret_model_miss_m <= spec.settings.hit_radius_m
    merged: list[Merge] = []
    dropped: list[int] = []
    for gone, heir in changes:
        if heir == NO_ID:
            dropped.append(gone)
        else:
            merged.append({"from": gone, "into": heir})
    return {
        "schema_version": SCHEMA_VERSION,
        # By the id as sent: an end with an id and one without may close two trips of that id.
        "event_id": _event_id("regret", vehicle_id, end.trip_id or "", end.time_us),
        "vehicle_id": vehicle_id,
        "trip_id": started_as or end.trip_id or derived_trip_id(end),
        "time": format_time(end.time_us, end.utc_offset_s),
        "prediction_event_id": prediction_id,
        "model": spec.name,
        "model_version": spec.version,
        "regret_model": spec.regret_name,
        "trip_number": ending.trip_number,
        "source_place": None if ending.source_id == NO_ID else ending.source_id,
        "end_place": None if ending.place_id == NO_ID else ending.place_id,
        "lat": end.lat,
        "lon": end.lon,
        "hit": hit,
        "hit_probability": claimed if claimed == claimed else None,
        "miss_distance_m": round(miss_m * 10) / 10 if miss_m == miss_m else None,
        "regret_model_hit": regret_model_hit,
        "merged_places": merged,
        "dropped_places": dropped,
        "step": _parts(ending.step_total, ending.step_distribution),
        "cumulative": _parts(ending.cumulative_total, ending.cumulative_distribution),
        "oracle_trips": ending.oracle_trips,
        "exact": curve is not None,
        "curve": curve,
        "start_time": start_time,
        "duration_s": duration_s,
        "distance_m": None,
        "zone": None,
        "en_route": None,
        "start_lat": origin[0],
        "start_lon": origin[1],
        "start_zone": None,
        "ended_by": end.ended_by,
        "late": False,
        "replaces": [],
    }


def _parts(total: float, distribution: float) -> RegretParts:
    return {"total": total, "distribution": distribution, "state_space": total - distribution}


def _event_id(kind: str, vehicle_id: str, trip_id: str, time_us: int) -> str:
    # The length keeps apart pairs of ids that spell the same text together.
    return event_id(f"{kind} {time_us} {len(vehicle_id)} {vehicle_id}{trip_id}")
