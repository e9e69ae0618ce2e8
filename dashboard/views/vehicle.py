"""One vehicle: its hits and regret, its places and its latest predictions."""

from collections import Counter, defaultdict
from sqlite3 import Connection

import orjson

from ...schemas.times import format_time
from ..index.database import select
from ..index.flags import Trend, hit_rate_trend, leading_flag, regret_trend
from ..index.history import PlaceIds, as_learned
from ..index.rows import UNIT, Row, read_time
from ..index.sphere import centre
from ..index.summaries import NEWEST_FIRST
from ..index.tracks import is_disproved
from .fleet import VEHICLE_COLUMNS
from .learning import regret_a_trip

_MOST_TRIPS = 2000
_MOST_LONE_ENDS = 200
_MOST_TRANSITIONS = 60
_RECENT_TRIPS = 15
_MOST_SHARES = 8
_PICK = ("place_id", "zone", "probability")
_OUTCOME = (
    "trip_number",
    "is_late",
    "source_place",
    "start_zone",
    "end_place",
    "zone",
    "hit",
    "hit_at_half",
    "miss_distance_m",
)


def vehicle(db: Connection, vehicle_id: str) -> Row | None:
    found = select(
        db,
        f"SELECT {VEHICLE_COLUMNS} FROM vehicles WHERE vehicle_id = ? AND last_us NOT NULL",
        vehicle_id,
    )
    if not found:
        return None
    trips = as_learned(select(db, f"SELECT * FROM trips {NEWEST_FIRST}", vehicle_id, _MOST_TRIPS))
    # More than are shown, since some belong to trips that never ended.
    predictions = select(
        db, f"SELECT * FROM predictions {NEWEST_FIRST}", vehicle_id, 4 * _RECENT_TRIPS
    )
    tracks = db.execute("SELECT prediction_event_id FROM tracks WHERE vehicle_id = ?", [vehicle_id])
    ids = PlaceIds(trips)
    ended = {trip["prediction_event_id"] for trip in trips}
    predictions = [
        each
        for each in predictions
        if each["event_id"] in ended
        or not is_disproved(db, vehicle_id, each["event_id"], each["time_us"])
    ]
    for prediction in predictions:
        prediction["place_id"] = ids.now(prediction["place_id"])
    curve = next((trip["curve"] for trip in reversed(trips) if trip["curve"]), "[]")
    return {
        **found[0],
        **_trends(trips),
        **_map(trips, ids.dropped),
        "curve": regret_a_trip(orjson.loads(curve)),
        "history": [
            {name: trip[name] for name in ("trip_number", "time", "hit")}
            | {"regret": trip["step"] / UNIT}
            for trip in trips
        ],
        "latest": _latest(trips, predictions, {prediction_id for (prediction_id,) in tracks}),
    }


def _trends(trips: list[Row]) -> Row:
    """The evidence for the flags, and the recent ends that the map marks."""
    hits, regret = hit_rate_trend(trips), regret_trend(trips)
    shown = leading_flag(hits, regret) or hits
    recent = zip(shown.window.recent, shown.window.ends_are_new, strict=True) if shown else ()
    return {
        "hit_rate_trend": hits and _describe(hits),
        "regret_trend": regret and _describe(regret),
        "shares": shown and _shares(shown, trips),
        "recent_ends": [
            {name: trip[name] for name in ("trip_number", "time", "lat", "lon")}
            | {"is_new": is_new}
            for trip, is_new in recent
        ],
    }


def _shares(trend: Trend, trips: list[Row]) -> Row:
    """Where the trips of the window's two halves ended, the largest change first."""
    window = trend.window
    places = []
    for share in window.shares[:_MOST_SHARES]:
        there = [trip for trip in trips if trip["end_place"] == share.place_id]
        places.append(share._asdict() | {"zone": there[-1]["zone"], **centre(there)})
    return {
        "past_trips": len(window.past),
        "recent_trips": len(window.recent),
        "places": places,
        "is_shift_clear": window.clear_shift is not None,
    }


def _describe(trend: Trend) -> Row:
    window = trend.window
    return {
        "past": trend.past,
        "recent": trend.recent,
        "is_flagged": trend.is_flagged,
        "has_new_places": trend.has_new_places,
        "past_trips": len(window.past),
        "recent_trips": len(window.recent),
        "past_from": window.past[0]["time"],
        "recent_from": window.recent[0]["time"],
        "new_ends": sum(window.ends_are_new),
        "usual_new_share": window.usual_new_share,
    }


def _map(trips: list[Row], dropped: set[int]) -> Row:
    ends: dict[int | None, list[Row]] = defaultdict(list)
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
            {"place_id": place_id, "trips": len(there), "zone": there[-1]["zone"], **centre(there)}
            for place_id, there in ends.items()
        ],
        "lone_ends": [{"lat": trip["lat"], "lon": trip["lon"]} for trip in lone],
        "transitions": [
            {"from": source, "to": end, "trips": count}
            for (source, end), count in transitions.most_common(_MOST_TRANSITIONS)
        ],
    }


def _latest(trips: list[Row], predictions: list[Row], playable: set[str]) -> list[Row]:
    """Predictions beside their ends, newest first. Either half may be missing."""
    ends = {trip["prediction_event_id"]: trip for trip in trips}
    known = {prediction["event_id"] for prediction in predictions}
    pairs: list[tuple[Row, Row | None, Row | None]] = [
        (prediction, prediction, ends.get(prediction["event_id"])) for prediction in predictions
    ]
    pairs += [
        (trip, None, trip)
        for trip in trips[-_RECENT_TRIPS:]
        if trip["prediction_event_id"] not in known
    ]

    def start_us(event: Row) -> int:
        return max(0, int(event.get("start_us") or event["time_us"]))

    pairs.sort(key=lambda pair: start_us(pair[0]), reverse=True)
    return [
        {
            "time": format_time(start_us(first), read_time(first["time"])[1]),
            "prediction": start and {name: start[name] for name in _PICK},
            "playback": start["event_id"] if start and start["event_id"] in playable else None,
            "end": end and {name: end[name] for name in _OUTCOME},
        }
        for first, start, end in pairs[:_RECENT_TRIPS]
    ]
