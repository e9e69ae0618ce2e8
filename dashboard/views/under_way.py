"""The trips under way at a moment: for the map and the API."""

from collections import defaultdict
from sqlite3 import Connection
from typing import NamedTuple

from ...schemas.times import DAY_US, SECOND_US, format_time
from ..index.database import select
from ..index.rows import Row
from ..index.tracks import stored_event
from .moments import Moment

_MOST_DOTS = 50_000
_MOST_TRACKS = 300
_MOST_LISTED = 40
_MOST_TRACE_POINTS = 40_000
# Only bounds the search in the past.
_LONGEST_TRIP_US = 3 * DAY_US
_NEVER_US = 2**62

# The latest forecast of each vehicle's latest trip, unless that has ended or been given up.
# ?1 is the moment, and ?2 the time after which events are hidden.
_UNDER_WAY = """
FROM tracks AS track INDEXED BY {index} CROSS JOIN forecasts AS forecast ON forecast.rowid = (
    SELECT rowid FROM forecasts
    WHERE vehicle_id = track.vehicle_id AND prediction_event_id = track.prediction_event_id
    AND time_us <= ?2 ORDER BY time_us DESC LIMIT 1
)
WHERE until_us > ?1 AND until_us < ?2 + {longest_us}
AND track.start_us <= ?2 AND (end_us IS NULL OR end_us > ?2) AND NOT EXISTS (
    SELECT 1 FROM tracks
    WHERE vehicle_id = track.vehicle_id AND start_us > track.start_us AND start_us <= ?2
)"""


class Box(NamedTuple):
    """What a map shows. Its longitudes may pass ±180."""

    west: float = -180
    south: float = -90
    east: float = 180
    north: float = 90

    def holds(self, lat: float, lon: float) -> bool:
        return self.south <= lat <= self.north and (lon - self.west) % 360 <= self.east - self.west


def count(db: Connection, moment: Moment) -> int:
    return int(select_under_way(db, moment, "count(*) AS trips")[0]["trips"])


def trips(db: Connection, moment: Moment, after: str, limit: int) -> list[Row]:
    """In the order of their vehicles' ids."""
    page = "AND track.vehicle_id > ?3 ORDER BY track.vehicle_id LIMIT ?4"
    found = select_under_way(db, moment, "forecast.rowid AS row", page, after, limit)
    return [describe(forecast_in(db, each["row"])) for each in found]


def trip_of(db: Connection, moment: Moment, vehicle_id: str) -> Row | None:
    own = "AND track.vehicle_id = ?3"
    found = select_under_way(db, moment, "forecast.*", own, vehicle_id, index="tracks_by_start")
    return describe(found[0]) | {"track": _track(db, found[0])} if found else None


def describe(forecast: Row) -> Row:
    """A forecast with the same fields, be it a prediction of any version or an update."""
    event = stored_event(forecast)
    for destination in event["destinations"]:
        if destination["arrival_time"] is None and destination["eta"]:
            destination["arrival_time"] = after_start(forecast, destination["eta"]["p50_s"])
    shared = "vehicle_id", "prediction_event_id", "elapsed_s", "lat", "lon"
    return {name: forecast[name] for name in shared} | {
        "trip_id": event["trip_id"],
        "start_time": after_start(forecast, 0),
        "time": event["time"],
        "travelled_m": event.get("travelled_m"),
        "destinations": event["destinations"],
        "zones": event["zones"] or [],
    }


def live_map(db: Connection, moment: Moment, box: Box, search: str) -> Row:
    """A dot for every trip, a list of those in view, and their tracks if they are few enough."""
    columns = "forecast.rowid AS row, track.vehicle_id, lat, lon, pick_lat, pick_lon, probability"
    found = select_under_way(
        db, moment, f"{columns}, forecast.start_us + eta_s * {SECOND_US} AS due_us"
    )
    folded = search.casefold()
    matching = [trip for trip in found if folded in trip["vehicle_id"].casefold()]
    in_view = [trip for trip in matching if search or _is_in(box, trip)]
    # Those that can be seen driving come first.
    in_view.sort(key=lambda t: (t["lat"] is None, t["due_us"] or _NEVER_US, t["vehicle_id"]))
    tracked = in_view if len(in_view) <= _MOST_TRACKS else []
    dot = "vehicle_id", "lon", "lat", "pick_lon", "pick_lat", "probability"
    return {
        "count": len(found),
        "located": sum(trip["lat"] is not None for trip in found),
        "in_view": len(in_view),
        "dots": [[trip[name] for name in dot] for trip in matching[:_MOST_DOTS]],
        "tracks": [
            [trip["vehicle_id"], _track(db, forecast_in(db, trip["row"]))]
            for trip in tracked
            if trip["lat"] is not None
        ],
        "listed": [describe(forecast_in(db, trip["row"])) for trip in in_view[:_MOST_LISTED]],
    }


def traces(db: Connection) -> list[list[tuple[float, float]]]:
    """Where the fleet has driven lately, which stands in for roads on a map with no background."""
    lines = defaultdict(list)
    for vehicle_id, prediction_id, lon, lat in db.execute(
        """SELECT vehicle_id, prediction_event_id, lon, lat
        FROM (SELECT vehicle_id, prediction_event_id, lon, lat, time_us FROM forecasts
        ORDER BY rowid DESC LIMIT ?) WHERE lat IS NOT NULL ORDER BY time_us""",
        [_MOST_TRACE_POINTS],
    ):
        lines[vehicle_id, prediction_id].append((lon, lat))
    return [line for line in lines.values() if len(line) > 1]


def select_under_way(
    db: Connection,
    moment: Moment,
    columns: str,
    rest: str = "",
    *values: object,
    index: str = "tracks_by_end",
) -> list[Row]:
    """Columns of `track` and `forecast`. In `rest` of the query, `values` count from ?3."""
    # Left alone, SQLite may walk all tracks by vehicle, to spare itself a sort.
    query = f"SELECT {columns} {_UNDER_WAY.format(index=index, longest_us=_LONGEST_TRIP_US)} {rest}"
    hidden_after_us = moment.time_us if moment.is_past else _NEVER_US
    return select(db, query, moment.time_us, hidden_after_us, *values)


def forecast_in(db: Connection, row: int) -> Row:
    return select(db, "SELECT * FROM forecasts WHERE rowid = ?", row)[0]


def _track(db: Connection, latest: Row) -> list[tuple[float, float]]:
    points = db.execute(
        """SELECT lon, lat FROM forecasts WHERE vehicle_id = :vehicle_id AND lat IS NOT NULL
        AND prediction_event_id = :prediction_event_id AND time_us <= :time_us ORDER BY time_us""",
        latest,
    )
    return [(lon, lat) for lon, lat in points]


def _is_in(box: Box, trip: Row) -> bool:
    """A trip with no position is where its pick is, and with no pick either it is listed anyway."""
    if trip["lat"] is not None:
        return box.holds(trip["lat"], trip["lon"])
    return trip["pick_lat"] is None or box.holds(trip["pick_lat"], trip["pick_lon"])


def after_start(forecast: Row, seconds: float) -> str:
    return format_time(forecast["start_us"] + round(seconds * SECOND_US), forecast["utc_offset_s"])
