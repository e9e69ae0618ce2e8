"""Turn a record into a row of the store. Anyone may have written it, so nothing is trusted.

Each function raises ValueError for a record that it cannot read. The types below hold only the
fields that the dashboard shows, and any others are ignored.
"""

from bisect import bisect_right
from contextlib import suppress
from datetime import UTC
from typing import Annotated, Any, Literal

import orjson
from pydantic import BaseModel, Field

from tripcast.dashboard.feed import Record
from tripcast.schemas.times import parse_time
from tripcast.streams.kafka.erasures import decode_erasure

# Sums of integers do not depend on the order of arrival, as sums of floats do.
UNIT = 10**9
CLAIM_BINS = 10
_QUOTED_CHARACTERS = 400
_OFFSET_BITS = 46

Row = tuple[str | int | float | None, ...]
_Id = Annotated[str, Field(min_length=1, max_length=4096)]
_Name = Annotated[str, Field(max_length=100)]
_Count = Annotated[int, Field(ge=0, lt=2**53)]
_Lat = Annotated[float, Field(ge=-90, le=90)]
_Lon = Annotated[float, Field(ge=-180, le=180)]
# A little room on each side, for rounding.
_Share = Annotated[float, Field(ge=-1e-3, le=1.001)]
_Amount = Annotated[float, Field(ge=-1e-3, le=1e15)]


class _Event(BaseModel, strict=True):
    schema_version: Literal[1]
    event_id: _Name
    vehicle_id: _Id
    time: _Name


class _Destination(BaseModel, strict=True):
    place_id: _Count | None
    probability: _Share


class _Prediction(_Event):
    destinations: list[_Destination]


class _Step(BaseModel, strict=True):
    total: _Share
    state_space: _Share


class _Cumulative(BaseModel, strict=True):
    total: _Amount
    distribution: _Amount
    state_space: _Amount


class _Merge(BaseModel, strict=True):
    gone: _Count = Field(alias="from")
    into: _Count


class _Regret(_Event):
    prediction_event_id: _Name | None
    model: _Name
    regret_model: _Name
    trip_number: Annotated[_Count, Field(ge=1)]
    source_place: _Count | None
    end_place: _Count | None
    lat: _Lat
    lon: _Lon
    hit: bool | None
    hit_probability: _Share | None = None
    miss_distance_m: _Amount | None
    regret_model_hit: bool | None
    merged_places: list[_Merge]
    dropped_places: list[_Count]
    step: _Step
    cumulative: _Cumulative
    exact: bool


class _DeadLetter(BaseModel, strict=True):
    schema_version: Literal[1]
    reason: Annotated[str, Field(pattern=r"^[a-z0-9_]{1,64}$")]
    message: str
    key: str | None
    value: str | None
    value_encoding: _Name = "utf-8"
    topic: Annotated[str, Field(max_length=255)] | None = None
    partition: int | None = None
    offset: int | None = None
    line: int | None = None


def _band_starts() -> list[int]:
    """By default the oracle is refitted after these trips, so their cumulative regret is exact."""
    starts = [1]
    while starts[-1] < 2**53:
        starts.append(starts[-1] + max(1, starts[-1] // 4))
    return starts


BAND_STARTS = _band_starts()


def position(partition: int, offset: int) -> int:
    """One integer that orders a topic's records by partition, then by offset."""
    return partition << _OFFSET_BITS | offset


def partition_of(position: int) -> int:
    return position >> _OFFSET_BITS


def prediction_row(record: Record) -> Row:
    event = _Prediction.model_validate_json(record.value or b"")
    if not event.destinations:
        return *_identity(record, event), None, None
    pick = event.destinations[0]
    return *_identity(record, event), pick.place_id, pick.probability


def trip_row(record: Record) -> Row:
    event = _Regret.model_validate_json(record.value or b"")
    claim = event.hit_probability if event.hit is not None else None
    band = bisect_right(BAND_STARTS, event.trip_number) - 1
    opens_band = event.trip_number == BAND_STARTS[band]
    means = [
        round(UNIT * min(1, part / event.trip_number)) if opens_band else 0
        for part in (event.cumulative.distribution, event.cumulative.state_space)
    ]
    place_changes = None
    if event.merged_places or event.dropped_places:
        merges = [(merge.gone, merge.into) for merge in event.merged_places]
        place_changes = orjson.dumps([merges, event.dropped_places]).decode()
    return (
        *_identity(record, event),
        event.prediction_event_id,
        event.model,
        event.regret_model,
        event.trip_number,
        band,
        opens_band,
        event.source_place,
        event.end_place,
        event.lat,
        event.lon,
        place_changes,
        event.hit,
        event.regret_model_hit,
        event.miss_distance_m,
        0 if claim is None else round(claim * UNIT),
        -1 if claim is None else min(int(claim * CLAIM_BINS), CLAIM_BINS - 1),
        *means,
        event.step.total,
        event.step.state_space,
        event.cumulative.total,
        event.cumulative.distribution,
        event.cumulative.state_space,
        event.exact,
    )


def dead_letter_row(record: Record) -> Row:
    letter = _DeadLetter.model_validate_json(record.value or b"")
    # An erasure must find the letter by its key, and also by what its value says.
    quoted = _quoted_object(letter.value)
    named = quoted.get("vehicle_id")
    time_us = record.logged_us
    with suppress(ValueError):
        time_us = min(time_us, _time_us(quoted.get("time")))
    origin = None if letter.line is None else f"line {letter.line}"
    if letter.topic is not None:
        origin = f"{letter.topic}, partition {letter.partition}, offset {letter.offset}"
    return (
        position(record.partition, record.offset),
        letter.key,
        str(named) if isinstance(named, str | int) else None,
        time_us,
        record.logged_us,
        letter.reason,
        _shorten(letter.message),
        _shorten(letter.value),
        letter.value_encoding,
        origin,
    )


def erasure_row(record: Record) -> tuple[str, int]:
    erasure = decode_erasure(record.value)
    if erasure is None:
        raise ValueError("not an erasure")
    return erasure


def _identity(record: Record, event: _Event) -> Row:
    where = position(record.partition, record.offset)
    return where, event.vehicle_id, _time_us(event.time), event.event_id, event.time


def _time_us(time: object) -> int:
    try:
        return parse_time(time, UTC)[0]
    except OverflowError as error:
        raise ValueError("no calendar holds this time") from error


def _quoted_object(value: str | None) -> dict[str, Any]:
    try:
        found = orjson.loads(value or "")
    except orjson.JSONDecodeError:
        return {}
    return found if isinstance(found, dict) else {}


def _shorten(text: str | None) -> str | None:
    if text is None or len(text) <= _QUOTED_CHARACTERS:
        return text
    return text[:_QUOTED_CHARACTERS] + "…"
