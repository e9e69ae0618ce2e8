"""Events as JSON objects."""

import math
import re
from typing import Any

import orjson

from ..dead_letters import Reason, RefusedError
from ..field_rules.paths import EACH
from ..settings import EventSettings

# A string is matched only so that its inside is left alone.
_STRING_OR_NUMBER = re.compile(
    r'"(?:[^"\\]++|\\.)*+"?'
    r"|(?P<non_finite>-?(?i:nan|inf(?:inity)?))"
    r"|(?P<number>-?\d++(?:\.\d++)?(?:[eE][+-]?\d++)?)",
    re.DOTALL | re.ASCII,
)
_LONG_INTEGER = re.compile(r"-?[1-9]\d{18,}")
_TWENTY_DIGITS = re.compile(rb"[:,\[\s]-?\d{20}")
_UTF16_OPENINGS = (b"{\0", b"\0{")
_UTF8_BOM = b"\xef\xbb\xbf"


class JsonCodec:
    """Reads a record's value as named fields, and writes an output event."""

    def __init__(self, settings: EventSettings) -> None:
        self._settings = settings

    @staticmethod
    def encode(event: object) -> bytes:
        # orjson's own result keeps its whole buffer: up to 16 KiB for an event of one.
        return memoryview(orjson.dumps(event)).tobytes()

    def check_size(self, value: bytes | None) -> bytes:
        """Raises `RefusedError` for a value that is empty or too large, in any format."""
        if not value:
            raise RefusedError(Reason.EMPTY_VALUE, "the value is empty; send a JSON object")
        if len(value) > self._settings.max_event_bytes:
            raise RefusedError(
                Reason.TOO_LARGE,
                f"the value is over {self._settings.max_event_bytes} bytes; "
                "leave fields out or raise max_event_bytes",
            )
        return value

    def decode(self, value: bytes | None, *, may_be_list: bool = False) -> dict[str, Any]:
        """Raises `RefusedError` for anything but one JSON object within the limits."""
        value, limits = self.check_size(value), self._settings
        try:
            fields = orjson.loads(value)
        except orjson.JSONDecodeError:
            fields = self._second_reading(value)
        brackets = value.count(b"{") + value.count(b"[")
        if brackets > limits.max_nesting and _depth(fields) > limits.max_nesting:
            raise self._too_deep()
        if may_be_list and type(fields) is list and set(map(type, fields)) == {dict}:
            return {EACH: fields}
        if not isinstance(fields, dict):
            found = {list: "an array", str: "a string", type(None): "null", bool: "a boolean"}
            raise RefusedError(
                Reason.NOT_AN_OBJECT,
                f"the value is {found.get(type(fields), 'a number')}; send one JSON object",
            )
        if type(fields.get("vehicle_id")) is float or type(fields.get("trip_id")) is float:
            # orjson rounds an integer beyond 64 bits, such as a SIM card's number, to a float.
            fields = self._second_reading(value)
        return fields  # type: ignore[no-any-return]

    def decode_flat(self, values: list[Any]) -> list[dict[str, Any]] | None:
        """Many at once, if all are small objects with nothing nested. Otherwise None.

        Unlike `decode`, it leaves an id of over 64 bits a float.
        """
        try:
            joined = b"".join(values)
            is_flat = joined.count(b"{") == len(values) and b"[" not in joined
            if not is_flat or max(map(len, values), default=0) > self._settings.max_event_bytes:
                return None
            objects = list(map(orjson.loads, values))
        except (TypeError, orjson.JSONDecodeError):
            return None
        return objects if set(map(type, objects)) == {dict} else None

    def decode_exactly(self, value: bytes | None) -> dict[str, Any]:
        """As `decode`, where any field may be an id: an integer beyond 64 bits becomes text.

        An array of objects is a batch, and comes as `{"[]": objects}`.
        """
        fields = self.decode(value, may_be_list=True)
        if not (value and _TWENTY_DIGITS.search(value)):
            return fields
        exact: dict[str, Any] = self._second_reading(value)
        return exact if isinstance(exact, dict) else {EACH: exact}

    def _second_reading(self, value: bytes) -> Any:
        """Accept a byte order mark and the numbers that orjson cannot hold, or name the fault."""
        if value.startswith(_UTF16_OPENINGS):
            raise RefusedError(Reason.NOT_UTF8, "the value is UTF-16; send UTF-8 JSON")
        if value[0] == 0 and len(value) >= 5:
            raise RefusedError(
                Reason.SCHEMA_REGISTRY_HEADER,
                "the value starts with a Schema Registry header; "
                "set schema_registry_url, or send plain JSON",
            )
        try:
            text = value.removeprefix(_UTF8_BOM).decode()
        except UnicodeDecodeError as error:
            raise RefusedError(
                Reason.NOT_UTF8, f"the value is not UTF-8 at byte {error.start}; send UTF-8 JSON"
            ) from None
        try:
            return orjson.loads(_STRING_OR_NUMBER.sub(_readable, text))
        except orjson.JSONDecodeError as error:
            if "depth" in error.msg or "recursion" in error.msg:
                raise self._too_deep() from None
            raise RefusedError(
                Reason.NOT_JSON, f"the value is not JSON at character {error.pos}; send an object"
            ) from None

    def _too_deep(self) -> RefusedError:
        return RefusedError(
            Reason.TOO_DEEP,
            f"the value nests over {self._settings.max_nesting} levels; "
            "flatten it or raise max_nesting",
        )


def _readable(token: re.Match[str]) -> str:
    """A position that overflows or is NaN spoils only itself, so that its trip still closes."""
    number = token["number"]
    if number and _LONG_INTEGER.fullmatch(number):
        return f'"{number}"'
    if token["non_finite"] or (number and math.isinf(float(number))):
        return "null"
    return token[0]


def _depth(value: object) -> int:
    depth, level = 0, [value]
    while level := [item for item in level if isinstance(item, dict | list)]:
        depth += 1
        level = [
            child for item in level for child in (item.values() if isinstance(item, dict) else item)
        ]
    return depth
