"""Who is due in each zone, and how sure that is."""

from collections import defaultdict
from sqlite3 import Connection

import orjson

from ...schemas.times import SECOND_US, format_time
from ..index.rows import Row
from .moments import Moment
from .under_way import (
    after_start,
    count,
    describe,
    forecast_in,
    select_under_way,
)

_MOST_ZONES = 60
_ROWS_A_ZONE = 8
_ROWS_OF_A_CHOSEN_ZONE = 500
# A less likely arrival counts toward the number expected, but gets no row on the board.
_LEAST_LISTED_CHANCE = 0.1


def arrivals(db: Connection, moment: Moment, within_s: int, zone: str | None = None) -> list[Row]:
    """Each trip's chance of ending in each zone, if it is due there in time. Soonest first."""
    columns = "track.vehicle_id, forecast.utc_offset_s, time_us, zones"
    due = [
        {
            "zone": name,
            "vehicle_id": trip["vehicle_id"],
            "probability": probability,
            "arrival_time": format_time(due_us, trip["utc_offset_s"]),
            "due_in_s": round((due_us - moment.time_us) / SECOND_US),
            "time": format_time(trip["time_us"], trip["utc_offset_s"]),
            "row": trip["row"],
        }
        for trip in select_under_way(
            db, moment, f"forecast.rowid AS row, {columns}", "AND zones NOT NULL"
        )
        for name, probability, due_us in orjson.loads(trip["zones"])
        if zone in (None, name) and due_us and due_us <= moment.time_us + within_s * SECOND_US
    ]
    return sorted(due, key=lambda each: (each["due_in_s"], each["vehicle_id"], each["zone"]))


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


def board(db: Connection, moment: Moment, within_s: int, zone: str | None) -> Row:
    by_zone = defaultdict(list)
    for arrival in arrivals(db, moment, within_s):
        by_zone[arrival["zone"]].append(arrival)
    expected = {name: sum(each["probability"] for each in due) for name, due in by_zone.items()}
    awaiting = [name for name, due in by_zone.items() if any(map(_is_likely, due))]
    busiest = sorted(awaiting, key=lambda name: -expected[name])[:_MOST_ZONES]
    most_rows = _ROWS_A_ZONE if zone is None else _ROWS_OF_A_CHOSEN_ZONE
    zones = []
    for name in sorted(busiest) if zone is None else [zone]:
        due = by_zone.get(name, [])
        likely = list(filter(_is_likely, due))
        zones.append(
            {
                "name": name,
                "expected": expected.get(name, 0),
                "likely": len(likely),
                "unlikely": len(due) - len(likely),
                "arrivals": [with_details(db, each) for each in likely[:most_rows]],
            }
        )
    return {
        "count": count(db, moment),
        "names": sorted(by_zone),
        "zones": zones,
        "more_zones": len(awaiting) - len(busiest),
    }


def _is_likely(arrival: Row) -> bool:
    return bool(arrival["probability"] >= _LEAST_LISTED_CHANCE)
