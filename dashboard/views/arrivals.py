"""Who is due in each zone and how sure that is, and who is there already."""

from collections import defaultdict
from sqlite3 import Connection

import orjson

from ...schemas.times import SECOND_US, format_time
from ..index.rows import Row
from .moments import ViewTime
from .parked import describe_stay, parked
from .under_way import (
    STATUS,
    after_start,
    count,
    describe,
    forecast_in,
    overdue_before_us,
    select_under_way,
)

_MOST_ZONES = 60
_ROWS_A_ZONE = 8
_ROWS_OF_A_CHOSEN_ZONE = 500
# A less likely arrival counts toward the number expected, but gets no row on the board.
_LEAST_LISTED_CHANCE = 0.1
# A vehicle that stands with less than this to go may well be there.
_NEARLY_THERE_US = 60 * SECOND_US


def arrivals(db: Connection, moment: ViewTime, within_s: int) -> tuple[list[Row], list[Row]]:
    """Each trip's chance of ending in each zone, if it is due there in time; and who is there.

    The expected come first, the soonest at the top. Of those there, the latest to come is first.
    """
    columns = f"""forecast.rowid AS row, track.vehicle_id, forecast.utc_offset_s, time_us,
        lat, lon, zones, here_zone, stopped_s, {STATUS}"""
    due, there = [], []
    for trip in select_under_way(db, moment, columns, "AND ifnull(zones, here_zone) NOT NULL"):
        own = [
            _arrival(trip, moment, name, probability, due_us)
            for name, probability, due_us in orjson.loads(trip["zones"] or "[]")
            if due_us and due_us <= moment.time_us + within_s * SECOND_US
        ]
        if trip["status"] == "stopped" and trip["here_zone"] is not None:
            there.append(_standing(trip, moment))
            own = [each for each in own if each["zone"] != trip["here_zone"]]
        due += own
    there += [
        describe_stay(each, moment) for each in parked(db, moment) if each["zone"] is not None
    ]
    due.sort(key=lambda a: (not a["is_expected"], a["due_in_s"], a["vehicle_id"], a["zone"]))
    return due, there


def expected(due: list[Row]) -> float:
    return float(sum(each["probability"] for each in due if each["is_expected"]))


def with_details(db: Connection, arrival: Row) -> Row:
    """Add the range of times and the distance left, from the likeliest destination in the zone."""
    forecast = forecast_in(db, arrival["row"])
    trip = describe(forecast)
    there: Row = next(
        (each for each in trip["destinations"] if each["zone"] == arrival["zone"]), {}
    )
    eta = there.get("eta")
    return {name: value for name, value in arrival.items() if name != "row"} | {
        "trip_id": trip["trip_id"],
        "earliest_time": eta and after_start(forecast, eta["p10_s"]),
        "latest_time": eta and after_start(forecast, eta["p90_s"]),
        "remaining_m": there.get("remaining_m"),
    }


def board(db: Connection, moment: ViewTime, within_s: int, zone: str | None) -> Row:
    due_in, there_in = map(_by_zone, arrivals(db, moment, within_s))
    known = {name for (name,) in db.execute("SELECT zone FROM by_zone")} | {*due_in, *there_in}
    active = {name for name, due in due_in.items() if any(map(_is_likely, due))} | there_in.keys()
    busiest = sorted(active, key=lambda name: (-expected(due_in[name]), -len(there_in[name]), name))
    most_rows = _ROWS_A_ZONE if zone is None else _ROWS_OF_A_CHOSEN_ZONE
    zones = []
    for name in sorted(busiest[:_MOST_ZONES]) if zone is None else [zone]:
        likely = list(filter(_is_likely, due_in[name]))
        zones.append(
            {
                "name": name,
                "expected": expected(due_in[name]),
                "likely": len(likely),
                "unlikely": len(due_in[name]) - len(likely),
                "arrivals": [with_details(db, each) for each in likely[:most_rows]],
                "present": there_in[name][:most_rows],
                "present_count": len(there_in[name]),
            }
        )
    return {
        "count": count(db, moment),
        "names": sorted(known),
        "zones": zones,
        "more_zones": len(busiest[_MOST_ZONES:]),
    }


def _arrival(trip: Row, moment: ViewTime, zone: str, probability: float, due_us: int) -> Row:
    is_held_up = trip["status"] == "stopped" and due_us > moment.time_us + _NEARLY_THERE_US
    due_in_s = round((due_us - moment.time_us) / SECOND_US)
    return {
        "zone": zone,
        "vehicle_id": trip["vehicle_id"],
        "status": trip["status"],
        "is_expected": trip["status"] == "driving" or is_held_up,
        "probability": probability,
        "arrival_time": format_time(due_us, trip["utc_offset_s"]),
        "due_in_s": due_in_s if due_us < overdue_before_us(trip, moment) else max(due_in_s, 0),
        "time": format_time(trip["time_us"], trip["utc_offset_s"]),
        "news_age_s": moment.age_s(trip["time_us"]),
        "row": trip["row"],
    }


def _standing(trip: Row, moment: ViewTime) -> Row:
    """Like a stay, of a vehicle whose trip is not yet known to be over."""
    unknown = "place_id", "stop_id", "departure_time", "earliest_time", "latest_time"
    since_us = trip["time_us"] - round(trip["stopped_s"] * SECOND_US)
    return {name: trip[name] for name in ("vehicle_id", "status", "lat", "lon")} | {
        "zone": trip["here_zone"],
        "time": format_time(max(since_us, 0), trip["utc_offset_s"]),
        "news_age_s": moment.age_s(trip["time_us"]),
        **dict.fromkeys(unknown),
    }


def _by_zone(rows: list[Row]) -> dict[str, list[Row]]:
    found = defaultdict(list)
    for row in rows:
        found[row["zone"]].append(row)
    return found


def _is_likely(arrival: Row) -> bool:
    return bool(arrival["probability"] >= _LEAST_LISTED_CHANCE)
