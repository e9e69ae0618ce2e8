"""The public API under /api/v1/, and the OpenAPI document that describes it."""

from collections.abc import Callable
from datetime import tzinfo
from functools import partial
from sqlite3 import Connection
from typing import Any, NamedTuple

from aiohttp import web
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from ...schemas.times import SECOND_US
from ..follower import Follower
from ..index.rows import Row
from ..views import fleet, learning, live_map, rounds, shadow, under_way
from ..views.arrivals import arrivals, expected, with_details
from ..views.moments import ViewTime, moment_at, time_in
from ..views.vehicle import vehicle
from . import api_models as models
from .messages import answer, as_text, read_query, refusal

_ROOT = "/api/v1"
# A client's "now" may be this far ahead of ours.
_CLOCK_SKEW_US = 60 * SECOND_US


def summary(db: Connection, moment: ViewTime, _: object = None) -> Row:
    return fleet.totals(db) | {
        "trips_under_way": under_way.count(db, moment),
        "statuses": live_map.statuses(db, moment),
        "arrival_scores": learning.arrival_scores(db),
        "along_the_trip": learning.along_the_trip(db),
        "shadow": shadow.comparison(db),
    }


def _trips(db: Connection, moment: ViewTime, query: models.TripsQuery) -> Row:
    found = under_way.trips(db, moment, query.after, query.limit + 1)
    return {"count": under_way.count(db, moment)} | _page("trips", found, query.limit)


def _arrivals(db: Connection, moment: ViewTime, query: models.ArrivalsQuery) -> Row:
    due, there = (
        [each for each in found if query.zone in (None, each["zone"])]
        for found in arrivals(db, moment, query.within_s)
    )
    due = [each for each in due if each["probability"] >= query.min_probability]
    return {
        "count": len(due),
        "expected": expected(due),
        "arrivals": [with_details(db, each) for each in due[: query.limit]],
        "present_count": len(there),
        "present": there[: query.limit],
    }


def _late_stops(db: Connection, moment: ViewTime, query: models.LateStopsQuery) -> Row:
    late = rounds.late_stops(db, moment, query.min_probability)
    return {"count": len(late), "stops": late[: query.limit]}


def _vehicles(db: Connection, _: ViewTime, query: models.VehiclesQuery) -> Row:
    count, found = fleet.vehicles_by_id(
        db, query.after, query.limit + 1, query.search, query.flagged
    )
    return {"count": count} | _page("vehicles", found, query.limit)


def _vehicle(db: Connection, moment: ViewTime, _: object, vehicle_id: str) -> Row:
    found = vehicle(db, vehicle_id)
    if found is None:
        raise refusal(web.HTTPNotFound, "the dashboard holds no event of this vehicle")
    return found | live_map.whereabouts(db, moment, vehicle_id)


def _page(name: str, one_too_many: list[Row], limit: int) -> Row:
    page = one_too_many[:limit]
    return {name: page, "next": page[-1]["vehicle_id"] if len(one_too_many) > limit else None}


class _Operation(NamedTuple):
    summary: str
    view: Callable[..., Row]
    query: type[BaseModel]
    answer: type[BaseModel]


_OPERATIONS = {
    "/trips": _Operation("Trips under way, by vehicle id", _trips, models.TripsQuery, models.Trips),
    "/arrivals": _Operation(
        "Who is due in a zone, soonest first", _arrivals, models.ArrivalsQuery, models.Arrivals
    ),
    "/late-stops": _Operation(
        "Planned stops that are likely to be late",
        _late_stops,
        models.LateStopsQuery,
        models.LateStops,
    ),
    "/vehicles": _Operation("Vehicles, by id", _vehicles, models.VehiclesQuery, models.VehiclePage),
    "/vehicles/{vehicle_id}": _Operation(
        "One vehicle, with its trip or stay, and its round",
        _vehicle,
        models.NoQuery,
        models.VehicleDetails,
    ),
    "/summary": _Operation(
        "The whole fleet's figures", summary, models.NoQuery, models.SummaryView
    ),
}


def api_routes(follower: Follower, zone: tzinfo) -> list[web.RouteDef]:
    async def handle(operation: _Operation, request: web.Request) -> web.Response:
        query = read_query(request, operation.query)
        in_path = [as_text(value) for value in request.match_info.values()]

        def view(db: Connection) -> Row:
            at_us = getattr(query, "at", None)
            moment = moment_at(db, at_us, follower.is_deaf)
            now = time_in(zone, moment.time_us)
            if at_us is not None and at_us > moment.time_us + _CLOCK_SKEW_US:
                raise refusal(web.HTTPBadRequest, f"at: it is still to come; now is {now}")
            about = follower.status | {"now": now, "clock": moment.clock}
            found = operation.view(db, moment, query, *in_path)
            return operation.answer.model_validate(about | found).model_dump()

        return answer(await follower.ask(view))

    async def describe(_: web.Request) -> web.Response:
        return answer(description())

    async def refuse(request: web.Request) -> web.Response:
        if request.method not in ("GET", "HEAD"):
            raise refusal(partial(web.HTTPMethodNotAllowed, request.method, ["GET"]), "use GET")
        raise refusal(web.HTTPNotFound, f"no such path; {_ROOT}/openapi.json lists them")

    return [
        web.get(f"{_ROOT}/openapi.json", describe),
        *(
            # By default a variable would not match an id that holds braces.
            web.get(_ROOT + path.replace("}", ":[^/]+}"), partial(handle, operation))
            for path, operation in _OPERATIONS.items()
        ),
        web.route("*", _ROOT + "{rest:(/.*)?}", refuse),
    ]


def description() -> dict[str, Any]:
    answers = [operation.answer for operation in _OPERATIONS.values()]
    answers.append(models.Error)
    _, schemas = models_json_schema(
        [(model, "serialization") for model in answers], ref_template="#/components/schemas/{model}"
    )
    return {
        "openapi": "3.1.0",
        "info": {"title": "tripcast dashboard", "version": "1"},
        "security": [{}, {"token": []}],
        "paths": {_ROOT + path: {"get": _describe(path, op)} for path, op in _OPERATIONS.items()},
        "components": {
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            "schemas": schemas["$defs"],
        },
    }


def _describe(path: str, operation: _Operation) -> dict[str, Any]:
    parameters = [
        {"name": name, "in": "query", "description": schema.pop("description"), "schema": schema}
        for name, schema in operation.query.model_json_schema()["properties"].items()
    ]
    responses = {
        "200": _response("The answer", operation.answer),
        "400": _response("A parameter is unknown or unusable", models.Error),
        "401": {"description": "The token is missing or wrong"},
        "403": {"description": "The Host header is not one of the allowed hosts"},
    }
    if "{" in path:
        parameters.append(
            {"name": "vehicle_id", "in": "path", "required": True, "schema": {"type": "string"}}
        )
        responses["404"] = _response("The vehicle is unknown or forgotten", models.Error)
    return {"summary": operation.summary, "parameters": parameters, "responses": responses}


def _response(text: str, model: type[BaseModel]) -> dict[str, Any]:
    schema = {"$ref": f"#/components/schemas/{model.__name__}"}
    return {"description": text, "content": {"application/json": {"schema": schema}}}
