"""Give a forecast destinations that its model knew nothing of, such as a planned stop."""

import math
from collections.abc import Sequence
from typing import Any, cast

from ...schemas.outputs import Area, Destination, Prediction, ZoneArrival
from ...schemas.updates import Update
from ..geo import distance_m, to_point
from ..state.records import MAX_LISTED
from .scoring.candidates import HIT_RADIUS_M
from .zones import Zones

MAX_LISTED_ZONES = 10
LEAST_ZONE_PROBABILITY = 0.01
_MOST_PROBABILITY = 0.999


def apart_m(one: Any, other: Any) -> float:
    """Between any two parts of events that have a `lat` and a `lon`."""
    return distance_m(to_point(one["lat"], one["lon"]), to_point(other["lat"], other["lon"]))


def listed_at(forecast: Prediction | Update, spot: Any) -> Destination | None:
    """The listed destination that is the same end as this spot."""
    near = (each for each in forecast["destinations"] if abs(each["lat"] - spot["lat"]) < 0.002)
    nearest = min(near, key=lambda each: apart_m(each, spot), default=None)
    return nearest if nearest and apart_m(nearest, spot) <= HIT_RADIUS_M else None


def blend(forecast: Prediction | Update, added: Sequence[Destination], zones: Zones) -> None:
    """List `added` with their chances, and shrink all the other chances to make room.

    One that is listed already takes that entry's place, its ids, and its chance if that is more.
    """
    kept, replaced = cast("list[Destination]", forecast["destinations"]), list[float]()
    for new in added:
        old = listed_at(forecast, new)
        replaced.append(old["probability"] if old else 0.0)
        if old:
            kept.remove(old)
            new["place_id"], new["stop_id"] = old["place_id"], new["stop_id"] or old["stop_id"]
            new["probability"] = max(new["probability"], old["probability"])
    excess = max(sum(new["probability"] for new in added) / _MOST_PROBABILITY, 1.0)
    for new in added:
        new["hit_probability"] = new["probability"] = new["probability"] / excess
    room, others = 1 - sum(new["probability"] for new in added), 1 - sum(replaced)
    scale = min(room / max(others, 1e-9), 1.0)
    for each in kept:
        each["probability"] *= scale
        each["hit_probability"] = each["hit_probability"] and each["hit_probability"] * scale
    kept[:] = sorted([*added, *kept], key=lambda each: -each["probability"])[:MAX_LISTED]
    forecast["new_place_probability"] *= scale
    unlisted = 1 - math.fsum(each["probability"] for each in kept)
    forecast["other_probability"] = max(unlisted - forecast["new_place_probability"], 0.0)
    if forecast["area"]:
        _blend_area(forecast["area"], added, replaced, scale)
    if zones:
        forecast["zones"] = _blended_zones(forecast["zones"], added, replaced, scale, zones)


def _blend_area(
    area: Area, added: Sequence[Destination], replaced: list[float], scale: float
) -> None:
    inside = [at for at, new in enumerate(added) if apart_m(new, area) <= area["radius_m"]]
    others = max(area["probability"] - sum(replaced[at] for at in inside), 0.0)
    area["probability"] = min(scale * others + sum(added[at]["probability"] for at in inside), 1.0)
    best = max(added, key=lambda new: new["probability"])
    if best["probability"] > area["probability"]:
        area["lat"], area["lon"] = best["lat"], best["lon"]
        around = (new for new in added if apart_m(new, area) <= area["radius_m"])
        area["probability"] = sum(new["probability"] for new in around)


def _blended_zones(
    listed: list[ZoneArrival],
    added: Sequence[Destination],
    replaced: list[float],
    scale: float,
    zones: Zones,
) -> list[ZoneArrival]:
    found = {zone["name"]: zone for zone in listed}
    for zone in listed:
        zone["probability"] *= scale
    held = zones.holding([(new["lat"], new["lon"]) for new in added])
    for new, old_probability, numbers in zip(added, replaced, held, strict=True):
        new["zone"] = zones.smallest_name(numbers)
        for name in dict.fromkeys(zones.all[number].name for number in numbers):
            zone = found.setdefault(name, {"name": name, "probability": 0.0, "arrival_time": None})
            others = max(zone["probability"] - scale * old_probability, 0.0)
            zone["probability"] = min(others + new["probability"], 1.0)
            if new["probability"] >= others:
                zone["arrival_time"] = new["arrival_time"]
    return likeliest_zones(found)


def likeliest_zones(found: dict[str, ZoneArrival]) -> list[ZoneArrival]:
    likely = (zone for zone in found.values() if zone["probability"] >= LEAST_ZONE_PROBABILITY)
    return sorted(likely, key=lambda zone: -zone["probability"])[:MAX_LISTED_ZONES]
