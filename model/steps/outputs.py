"""Turn what the kernels wrote into the published events."""

import struct
from typing import NamedTuple

from tripcast.model.spec import ModelSpec
from tripcast.model.state.memory import Counters, State
from tripcast.model.state.records import DESTINATION, NO_ID, Table
from tripcast.model.state.tables import DESTINATIONS_OFFSET, FORECAST_OFFSET
from tripcast.schemas.events import TripEvent
from tripcast.schemas.outputs import (
    SCHEMA_VERSION,
    CurvePoint,
    Destination,
    Merge,
    Prediction,
    Regret,
    RegretParts,
    event_id,
)
from tripcast.schemas.times import SECOND_US, format_time

# Several times quicker than reading the same rows through numpy.
_FORECAST = struct.Struct("<6d2q4i")
_DESTINATION = struct.Struct("<4dq3i4x")


class Ending(NamedTuple):
    """How a trip ended. NaN stands for null, and is the only value that differs from itself."""

    trip_id: str
    has_start: bool
    curve: list[CurvePoint] | None
    start_offset_s: int
    source_id: int
    place_id: int
    start_us: int
    step_total: float
    step_distribution: float
    total: float
    distribution: float
    miss_m: float
    regret_model_miss_m: float
    hit_probability: float


def derived_trip_id(event: TripEvent) -> str:
    return "auto-" + event_id(f"trip {event.kind:d} {event.time_us} {event.vehicle_id}")[:20]


def prediction(spec: ModelSpec, vehicle_id: str, state: State) -> Prediction:
    data = state.buffer.data
    (
        other,
        new_place,
        lat,
        lon,
        radius_m,
        in_area,
        time_us,
        source_id,
        offset_s,
        seen,
        slot,
        listed,
    ) = _FORECAST.unpack_from(data, FORECAST_OFFSET)
    rows = data[DESTINATIONS_OFFSET : DESTINATIONS_OFFSET + listed * DESTINATION.itemsize]
    destinations: list[Destination] = [
        {
            "place_id": None if place_id == NO_ID else place_id,
            "lat": at_lat,
            "lon": at_lon,
            "probability": probability,
            "hit_probability": hit if hit == hit else None,
            "eta": None if p50_s < 0 else {"p10_s": p10_s, "p50_s": p50_s, "p90_s": p90_s},
            "arrival_time": None
            if p50_s < 0
            else format_time(time_us + p50_s * SECOND_US, offset_s),
            "distance_m": None,
            "zone": None,
        }
        for at_lat, at_lon, probability, hit, place_id, p10_s, p50_s, p90_s in (
            _DESTINATION.iter_unpack(rows)
        )
    ]
    trip_id = state.trip_ids[slot]
    return {
        "schema_version": SCHEMA_VERSION,
        "event_id": _event_id("prediction", vehicle_id, trip_id, time_us),
        "vehicle_id": vehicle_id,
        "trip_id": trip_id,
        "time": format_time(time_us, offset_s),
        "model": spec.name,
        "model_version": spec.version,
        "trips_seen": seen,
        "source_place": None if source_id == NO_ID else source_id,
        "destinations": destinations,
        "other_probability": other,
        "new_place_probability": new_place,
        "area": {"lat": lat, "lon": lon, "radius_m": radius_m, "probability": in_area}
        if in_area == in_area
        else None,
        "zones": [],
    }


def regret(
    spec: ModelSpec, end: TripEvent, ending: Ending, counters: Counters, changes: Table
) -> Regret:
    vehicle_id, trip_id, miss_m = end.vehicle_id, ending.trip_id, ending.miss_m
    prediction_id = hit = regret_model_hit = start_time = duration_s = None
    if ending.has_start:
        prediction_id = _event_id("prediction", vehicle_id, trip_id, ending.start_us)
        start_time = format_time(ending.start_us, ending.start_offset_s)
        duration_s = round((end.time_us - ending.start_us) / SECOND_US)
        hit = miss_m <= spec.settings.hit_radius_m
        regret_model_hit = ending.regret_model_miss_m <= spec.settings.hit_radius_m
    merged: list[Merge] = []
    dropped: list[int] = []
    if count := changes.item(0):
        for gone, heir in changes[1 : count + 1].tolist():
            if heir == NO_ID:
                dropped.append(gone)
            else:
                merged.append({"from": gone, "into": heir})
    claimed = ending.hit_probability
    return {
        "schema_version": SCHEMA_VERSION,
        # By the id as sent: an end with an id and one without may close two trips of that id.
        "event_id": _event_id("regret", vehicle_id, end.trip_id or "", end.time_us),
        "vehicle_id": vehicle_id,
        "trip_id": trip_id,
        "time": format_time(end.time_us, end.utc_offset_s),
        "prediction_event_id": prediction_id,
        "model": spec.name,
        "model_version": spec.version,
        "regret_model": spec.regret_name,
        "trip_number": counters.trips_seen,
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
        "cumulative": _parts(ending.total, ending.distribution),
        "oracle_trips": counters.oracle_trips,
        "exact": ending.curve is not None,
        "curve": ending.curve,
        "start_time": start_time,
        "duration_s": duration_s,
        "distance_m": None,
        "zone": None,
        "en_route": None,
    }


def _parts(total: float, distribution: float) -> RegretParts:
    return {"total": total, "distribution": distribution, "state_space": total - distribution}


def _event_id(kind: str, vehicle_id: str, trip_id: str, time_us: int) -> str:
    # The length keeps apart pairs of ids that spell the same text together.
    return event_id(f"{kind} {time_us} {len(vehicle_id)} {vehicle_id}{trip_id}")
