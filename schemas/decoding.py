"""Turn a record's bytes into a trip event, or say why they are none."""

import math
import re
from datetime import UTC, datetime
from typing import Any
from zoneinfo import ZoneInfo

import orjson

from tripcast.schemas.dead_letters import Reason, Rejection
from tripcast.schemas.events import Kind, TripEvent
from tripcast.schemas.settings import EventSettings
from tripcast.schemas.times import SECOND_US, from_datetime, parse_time

_DECIMAL = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", re.ASCII)
# A string is matched only so that its inside is left alone.
_STRING_OR_NUMBER = re.compile(
    r'"(?:[^"\\]++|\\.)*+"?'
    r"|(?P<non_finite>-?(?i:nan|inf(?:inity)?))"
    r"|(?P<number>-?\d++(?:\.\d++)?(?:[eE][+-]?\d++)?)",
    re.DOTALL | re.ASCII,
)
_LONG_INTEGER = re.compile(r"-?[1-9]\d{18,}")
_UTF16_OPENINGS = (b"{\0", b"\0{")
_UTF8_BOM = b"\xef\xbb\xbf"


class _RefusedError(Exception):
    def __init__(self, reason: Reason, message: str) -> None:
        self.rejection = Rejection(reason, message)


class EventDecoder:
    """Any bytes give an event or a rejection. No message quotes a position."""

    def __init__(self, settings: EventSettings) -> None:
        self._settings = settings
        self._zone = ZoneInfo(settings.timezone)
        self._earliest_us, _ = from_datetime(datetime(settings.earliest_year, 1, 1), UTC)
        self._max_future_us = round(settings.max_future_s * SECOND_US)

    def decode(
        self, kind: Kind, key: bytes | None, value: bytes | None, received_us: int
    ) -> TripEvent | Rejection:
        """`received_us` is the record's Kafka timestamp, or now for a file."""
        try:
            fields = self._object(value)
            vehicle_id = self._id(fields, "vehicle_id")
            if vehicle_id is None:
                raise _RefusedError(Reason.BAD_ID, "vehicle_id is missing or empty; send one")
            if key != vehicle_id.encode():
                problem = "is not the vehicle_id" if key else "is missing"
                raise _RefusedError(
                    Reason.BAD_KEY, f"the key {problem}; key each record by its vehicle_id in UTF-8"
                )
            trip_id = self._id(fields, "trip_id")
            time_us, utc_offset_s = self._time(fields.get("time"), received_us)
        except _RefusedError as refused:
            return refused.rejection
        try:
            lat, lon = _position(fields)
        except _RefusedError as refused:
            fault = refused.rejection if kind is Kind.END else None
            nowhere = math.nan
            return TripEvent(
                kind, vehicle_id, trip_id, time_us, utc_offset_s, nowhere, nowhere, fault
            )
        return TripEvent(kind, vehicle_id, trip_id, time_us, utc_offset_s, lat, lon)

    def read_object(self, value: bytes | None) -> dict[str, Any] | Rejection:
        """The first step of `decode` alone, for a record with other fields than ours."""
        try:
            return self._object(value)
        except _RefusedError as refused:
            return refused.rejection

    def _object(self, value: bytes | None) -> dict[str, Any]:
        if not value:
            raise _RefusedError(Reason.EMPTY_VALUE, "the value is empty; send a JSON object")
        limits = self._settings
        if len(value) > limits.max_event_bytes:
            raise _RefusedError(
                Reason.TOO_LARGE,
                f"the value is over {limits.max_event_bytes} bytes; "
                "leave fields out or raise max_event_bytes",
            )
        try:
            fields = orjson.loads(value)
        except orjson.JSONDecodeError:
            fields = self._second_reading(value)
        brackets = value.count(b"{") + value.count(b"[")
        if brackets > limits.max_nesting and _depth(fields) > limits.max_nesting:
            raise self._too_deep()
        if not isinstance(fields, dict):
            found = {list: "an array", str: "a string", type(None): "null", bool: "a boolean"}
            raise _RefusedError(
                Reason.NOT_AN_OBJECT,
                f"the value is {found.get(type(fields), 'a number')}; send one JSON object",
            )
        if type(fields.get("vehicle_id")) is float or type(fields.get("trip_id")) is float:
            # orjson rounds an integer beyond 64 bits, such as a SIM card's number, to a float.
            fields = self._second_reading(value)
        return fields  # type: ignore[no-any-return]

    def _second_reading(self, value: bytes) -> Any:
        """Accept a byte order mark and the numbers that orjson cannot hold, or name the fault."""
        if value.startswith(_UTF16_OPENINGS):
            raise _RefusedError(Reason.NOT_UTF8, "the value is UTF-16; send UTF-8 JSON")
        if value[0] == 0 and len(value) >= 5:
            raise _RefusedError(
                Reason.SCHEMA_REGISTRY_HEADER,
                "the value starts with a Schema Registry header; send plain JSON",
            )
        try:
            text = value.removeprefix(_UTF8_BOM).decode()
        except UnicodeDecodeError as error:
            raise _RefusedError(
                Reason.NOT_UTF8, f"the value is not UTF-8 at byte {error.start}; send UTF-8 JSON"
            ) from None
        try:
            return orjson.loads(_STRING_OR_NUMBER.sub(_readable, text))
        except orjson.JSONDecodeError as error:
            if "depth" in error.msg or "recursion" in error.msg:
                raise self._too_deep() from None
            raise _RefusedError(
                Reason.NOT_JSON, f"the value is not JSON at character {error.pos}; send an object"
            ) from None

    def _too_deep(self) -> _RefusedError:
        return _RefusedError(
            Reason.TOO_DEEP,
            f"the value nests over {self._settings.max_nesting} levels; "
            "flatten it or raise max_nesting",
        )

    def _id(self, fields: dict[str, Any], name: str) -> str | None:
        found = fields.get(name)
        if type(found) is int:
            found = str(found)
        elif found is None:
            return None
        elif not isinstance(found, str):
            raise _RefusedError(Reason.BAD_ID, f"{name} must be a string or an integer")
        if len(found) > self._settings.max_id_length:
            raise _RefusedError(
                Reason.BAD_ID,
                f"{name} is over {self._settings.max_id_length} characters; "
                "shorten it or raise max_id_length",
            )
        return found or None

    def _time(self, found: object, received_us: int) -> tuple[int, int]:
        try:
            time_us, utc_offset_s = parse_time(found, self._zone)
        except ValueError:
            problem = "missing" if found is None else "unreadable"
            raise _RefusedError(
                Reason.BAD_TIME,
                f"time is {problem}; send RFC 3339, or seconds or milliseconds since 1970",
            ) from None
        except OverflowError:
            problem = "is beyond any calendar; send seconds or milliseconds, not microseconds"
        else:
            if time_us < self._earliest_us:
                problem = f"is before {self._settings.earliest_year}; check the device's clock"
            elif time_us > received_us + self._max_future_us:
                problem = "lies in the future; check the device's clock"
            else:
                return time_us, utc_offset_s
        raise _RefusedError(Reason.TIME_OUT_OF_RANGE, f"time {problem}")


