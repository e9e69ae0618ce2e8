"""The fleet on a map: each vehicle that is under way or has lately arrived."""

from collections import Counter, defaultdict
from sqlite3 import Connection
from typing import NamedTuple, get_args

from ...schemas.times import DAY_US, SECOND_US
from ..index.rows import Row
from .moments import NEVER_US, ViewTime
from .parked import describe_stay, parked
from .rounds import round_of
from .under_way import STATUS, Status, as_of, select_under_way, track_to, trip_of

_STATUSES = get_args(Status)
_MOST_DOTS = 50_000
_MOST_TRACKS = 300
_MOST_LISTED = 40
_MOST_TRACE_POINTS = 40_000
_DOT = "vehicle_id", "lon", "lat", "pick_lon", "pick_lat", "status"


class Box(NamedTuple):
    """What a map shows. Its longitudes may pass ±180."""

    west: float = -180
    south: float = -90
    east: float = 180
    north: float = 90

    def holds(self, lat: float, lon: float) -> bool:
        return self.south <= lat <= self.north and (lon - self.west) % 360 <= self.east - self.west


def live_map(
    db: Connection, moment: ViewTime, box: Box, search: str, status: Status | None = None
) -> Row:
    """A dot for every vehicle, a list of those in view, and their tracks if they are few enough."""
    found = _fleet(db, moment)
    folded = search.casefold()
    matching = [
        each
        for each in found
        if folded in each["vehicle_id"].casefold() and status in (None, each["status"])
    ]
    in_view = [each for each in matching if search or _is_in(box, each)]
    in_view.sort(key=_place_in_list)
    under_way = [each for each in in_view if "row" in each]
    return {
        "count": sum("row" in each for each in found),
        "located": sum("row" in each and each["lat"] is not None for each in found),
        "statuses": _by_status(found),
        "in_view": len(in_view),
        "dots": [[each.get(name) for name in _DOT] for each in matching[:_MOST_DOTS]],
        "tracks": [
            [trip["vehicle_id"], track_to(db, trip["row"])]
            for trip in (under_way if len(under_way) <= _MOST_TRACKS else [])
            if trip["lat"] is not None
        ],
        "listed": [
            as_of(db, moment, each) if "row" in each else describe_stay(each, moment)
            for each in in_view[:_MOST_LISTED]
        ],
    }


def statuses(db: Connection, moment: ViewTime) -> dict[str, int]:
    return _by_status(_fleet(db, moment))


def whereabouts(db: Connection, moment: ViewTime, vehicle_id: str) -> Row:
    """One vehicle's trip under way or else its stay, and its round."""
    trip = trip_of(db, moment, vehicle_id)
    arrivals = [] if trip else parked(db, moment, vehicle_id=vehicle_id)
    stay = describe_stay(arrivals[0], moment) if arrivals else None
    return {"trip": trip, "stay": stay, "round": round_of(db, moment, vehicle_id)}


def traces(db: Connection) -> list[list[tuple[float, float]]]:
    """Where the fleet has driven lately, which stands in for roads on a map with no background."""
    lines = defaultdict(list)
    for vehicle_id, prediction_id, lon, lat in db.execute(
        """SELECT vehicle_id, prediction_event_id, lon, lat
        FROM (SELECT vehicle_id, prediction_event_id, lon, lat, time_us FROM forecasts
        ORDER BY rowid DESC LIMIT ?) CROSS JOIN tracks USING (vehicle_id, prediction_event_id)
        WHERE lat IS NOT NULL AND until_us > start_us ORDER BY time_us""",
        [_MOST_TRACE_POINTS],
    ):
        lines[vehicle_id, prediction_id].append((lon, lat))
    return [line for line in lines.values() if len(line) > 1]


def _fleet(db: Connection, moment: ViewTime) -> list[Row]:
    """Those under way have the `row` of their latest forecast."""
    columns = f"""forecast.rowid AS row, track.vehicle_id, lat, lon, pick_lat, pick_lon, {STATUS},
        forecast.start_us + eta_s * {SECOND_US} AS due_us"""
    under_way = select_under_way(db, moment, columns)
    left = {trip["vehicle_id"] for trip in under_way}
    arrived = [each for each in parked(db, moment, DAY_US) if each["vehicle_id"] not in left]
    return under_way + [each | {"status": "arrived"} for each in arrived]


def _by_status(vehicles: list[Row]) -> dict[str, int]:
    return dict.fromkeys(_STATUSES, 0) | Counter(each["status"] for each in vehicles)


def _place_in_list(vehicle: Row) -> tuple[object, ...]:
    """By status. Then those that can be seen and are next to arrive, or that arrived last."""
    when_us = (vehicle["due_us"] or NEVER_US) if "row" in vehicle else -vehicle["time_us"]
    return (
        _STATUSES.index(vehicle["status"]),
        vehicle["lat"] is None,
        when_us,
        vehicle["vehicle_id"],
    )


def _is_in(box: Box, vehicle: Row) -> bool:
    """One with no position is where its pick is, and with no pick either it is listed anyway."""
    if vehicle["lat"] is not None:
        return box.holds(vehicle["lat"], vehicle["lon"])
    return vehicle.get("pick_lat") is None or box.holds(vehicle["pick_lat"], vehicle["pick_lon"])
