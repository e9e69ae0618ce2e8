"""Why an input is refused, and the event that says so."""

from base64 import b64encode
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, TypedDict

from .outputs import SCHEMA_VERSION, event_id

QUOTED_BYTES = 16 * 1024


class Reason(StrEnum):
    """Stable codes: add to them, never rename one."""

    EMPTY_VALUE = "empty_value"
    TOO_LARGE = "too_large"
    SCHEMA_REGISTRY_HEADER = "schema_registry_header"
    NOT_UTF8 = "not_utf8"
    NOT_JSON = "not_json"
    TOO_DEEP = "too_deep"
    NOT_AN_OBJECT = "not_an_object"
    BAD_ID = "bad_id"
    BAD_KEY = "bad_key"
    BAD_TIME = "bad_time"
    TIME_OUT_OF_RANGE = "time_out_of_range"
    BAD_POSITION = "bad_position"
    TOO_OLD = "too_old"
    END_BEFORE_START = "end_before_start"
    PARTITIONER_MISMATCH = "partitioner_mismatch"
    MODEL_ERROR = "model_error"
    BAD_TYPE = "bad_type"
    BAD_ROW = "bad_row"
    BAD_PLATFORM_EVENT = "bad_platform_event"
    UNKNOWN_SCHEMA = "unknown_schema"
    BAD_SCHEMA = "bad_schema"
    BAD_PAYLOAD = "bad_payload"
    BAD_PLAN = "bad_plan"


@dataclass(frozen=True, slots=True)
class Rejection:
    """Why an input is refused: a code for programs, and a message that says what to do."""

    reason: Reason
    message: str


class RefusedError(Exception):
    """Carries a `Rejection` out of the check that found it."""

    def __init__(self, reason: Reason, message: str) -> None:
        self.rejection = Rejection(reason, message)


class Origin(TypedDict, total=False):
    """Where the refused input lies. Two runs on the same input may differ in these fields."""

    topic: str
    partition: int
    offset: int
    line: int


class DeadLetter(Origin):
    """A record of `trip-dead-letters`: the refused input, where it lay, and the reason."""

    schema_version: int
    event_id: str
    reason: str
    message: str
    key: str | None
    key_encoding: Literal["utf-8", "base64"]
    value: str | None
    value_encoding: Literal["utf-8", "base64"]
    truncated: bool


def dead_letter(
    rejection: Rejection, key: bytes | None, value: bytes | None, origin: Origin
) -> DeadLetter:
    key_text, key_encoding = _quote(key)
    value_text, value_encoding = _quote(value)
    return {
        "schema_version": SCHEMA_VERSION,
        "event_id": event_id(f"dead-letter\0{rejection.reason}\0{key_text!r}\0{value_text!r}"),
        "reason": rejection.reason.value,
        "message": rejection.message,
        "key": key_text,
        "key_encoding": key_encoding,
        "value": value_text,
        "value_encoding": value_encoding,
        "truncated": max(len(key or b""), len(value or b"")) > QUOTED_BYTES,
        **origin,
    }


def _quote(original: bytes | None) -> tuple[str | None, Literal["utf-8", "base64"]]:
    if original is None:
        return None, "utf-8"
    kept = original[:QUOTED_BYTES]
    try:
        return kept.decode(), "utf-8"
    except UnicodeDecodeError as error:
        cut_inside_a_character = len(original) > len(kept) and "end of data" in error.reason
        if cut_inside_a_character:
            return kept[: error.start].decode(), "utf-8"
        return b64encode(kept).decode(), "base64"