def _readable(token: re.Match[str]) -> str:
    """A position that overflows or is NaN spoils only itself, so that its trip still closes."""
    number = token["number"]
    if number and _LONG_INTEGER.fullmatch(number):
        return f'"{number}"'
    if token["non_finite"] or (number and math.isinf(float(number))):
        return "null"
    return token[0]


def _position(fields: dict[str, Any]) -> tuple[float, float]:
    lat, lon = _degrees(fields, "lat", 90), _degrees(fields, "lon", 180)
    if lat == 0 and lon == 0:
        raise _RefusedError(
            Reason.BAD_POSITION, "lat and lon are 0, 0, which means no fix; send the last good fix"
        )
    return lat, lon


def _degrees(fields: dict[str, Any], name: str, limit: int) -> float:
    found = fields.get(name)
    if type(found) is not float:
        if type(found) is not int and not (
            isinstance(found, str) and len(found) < 64 and _DECIMAL.fullmatch(found)
        ):
            raise _RefusedError(
                Reason.BAD_POSITION, f"{name} is missing or not a number; send decimal degrees"
            )
        found = float(found)
    if not -limit <= found <= limit:
        raise _RefusedError(
            Reason.BAD_POSITION, f"{name} is outside -{limit} to {limit}; send decimal degrees"
        )
    return found


def _depth(value: object) -> int:
    depth, level = 0, [value]
    while level := [item for item in level if isinstance(item, dict | list)]:
        depth += 1
        level = [
            child for item in level for child in (item.values() if isinstance(item, dict) else item)
        ]
    return depth
