"""The events of `vehicle-stops`, and the answer about a parked vehicle, typed as in JSON."""

from typing import Any, Literal, NotRequired, TypedDict

from .outputs import PlannedArrival

StopType = Literal["approaching", "arrived", "departed", "signal_lost"]


class Stay(TypedDict):
    """The 10th, 50th and 90th percentile of how long a vehicle stands, in seconds."""

    p10_s: int
    p50_s: int
    p90_s: int


class StopEvent(TypedDict):
    """A vehicle nears a stop, arrives, departs or falls silent. Other types' fields are None."""

    schema_version: int
    event_id: str
    type: StopType
    vehicle_id: str
    trip_id: str
    time: str
    # Of the input that showed it. None if silence did.
    noticed_time: str | None
    lat: float | None
    lon: float | None
    zone: str | None
    place_id: int | None
    stop_id: str | None
    # For approaching.
    arrival_time: str | None
    probability: float | None
    # For arrived.
    stay: Stay | None
    # For departed.
    stayed_s: int | None
    planned: list[PlannedArrival]
    carried: NotRequired[dict[str, Any]]


class Parked(TypedDict):
    """Where a vehicle stands, and when it will leave, given how long it has stood."""

    arrival_time: str
    lat: float | None
    lon: float | None
    zone: str | None
    place_id: int | None
    stop_id: str | None
    stood_s: int
    stay: Stay
    # The arrival plus the median of `stay`.
    departure_time: str
    planned: list[PlannedArrival]
