"""Write the numbers of an update as the event that is published."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache

from ...schemas.events import Fix
from ...schemas.outputs import SCHEMA_VERSION, ZoneArrival, event_id
from ...schemas.times import SECOND_US, format_time, formatter_from
from ...schemas.updates import DestinationAhead, Update
from ..state.records import NO_ID
from .blending import likeliest_zones
from .open_trip import OpenTrip
from .scored import Scored, ZoneChances
from .scoring.candidates import HIT_RADIUS_M
from .scoring.forecast import amount_left
from .scoring.listing import AREA_RADIUS_M
from .scoring.matching import SLACK_S
from .zones import Zones


def write_update(trip: OpenTrip, scored: Scored, fingerprint: str) -> tuple[Fix, Update]:
    """With the fix that it is made at. `fingerprint` is that of the weights."""
    numbers, rows, chances = scored.numbers, scored.ends, scored.zones
    forecast, _, time_us, offset_s, lat, lon, elapsed_s, travelled_m, stood_s = numbers
    _, other, new_place, area_lat, area_lon, in_area = forecast
    start, zones, travelled_m = trip.start, scored.prepared.zones, round(travelled_m)
    fix = Fix(start.vehicle_id, start.trip_id, time_us, offset_s, lat, lon)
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
    if chances:
        listed = [(row[0], each) for row, each in zip(rows, destinations, strict=True)]
        in_zones = _in_zones(trip, fix, zones, listed, chances)
    return fix, {
        "schema_version": SCHEMA_VERSION,
        "event_id": event_id(f"update {time_us} {start.prediction_event_id}"),
        "prediction_event_id": start.prediction_event_id,
        "vehicle_id": start.vehicle_id,
        "trip_id": start.trip_id,
        "time": format_time(time_us, offset_s),
        "lat": lat,
        "lon": lon,
        "elapsed_s": round(elapsed_s),
        "travelled_m": travelled_m,
        "model": start.model,
        "model_version": _version_of(start.model_version, fingerprint),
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
        "zone": zones.smallest_name(zones.at(lat, lon)) if zones.all else None,
        "planned": [],
    }


@lru_cache(maxsize=16)
def _version_of(start_version: str, fingerprint: str) -> str:
    return event_id(start_version + fingerprint)[:16]


def _in_zones(
    trip: OpenTrip,
    fix: Fix,
    zones: Zones,
    listed: list[tuple[int, DestinationAhead]],
    candidates: ZoneChances,
) -> list[ZoneArrival]:
    """Label the destinations, and add up each zone's chance."""
    zone_numbers, chances, log_times = candidates
    ends: list[tuple[Sequence[int], float, str | None]] = []
    held = zones.holding([(each["lat"], each["lon"]) for _, each in listed])
    for (row, destination), numbers in zip(listed, held, strict=True):
        destination["zone"] = zones.smallest_name(numbers)
        if row >= len(trip.narrow_candidates):  # It is a zone, and may end anywhere in it.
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
    zones: Zones, ends: Iterable[tuple[Sequence[int], float, str | None]]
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
