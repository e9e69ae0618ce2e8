"""The trips under way at a moment, and whether each is driving, stopped or unheard."""

from sqlite3 import Connection
from typing import Literal

from ...schemas.times import DAY_US, SECOND_US, format_time
from ..index.database import select
from ..index.rows import Row, unpacked
from .moments import ViewTime, present

Status = Literal["driving", "stopped", "unheard", "arrived"]

# A shorter halt is traffic.
_STOPPED_S = 30
# A worker says `signal_lost` a little sooner, where there is a topic for that.
_UNHEARD_US = 150 * SECOND_US
_UNHEARD_INTERVALS = 2.5
# With no positions, the only news that is expected of a trip is its end.
_SILENT_AFTER_DUE_US = 600 * SECOND_US
# Only bounds the search in the past.
_LONGEST_TRIP_US = 3 * DAY_US

_OTHER_TRACK = """SELECT 1 FROM tracks AS other WHERE vehicle_id = track.vehicle_id
    AND other.start_us <= :hidden_after_us AND other.until_us > other.start_us"""
_HAS_NEWER_FORECAST = """EXISTS (SELECT 1 FROM forecasts WHERE vehicle_id = other.vehicle_id
    AND prediction_event_id = other.prediction_event_id
    AND time_us {} forecast.time_us AND time_us <= :hidden_after_us)"""
_IS_ITS_END = f"""vehicle_id = track.vehicle_id AND time_us > track.start_us + {SECOND_US}
    AND (time_us >= forecast.time_us OR NOT has_driven_on(lat, lon, forecast.lat, forecast.lon))"""
# The latest forecast of each vehicle's latest trip, unless that has ended or been given up. But
# if the updates of an earlier trip go on, late fixes have shown the later start to be false.
_UNDER_WAY = f"""
FROM tracks AS track INDEXED BY {{index}} CROSS JOIN forecasts AS forecast ON forecast.rowid = (
    SELECT rowid FROM forecasts
    WHERE vehicle_id = track.vehicle_id AND prediction_event_id = track.prediction_event_id
    AND time_us <= :hidden_after_us ORDER BY time_us DESC LIMIT 1
)
WHERE until_us > :time_us AND until_us < :hidden_after_us + {_LONGEST_TRIP_US}
AND until_us > track.start_us AND track.start_us <= :hidden_after_us
AND NOT EXISTS (
    {_OTHER_TRACK} AND other.start_us > track.start_us
    AND (track.end_us NOT NULL OR {_HAS_NEWER_FORECAST.format(">=")})
    UNION ALL {_OTHER_TRACK} AND other.end_us IS NULL
    AND other.start_us BETWEEN track.start_us - {DAY_US} AND track.start_us - 1
    AND {_HAS_NEWER_FORECAST.format(">")}
) AND (end_us > :hidden_after_us OR end_us IS NULL AND NOT EXISTS (
    SELECT 1 FROM stops WHERE {_IS_ITS_END} AND type = 'arrived' AND time_us <= :hidden_after_us
    UNION ALL SELECT 1 FROM trips WHERE {_IS_ITS_END} AND time_us <= :time_us
))"""
# By Kafka's clock, so that a feed that always lags does not look silent; and in a live fleet by
# the others' news too, since after a backlog all has only just come.
_QUIET_US = """max(
    ifnull(:logged_us - forecast.logged_us, :time_us - forecast.time_us),
    iif(:clock = 'wall', :heard_us - forecast.time_us, 0)
)"""
_USUAL_INTERVAL_US = f"""(SELECT forecast.elapsed_s * {SECOND_US} / count(*) FROM forecasts
    WHERE vehicle_id = track.vehicle_id AND prediction_event_id = track.prediction_event_id
    AND time_us <= forecast.time_us AND lat NOT NULL)"""
STATUS = f"""CASE
    WHEN EXISTS (
        SELECT 1 FROM stops WHERE vehicle_id = track.vehicle_id AND type = 'signal_lost'
        AND time_us >= forecast.time_us AND time_us <= :hidden_after_us
    ) THEN 'unheard'
    WHEN stopped_s >= {_STOPPED_S} THEN 'stopped'
    WHEN :is_deaf OR lat NOT NULL AND {_QUIET_US} > {_UNHEARD_US}
        AND {_QUIET_US} > {_UNHEARD_INTERVALS} * {_USUAL_INTERVAL_US} THEN 'unheard'
    ELSE 'driving'
END AS status"""


def count(db: Connection, moment: ViewTime) -> int:
    return int(select_under_way(db, moment, "count(*) AS trips")[0]["trips"])


def trips(db: Connection, moment: ViewTime, after: str, limit: int) -> list[Row]:
    """In the order of their vehicles' ids."""
    page = "AND track.vehicle_id > :after ORDER BY track.vehicle_id LIMIT :most"
    columns = f"forecast.rowid AS row, {STATUS}"
    found = select_under_way(db, moment, columns, page, after=after, most=limit)
    return [as_of(db, moment, each) for each in found]


