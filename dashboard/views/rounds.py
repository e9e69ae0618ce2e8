"""A vehicle's planned stops, done and to come, and the fleet's that are likely to be late."""

from sqlite3 import Connection

from ...schemas.times import HOUR_US
from ..index.database import select
from ..index.rows import Row, read_time, unpacked
from ..index.sphere import is_near
from .moments import ViewTime
from .parked import parked
from .under_way import STATUS, as_of, select_under_way, trip_of

# No event says when a round began, so it is what was done this lately.
_ROUND_US = 12 * HOUR_US


def round_of(db: Connection, moment: ViewTime, vehicle_id: str) -> Row | None:
    to_come = []
    if trip := trip_of(db, moment, vehicle_id):
        to_come = trip["planned"]
    elif found := parked(db, moment, _ROUND_US, vehicle_id):
        to_come = _planned_after(db, moment, found[0])
    done = _done(db, moment, vehicle_id)
    return {"done": done, "to_come": to_come} if done or to_come else None


def late_stops(db: Connection, moment: ViewTime, least_chance: float = 0.5) -> list[Row]:
    """Among each vehicle's next stops, in the order of their arrival."""
    columns, likely = f"forecast.rowid AS row, {STATUS}", "AND late_chance >= :least"
    vehicles = [
        as_of(db, moment, trip)
        for trip in select_under_way(db, moment, columns, likely, least=least_chance)
    ]
    vehicles += [
        each
        | {"status": "arrived", "news_age_s": moment.age_s(each["time_us"])}
        | {"planned": _planned_after(db, moment, each, least_chance)}
        for each in parked(db, moment, _ROUND_US)
        if each["stop"] is None or each["late_chance"] >= least_chance
    ]
    late = [
        stop | {name: vehicle[name] for name in ("vehicle_id", "status", "news_age_s")}
        for vehicle in vehicles
        for stop in vehicle["planned"]
        if stop["late_probability"] is not None and stop["late_probability"] >= least_chance
    ]
    return sorted(late, key=lambda stop: (read_time(stop["arrival_time"])[0], stop["vehicle_id"]))


def _planned_after(
    db: Connection, moment: ViewTime, arrival: Row, least_late_chance: float = 0
) -> list[Row]:
    """What is left for a vehicle that is parked."""
    if arrival["stop"] is not None:
        query = "SELECT planned FROM stops WHERE position = ?"
        return list(unpacked(db.execute(query, [arrival["stop"]]).fetchone()[0]))
    # With no stop events, the trip's last forecast tells, less the stop that it reached.
    last = db.execute(
        """SELECT event, late_chance FROM forecasts WHERE vehicle_id = ?1 AND time_us <= ?2
        AND prediction_event_id = (SELECT prediction_event_id FROM tracks WHERE vehicle_id = ?1
        AND start_us <= ?2 AND until_us > start_us ORDER BY start_us DESC LIMIT 1)
        ORDER BY time_us DESC LIMIT 1""",
        (arrival["vehicle_id"], moment.hidden_after_us),
    ).fetchone()
    if last is None or last["late_chance"] < least_late_chance:
        return []
    planned = unpacked(last["event"]).get("planned") or []
    return [s for s in planned if s["lat"] is None or not is_near(s["lat"], s["lon"], arrival)]


def _done(db: Connection, moment: ViewTime, vehicle_id: str) -> list[Row]:
    events = select(
        db,
        """SELECT * FROM stops WHERE vehicle_id = ? AND type IN ('arrived', 'departed')
        AND time_us BETWEEN ? AND ? ORDER BY time_us, position""",
        vehicle_id,
        moment.time_us - _ROUND_US,
        moment.hidden_after_us,
    )
    # An arrival does not repeat its planned time, but the events before it did give that.
    planned_times: dict[str, str | None] = {}
    done = []
    for event in events:
        if event["stop_id"] is not None:
            stop = {name: event[name] for name in ("stop_id", "lat", "lon")}
            planned_time = planned_times.get(event["stop_id"])
            done.append(stop | {"arrival_time": event["time"], "planned_time": planned_time})
        planned_times |= {s["stop_id"]: s["planned_time"] for s in unpacked(event["planned"])}
    return done
