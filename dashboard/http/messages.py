"""Read a request's query into a model, and write JSON answers."""

from collections.abc import Callable
from typing import Annotated, TypeVar

import orjson
from aiohttp import web
from pydantic import BaseModel, BeforeValidator, ValidationError

from ..index.rows import read_time

_Query = TypeVar("_Query", bound=BaseModel)

# A "+" that was not escaped arrives as a space, which `read_time` would take for the date's end.
TimeUs = Annotated[
    int,
    BeforeValidator(
        lambda text: read_time(text[:11] + text[11:].replace(" ", "+"))[0],
        json_schema_input_type=str,
    ),
]


def read_query(request: web.Request, kind: type[_Query]) -> _Query:
    try:
        return kind.model_validate({name: as_text(value) for name, value in request.query.items()})
    except ValidationError as error:
        first = error.errors()[0]
        message = f"{first['loc'][0]}: {first['msg'].removeprefix('Value error, ')}"
        raise refusal(web.HTTPBadRequest, message) from None


def as_text(value: str) -> str:
    # Bytes that are not UTF-8 arrive as lone surrogates, which SQLite cannot take.
    return value.encode(errors="replace").decode()


def answer(body: object) -> web.Response:
    return web.Response(body=orjson.dumps(body), content_type="application/json")


def refusal(kind: Callable[..., web.HTTPError], message: str) -> web.HTTPError:
    return kind(text=orjson.dumps({"error": message}).decode(), content_type="application/json")
