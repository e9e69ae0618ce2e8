"""The JSON under /api/ that the page reads. It is the page's own, and may change in any release."""

from collections.abc import Callable
from functools import partial
from sqlite3 import Connection
from typing import Literal

from aiohttp import web
from pydantic import BaseModel, Field, FiniteFloat, field_validator

from ..follower import Follower
from ..index.rows import Row
from ..views import fleet, learning, moments, shadow, under_way
from ..views.arrivals import board
from ..views.playback import playback
from ..views.vehicle import vehicle
from .messages import TimeUs, answer, read_query


class _Query(BaseModel):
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
    within_s: int = Field(1800, ge=0, le=86_400)
    west: FiniteFloat = -180
    south: FiniteFloat = -90
    east: FiniteFloat = 180
    north: FiniteFloat = 90

    @field_validator("order")
    @classmethod
    def _must_be_known(cls, order: str) -> str:
        if order not in fleet.ORDERS:
            raise ValueError(f"must be one of {', '.join(fleet.ORDERS)}")
        return order


def _fleet(query: _Query, db: Connection) -> Row:
    return fleet.totals(db) | {
        "calendar": learning.over_the_calendar(db),
        "learning": learning.over_trips_seen(db, query.horizon),
        "along_the_trip": learning.along_the_trip(db),
        "calibration": fleet.calibration(db),
        "shadow": shadow.comparison(db),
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
    box = under_way.Box(query.west, query.south, query.east, query.north)
    followed = {"followed": under_way.trip_of(db, moment, query.id)}
    return _times(db, moment) | under_way.live_map(db, moment, box, query.search) | followed


def _board(query: _Query, db: Connection) -> Row:
    moment = _moment(query, db)
    return _times(db, moment) | board(db, moment, query.within_s, query.zone)


def _traces(_: _Query, db: Connection) -> Row:
    return {"traces": under_way.traces(db)}


def _moment(query: _Query, db: Connection) -> moments.Moment:
    return moments.busiest(db) if query.at == "busiest" else moments.moment_at(db, query.at)


def _times(db: Connection, moment: moments.Moment) -> Row:
    return {"time": moment.text, "now": moments.present(db).text, "clock": moment.clock}


def page_data_routes(follower: Follower) -> list[web.RouteDef]:
    async def handle(
        view: Callable[[_Query, Connection], Row], request: web.Request
    ) -> web.Response:
        return answer(await follower.ask(partial(view, read_query(request, _Query))))

    views = {
        "size": lambda _, db: fleet.size(db),
        "fleet": _fleet,
        "vehicles": _vehicles,
        "vehicle": _vehicle,
        "trip": _trip,
        "map": _map,
        "board": _board,
        "traces": _traces,
    }
    return [web.get(f"/api/{name}", partial(handle, view)) for name, view in views.items()]
