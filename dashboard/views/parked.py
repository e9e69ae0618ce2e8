"""The vehicles that have arrived somewhere, and have not left since."""

from sqlite3 import Connection

import orjson

from ...schemas.times import DAY_US, SECOND_US, format_time
from ..index.rows import Row, read_time
from .moments import ViewTime

# A van may well stand at its depot over a long weekend. One that is quiet for longer is left out.
_LONGEST_STAY_US = 7 * DAY_US

# A stop event comes sooner than the trip's end, and knows more. With no such topic, the end does.
_LATEST_ARRIVALS = f"""
SELECT vehicles.vehicle_id, stop.position AS stop, stop_id, stay, late_chance,
    ifnull(stop.time_us, trip.time_us) AS time_us, ifnull(stop.time, trip.time) AS time,
    iif(stop.position IS NULL, trip.lat, stop.lat) AS lat,
    iif(stop.position IS NULL, trip.lon, stop.lon) AS lon,
    iif(stop.position IS NULL, trip.zone, stop.zone) AS zone,
    iif(stop.position IS NULL, end_place, place_id) AS place_id
FROM vehicles LEFT JOIN trips AS trip ON trip.position = (
    SELECT position FROM trips WHERE vehicle_id = vehicles.vehicle_id
    AND time_us <= :hidden_after_us ORDER BY time_us DESC LIMIT 1
) LEFT JOIN stops AS stop ON stop.position = (
    SELECT position FROM stops WHERE vehicle_id = vehicles.vehicle_id AND type = 'arrived'
    AND time_us BETWEEN ifnull(trip.time_us - {SECOND_US}, 0) AND :hidden_after_us
    ORDER BY time_us DESC LIMIT 1
) WHERE last_us >= :since_us - {DAY_US}"""
# A trip's prediction may be too old for a track, and its track may come before the prediction.
# And late fixes may have shown that the trip went on.
_HAS_NOT_LEFT = """NOT EXISTS (
    SELECT 1 FROM tracks WHERE vehicle_id = arrival.vehicle_id AND until_us > start_us
    AND start_us BETWEEN arrival.time_us AND :hidden_after_us
    UNION ALL SELECT 1 FROM tracks CROSS JOIN forecasts USING (vehicle_id, prediction_event_id)
    WHERE tracks.vehicle_id = arrival.vehicle_id AND end_us IS NULL
    AND time_us BETWEEN arrival.time_us + 1 AND :hidden_after_us
    AND has_driven_on(arrival.lat, arrival.lon, lat, lon)
    UNION ALL SELECT 1 FROM predictions WHERE vehicle_id = arrival.vehicle_id
    AND time_us BETWEEN arrival.time_us AND :hidden_after_us AND NOT EXISTS (
        SELECT 1 FROM replaced WHERE vehicle_id = arrival.vehicle_id
        AND prediction_event_id = predictions.event_id
    )
)"""


def parked(
    db: Connection,
    moment: ViewTime,
    within_us: int = _LONGEST_STAY_US,
    vehicle_id: str | None = None,
) -> list[Row]:
    """Those that arrived at most that long ago, the latest first."""
    own = "" if vehicle_id is None else "AND vehicles.vehicle_id = :id"
    found = db.execute(
        f"""WITH arrival AS MATERIALIZED ({_LATEST_ARRIVALS} {own})
        SELECT * FROM arrival WHERE time_us >= :since_us AND {_HAS_NOT_LEFT}
        ORDER BY time_us DESC, vehicle_id""",
        {
            "hidden_after_us": moment.hidden_after_us,
            "since_us": moment.time_us - within_us,
            "id": vehicle_id,
        },
    )
    return [dict(row) for row in found]


def describe_stay(arrival: Row, moment: ViewTime) -> Row:
    """Where a vehicle of `parked` is, and when it is expected to leave."""
    stay = orjson.loads(arrival["stay"] or "{}")
    _, utc_offset_s = read_time(arrival["time"])
    leaving = {
        name: format_time(arrival["time_us"] + round(stay[percentile] * SECOND_US), utc_offset_s)
        if stay
        else None
        for name, percentile in [
            ("departure_time", "p50_s"),
            ("earliest_time", "p10_s"),
            ("latest_time", "p90_s"),
        ]
    }
    shared = "vehicle_id", "time", "lat", "lon", "zone", "place_id", "stop_id"
    status = {"status": "arrived", "news_age_s": moment.age_s(arrival["time_us"])}
    return {name: arrival[name] for name in shared} | status | leaving
