"""One vehicle: its regret, its places and its latest predictions."""

import math
from collections import Counter, defaultdict
from sqlite3 import Connection
from typing import Any

import orjson

from tripcast.dashboard.fleet_view import VEHICLE_COLUMNS, select
from tripcast.dashboard.store import as_learned

_MOST_TRIPS = 2000
_MOST_LONE_ENDS = 200
_MOST_TRANSITIONS = 60
_RECENT_TRIPS = 15
_OUTCOME = ("trip_number", "source_place", "end_place", "hit", "miss_distance_m")

Event = dict[str, Any]


class _PlaceIds:
    """What has become of the ids that earlier events used."""

    def __init__(self, trips: list[Event]) -> None:
        self._merged_into: dict[int | None, int] = {}
        self.dropped: set[int] = set()
        # Backwards, each merge's target is already final, so no chain needs following.
        for trip in reversed(trips):
            merges, dropped = orjson.loads(trip["place_changes"] or "[[], []]")
            self.dropped.update(dropped)
            for gone, into in reversed(merges):
                self._merged_into[gone] = self._merged_into.get(into, into)

    def now(self, place_id: int | None) -> int | None:
        return self._merged_into.get(place_id, place_id)


def vehicle(db: Connection, vehicle_id: str) -> dict[str, Any] | None:
    found = select(db, f"SELECT {VEHICLE_COLUMNS} FROM vehicles WHERE vehicle_id = ?", vehicle_id)
    if not found:
        return None
    latest = "WHERE vehicle_id = ? ORDER BY time_us DESC, event_id DESC LIMIT ?"
    trips = as_learned(select(db, f"SELECT * FROM trips {latest}", vehicle_id, _MOST_TRIPS))
    # More than are shown, since some belong to trips that never ended.
    predictions = select(db, f"SELECT * FROM predictions {latest}", vehicle_id, 4 * _RECENT_TRIPS)
    ids = _PlaceIds(trips)
    for trip in trips:
        trip["source_place"] = ids.now(trip["source_place"])
        trip["end_place"] = ids.now(trip["end_place"])
    for prediction in predictions:
        prediction["place_id"] = ids.now(prediction["place_id"])
    return {
        **found[0],
        "curve": {
            "trip_number": [trip["trip_number"] for trip in trips],
            "total": [trip["cumulative_total"] for trip in trips],
            "distribution": [trip["cumulative_distribution"] for trip in trips],
            "state_space": [trip["cumulative_state_space"] for trip in trips],
            "exact": [bool(trip["exact"]) for trip in trips],
        },
        **_map(trips, ids.dropped),
        "latest": _latest(trips, predictions),
    }


def _map(trips: list[Event], dropped: set[int]) -> dict[str, Any]:
    ends: dict[int | None, list[Event]] = defaultdict(list)
    for trip in trips:
        if trip["end_place"] not in dropped:
            ends[trip["end_place"]].append(trip)
    lone = ends.pop(None, [])[-_MOST_LONE_ENDS:]
    transitions = Counter(
        (trip["source_place"], trip["end_place"])
        for trip in trips
        if trip["source_place"] != trip["end_place"]
        and trip["source_place"] in ends
        and trip["end_place"] in ends
    )
    return {
        "places": [
            {"place_id": place_id, "trips": len(there), **_centre(there)}
            for place_id, there in ends.items()
        ],
        "lone_ends": [{"lat": trip["lat"], "lon": trip["lon"]} for trip in lone],
        "transitions": [
            {"from": source, "to": end, "trips": count}
            for (source, end), count in transitions.most_common(_MOST_TRANSITIONS)
        ],
    }


def _centre(ends: list[Event]) -> dict[str, float]:
    """A mean on the sphere, which holds across longitude 180 and at the poles."""
    x = y = z = 0.0
    for end in ends:
        lat, lon = math.radians(end["lat"]), math.radians(end["lon"])
        x += math.cos(lat) * math.cos(lon)
        y += math.cos(lat) * math.sin(lon)
        z += math.sin(lat)
    lat, lon = math.atan2(z, math.hypot(x, y)), math.atan2(y, x)
    return {"lat": round(math.degrees(lat), 6), "lon": round(math.degrees(lon), 6)}


def _latest(trips: list[Event], predictions: list[Event]) -> list[dict[str, Any]]:
    """Predictions beside their ends, newest first. Either half may be missing."""
    ends = {trip["prediction_event_id"]: trip for trip in trips}
    known = {prediction["event_id"] for prediction in predictions}
    pairs: list[tuple[Event, Event | None, Event | None]] = [
        (prediction, prediction, ends.get(prediction["event_id"])) for prediction in predictions
    ]
    pairs += [
        (trip, None, trip)
        for trip in trips[-_RECENT_TRIPS:]
        if trip["prediction_event_id"] not in known
    ]
    pairs.sort(key=lambda pair: pair[0]["time_us"], reverse=True)
    return [
        {
            "time": first["time"],
            "prediction": start and {name: start[name] for name in ("place_id", "probability")},
            "end": end and {name: end[name] for name in _OUTCOME},
        }
        for first, start, end in pairs[:_RECENT_TRIPS]
    ]
