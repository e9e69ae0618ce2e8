"""The OpenAPI description of the worker's routes."""

from importlib.resources import files
from typing import Any

import orjson

_TEXT = {"type": "string"}
_NUMBER = {"type": "number"}
_COUNT = {"type": "integer", "minimum": 0}


def description() -> dict[str, Any]:
    trip = _object(
        vehicle_id=_TEXT,
        status={"enum": ["driving", "parked"]},
        prediction=_optional("Prediction"),
        update=_optional("Update"),
    )
    told = _event("vehicle-stops")["properties"]
    parked = _object(
        **{name: told[name] for name in ("lat", "lon", "zone", "place_id", "stop_id")},
        arrival_time=told["time"],
        stood_s=_COUNT,
        stay=told["stay"],
        departure_time=told["time"] | {"description": "The arrival plus the median stay."},
        planned=told["planned"],
    )
    place = _object(place_id=_COUNT, lat=_NUMBER, lon=_NUMBER, visits=_COUNT)
    places = _object(vehicle_id=_TEXT, trips_seen=_COUNT, places={"type": "array", "items": place})
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "tripcast worker",
            "version": "1",
            "description": "Any worker answers for any vehicle, from committed state.",
        },
        "security": [{}, {"token": []}],
        "paths": {
            "/vehicles/{vehicle_id}/places": _about_a_vehicle("Its places", "Places"),
            "/vehicles/{vehicle_id}/prediction": _about_a_vehicle(
                "Its latest prediction", "Prediction"
            ),
            "/vehicles/{vehicle_id}/trip": _about_a_vehicle("Its trip under way, if any", "Trip"),
            "/vehicles/{vehicle_id}/stop": _about_a_vehicle(
                "Where it is parked and when it will leave, given that it has stood until then",
                "Stop",
                _query("time", _TEXT, "RFC 3339, or seconds or milliseconds since 1970. Or now."),
            ),
            "/vehicles/{vehicle_id}/what-if": _about_a_vehicle(
                "Where it would go from here at this time. Nothing is learned",
                "Prediction",
                _query("lat", _NUMBER, "Degrees. Without lat and lon, its previous end."),
                _query("lon", _NUMBER, "Degrees."),
                _query("time", _TEXT, "RFC 3339, or seconds or milliseconds since 1970. Or now."),
            ),
            "/healthz": _plain("Liveness", {"200": "The process answers"}, security=[]),
            "/readyz": _plain(
                "Readiness",
                {"200": "All its partitions are running", "503": "Joining or recovering"},
                security=[],
            ),
            "/metrics": _plain("Prometheus metrics", {"200": "Prometheus's text format"}),
            "/openapi.json": _plain("This description", {"200": "OpenAPI 3.1"}),
        },
        "components": {
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            "schemas": {
                "Prediction": _event("trip-predictions"),
                "Update": _event("trip-updates"),
                "Trip": trip,
                "Stop": _object(vehicle_id=_TEXT, parked={"anyOf": [parked, {"type": "null"}]}),
                "Places": places,
                "Error": _object(error=_TEXT),
            },
        },
    }


def _event(topic: str) -> dict[str, Any]:
    schema = orjson.loads(files("tripcast.schemas").joinpath(f"{topic}.schema.json").read_bytes())
    return {name: value for name, value in schema.items() if name not in ("$id", "$schema")}


def _optional(schema: str) -> dict[str, Any]:
    return {"anyOf": [{"$ref": f"#/components/schemas/{schema}"}, {"type": "null"}]}


def _about_a_vehicle(summary: str, answer: str, *parameters: dict[str, Any]) -> dict[str, Any]:
    vehicle_id = {"name": "vehicle_id", "in": "path", "required": True, "schema": _TEXT}
    responses = {
        "200": _json("The answer", answer),
        "400": _json("A parameter is unusable", "Error"),
        "401": {"description": "The token is missing or wrong"},
        "403": {"description": "The Host header is not one of the allowed hosts"},
        "404": _json("The vehicle is unknown or forgotten, or has no prediction yet", "Error"),
        "503": _json("Its partition is recovering or between owners; try again", "Error"),
    }
    operation = {"summary": summary, "parameters": [vehicle_id, *parameters]}
    return {"get": operation | {"responses": responses}}


def _plain(summary: str, responses: dict[str, str], **others: Any) -> dict[str, Any]:
    described = {status: {"description": text} for status, text in responses.items()}
    return {"get": {"summary": summary, "responses": described, **others}}


def _query(name: str, schema: dict[str, str], text: str) -> dict[str, Any]:
    return {"name": name, "in": "query", "schema": schema, "description": text}


def _json(text: str, schema: str) -> dict[str, Any]:
    content = {"application/json": {"schema": {"$ref": f"#/components/schemas/{schema}"}}}
    return {"description": text, "content": content}


def _object(**properties: Any) -> dict[str, Any]:
    return {"type": "object", "required": list(properties), "properties": properties}
