"""The fields of each output event that the dashboard shows. Any others are ignored.

Anyone may have written a record, so nothing is trusted. A field with a default is one that older
workers do not publish.
"""

from typing import Annotated, Literal

from pydantic import BaseModel, Field

_Id = Annotated[str, Field(min_length=1, max_length=4096)]
_Name = Annotated[str, Field(max_length=100)]
_Zone = Annotated[str, Field(max_length=1000)]
_Count = Annotated[int, Field(ge=0, lt=2**53)]
# Bounds on the union as a whole would be checked in Python, several times more slowly.
_Measure = Annotated[int, Field(ge=0, le=10**9)] | Annotated[float, Field(ge=0, le=10**9)]
_Lat = Annotated[float, Field(ge=-90, le=90)]
_Lon = Annotated[float, Field(ge=-180, le=180)]
# A little room on each side, for rounding.
_Share = Annotated[float, Field(ge=-1e-3, le=1.001)]
_Amount = Annotated[float, Field(ge=-1e-3, le=1e15)]


class _Strict(BaseModel, strict=True):
    pass


class Event(_Strict):
    """What every output of a vehicle has."""

    schema_version: Literal[1]
    event_id: _Name
    vehicle_id: _Id
    time: _Name


class EtaFields(_Strict):
    """Percentiles of a duration: a whole trip's, or a stay's."""

    p10_s: _Measure
    p50_s: _Measure
    p90_s: _Measure


class DestinationFields(_Strict):
    """A likely destination, as in the event."""

    place_id: _Count | None
    zone: _Zone | None = None
    lat: _Lat
    lon: _Lon
    probability: _Share
    hit_probability: _Share | None = None
    eta: EtaFields | None = None
    arrival_time: _Name | None = None
    distance_m: _Measure | None = None
    remaining_m: _Measure | None = None
    stop_id: _Id | None = None


class ZoneArrivalFields(_Strict):
    """The chance that the trip ends in a zone, and when it would."""

    name: _Zone
    probability: _Share
    arrival_time: _Name | None = None


class PlannedArrivalFields(_Strict):
    """A planned stop that is still to come."""

    stop_id: _Id
    lat: _Lat | None = None
    lon: _Lon | None = None
    planned_time: _Name | None = None
    probability: _Share
    arrival_time: _Name
    earliest_time: _Name
    latest_time: _Name
    remaining_m: _Measure | None = None
    late_probability: _Share | None = None


_Planned = Annotated[list[PlannedArrivalFields], Field(max_length=500)]


class PredictionFields(Event):
    """The output at a trip's start."""

    trip_id: Annotated[str, Field(max_length=4096)]
    destinations: Annotated[list[DestinationFields], Field(max_length=100)]
    zones: Annotated[list[ZoneArrivalFields], Field(max_length=1000)] | None = None
    planned: _Planned | None = None


class UpdateFields(PredictionFields):
    """A prediction, revised under way."""

    prediction_event_id: _Name
    lat: _Lat
    lon: _Lon
    elapsed_s: _Measure
    travelled_m: _Measure
    stopped_s: _Measure = 0
    zone: _Zone | None = None


class Stop(Event):
    """A vehicle nears a stop, arrives, departs or falls silent."""

    type: _Name
    lat: _Lat | None = None
    lon: _Lon | None = None
    zone: _Zone | None = None
    place_id: _Count | None = None
    stop_id: _Id | None = None
    stay: EtaFields | None = None
    planned: _Planned | None = None


class _StepFields(_Strict):
    total: _Share
    state_space: _Share


class _Cumulative(_Strict):
    distribution: _Amount
    state_space: _Amount


class _CurvePoint(_Cumulative):
    trip_number: Annotated[int, Field(ge=1, le=10**6)]


class _Merge(_Strict):
    gone: _Count = Field(alias="from")
    into: _Count


class _EnRoute(_Strict):
    quarter: bool
    half: bool
    three_quarters: bool


class RegretFields(Event):
    """The output at a trip's end."""

    prediction_event_id: _Name | None
    model: _Name
    model_version: _Name = ""
    regret_model: _Name
    trip_number: Annotated[_Count, Field(ge=1)]
    source_place: _Count | None
    end_place: _Count | None
    lat: _Lat
    lon: _Lon
    zone: _Zone | None = None
    start_time: _Name | None = None
    start_zone: _Zone | None = None
    duration_s: _Measure | None = None
    late: bool = False
    replaces: list[_Name] | None = None
    hit: bool | None
    hit_probability: _Share | None = None
    miss_distance_m: _Amount | None
    regret_model_hit: bool | None
    en_route: _EnRoute | None = None
    merged_places: list[_Merge]
    dropped_places: list[_Count]
    step: _StepFields
    cumulative: _Cumulative
    curve: Annotated[list[_CurvePoint], Field(max_length=100)] | None = None


class DeadLetterFields(_Strict):
    """The output for a refused input."""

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
