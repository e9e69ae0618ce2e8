"""The JSON under /api/ that the page reads. It is the page's own, and may change in any release."""

from collections.abc import Callable
from functools import partial
from sqlite3 import Connection
from typing import Literal
from zoneinfo import ZoneInfo

from aiohttp import web
from pydantic import Field, FiniteFloat, field_validator

from ...schemas.settings import LocalTimeSettings
from ...schemas.times import format_time
from ..follower import Follower
from ..index.rows import Row
from ..views import fleet, learning, live_map, moments, rounds, shadow
from ..views.arrivals import board
from ..views.playback import playback
from ..views.under_way import Status
from ..views.vehicle import vehicle
from .messages import TimeUs, answer, read_query

_MOST_LATE_STOPS = 100


class _Query(LocalTimeSettings, extra="ignore"):
    # In the query, since a browser would rewrite an id such as ".." in the path.
    id: str = ""
    trip: str = ""
    search: str = ""
    order: str = "flags"
    ascending: str | None = None
    page: int = Field(0, ge=0, lt=10**9)
    horizon: int | None = None
    at: Literal["busiest"] | TimeUs | None = None
    zone: str | None = None
    status: Status | None = None
    within_s: int = Field(1800, ge=0, le=86_400)
    west: FiniteFloat = -180
    south: FiniteFloat = -90
    east: FiniteFloat = 180
    north: FiniteFloat = 90
    # Set by the server, whatever the request says.
    is_deaf: bool = False

    @field_validator("order")
    @classmethod
    def _must_be_known(cls, order: str) -> str:
        if order not in fleet.ORDERS:
            raise ValueError(f"must be one of {', '.join(fleet.ORDERS)}")
        return order


def _fleet(query: _Query, db: Connection) -> Row:
    zone = ZoneInfo(query.timezone)
    return fleet.totals(db) | {
        "calendar": learning.over_the_calendar(db, zone),
        "arrival_scores": learning.arrival_scores(db),
        "arrival_calendar": learning.arrival_scores_by_period(db, zone),
        "learning": learning.over_trips_seen(db, query.horizon),
        "along_the_trip": learning.along_the_trip(db),
        "calibration": fleet.calibration(db),
        "shadow": shadow.comparison(db, zone),
        "reasons": fleet.dead_letters(db),
    }


def _vehicles(query: _Query, db: Connection) -> Row:
    return fleet.vehicles(db, query.search, query.order, query.ascending is None, query.page)


def _vehicle(query: _Query, db: Connection) -> Row:
    return {"vehicle": vehicle(db, query.id)}


def _trip(query: _Query, db: Connection) -> Row:
    return {"trip": playback(db, query.id, query.trip)}


def _map(query: _Query, db: Connection) -> Row:
    moment = _moment(query, db)
    box = live_map.Box(query.west, query.south, query.east, query.north)
    shown = live_map.live_map(db, moment, box, query.search, query.status)
    return _times(db, moment) | shown | {"followed": live_map.whereabouts(db, moment, query.id)}


def _board(query: _Query, db: Connection) -> Row:
    moment = _moment(query, db)
    late = rounds.late_stops(db, moment)
    shown = {"late_count": len(late), "late_stops": late[:_MOST_LATE_STOPS]}
    return _times(db, moment) | board(db, moment, query.within_s, query.zone) | shown


def _traces(_: _Query, db: Connection) -> Row:
    return {"traces": live_map.traces(db)}


def _moment(query: _Query, db: Connection) -> moments.ViewTime:
    if query.at == "busiest":
        return moments.busiest(db)
    return moments.moment_at(db, query.at, query.is_deaf)


def _times(db: Connection, moment: moments.ViewTime) -> Row:
    now = format_time(moments.present(db).time_us)
    return {"time": format_time(moment.time_us), "now": now, "clock": moment.clock}


def page_data_routes(follower: Follower) -> list[web.RouteDef]:
    async def handle(
        view: Callable[[_Query, Connection], Row], request: web.Request
    ) -> web.Response:
        query = read_query(request, _Query).model_copy(update={"is_deaf": follower.is_deaf})
        return answer(await follower.ask(partial(view, query)))

    views = {
        "size": lambda _, db: fleet.overview(db),
        "fleet": _fleet,
        "vehicles": _vehicles,
        "vehicle": _vehicle,
        "trip": _trip,
        "map": _map,
        "board": _board,
        "traces": _traces,
    }
    return [web.get(f"/api/{name}", partial(handle, view)) for name, view in views.items()]