def trip_of(db: Connection, moment: ViewTime, vehicle_id: str) -> Row | None:
    columns, own = f"forecast.rowid AS row, {STATUS}", "AND track.vehicle_id = :id"
    found = select_under_way(db, moment, columns, own, index="tracks_by_start", id=vehicle_id)
    return as_of(db, moment, found[0]) | {"track": track_to(db, found[0]["row"])} if found else None


def silence(db: Connection) -> str | None:
    """Words for it if no event at all has come for some time, though a trip's news was due."""
    now = present(db)
    (logged_us,) = db.execute("SELECT max(logged_us) FROM clocks").fetchone()
    quiet_us = now.logged_us - logged_us if now.logged_us and logged_us else 0
    if quiet_us <= _UNHEARD_US:
        return None
    awaited = [
        trip
        for trip in select_under_way(
            db,
            ViewTime(now.heard_us, now.heard_us, now.clock, logged_us=logged_us),
            f"""lat, forecast.start_us + eta_s * {SECOND_US} AS due_us, {STATUS},
            {_USUAL_INTERVAL_US} AS interval_us""",
        )
        if trip["status"] == "driving"
        and (
            quiet_us > _UNHEARD_INTERVALS * trip["interval_us"]
            if trip["lat"] is not None
            else trip["due_us"]
            and now.time_us > max(trip["due_us"], now.heard_us) + _SILENT_AFTER_DUE_US
        )
    ]
    if not awaited:
        return None
    were = "1 vehicle was" if len(awaited) == 1 else f"{len(awaited):,} vehicles were"
    return (
        f"no event has come for {quiet_us // (60 * SECOND_US):,} min, though {were} driving; "
        "the workers or their feed may have stopped"
    )


def as_of(db: Connection, moment: ViewTime, trip: Row) -> Row:
    """Describe a `row` of the forecasts with its `status`, as it stands at this moment."""
    forecast = forecast_in(db, trip["row"])
    before_us = overdue_before_us(forecast | trip, moment)
    return describe(forecast) | {
        "status": trip["status"],
        "news_age_s": moment.age_s(forecast["time_us"]),
        "overdue_before": format_time(before_us),
    }


def overdue_before_us(trip: Row, moment: ViewTime) -> int:
    """An arrival is overdue only if later news bears that out: the vehicle may be there by now."""
    if trip["status"] != "driving":
        return 0
    return moment.heard_us if trip["lat"] is None else int(trip["time_us"])


def describe(forecast: Row) -> Row:
    """A forecast with the same fields, be it a prediction of any version or an update."""
    event = unpacked(forecast["event"])
    for destination in event["destinations"]:
        if destination["arrival_time"] is None and destination["eta"]:
            destination["arrival_time"] = after_start(forecast, destination["eta"]["p50_s"])
    shared = "vehicle_id", "prediction_event_id", "elapsed_s", "lat", "lon", "stopped_s"
    return {name: forecast[name] for name in shared} | {
        "trip_id": event["trip_id"],
        "start_time": after_start(forecast, 0),
        "time": event["time"],
        "zone": forecast["here_zone"],
        "travelled_m": event.get("travelled_m"),
        "destinations": event["destinations"],
        "zones": event["zones"] or [],
        "planned": event.get("planned") or [],
    }


def select_under_way(
    db: Connection,
    moment: ViewTime,
    columns: str,
    rest: str = "",
    index: str = "tracks_by_end",
    **values: object,
) -> list[Row]:
    """Columns of `track` and `forecast`. The `rest` of the query may name any of `values`."""
    # Left alone, SQLite may walk all tracks by vehicle, to spare itself a sort.
    query = f"SELECT {columns} {_UNDER_WAY.format(index=index)} {rest}"
    values |= moment._asdict() | {"hidden_after_us": moment.hidden_after_us}
    return [dict(row) for row in db.execute(query, values)]


def forecast_in(db: Connection, row: int) -> Row:
    return select(db, "SELECT * FROM forecasts WHERE rowid = ?", row)[0]


def track_to(db: Connection, row: int) -> list[tuple[float, float]]:
    """Longitude and latitude at each of a trip's updates, up to this row of the forecasts."""
    points = db.execute(
        """SELECT each.lon, each.lat FROM forecasts AS latest
        JOIN forecasts AS each USING (vehicle_id, prediction_event_id) WHERE latest.rowid = ?
        AND each.lat NOT NULL AND each.time_us <= latest.time_us ORDER BY each.time_us""",
        [row],
    )
    return [(lon, lat) for lon, lat in points]


def after_start(forecast: Row, seconds: float) -> str:
    return format_time(forecast["start_us"] + round(seconds * SECOND_US), forecast["utc_offset_s"])
