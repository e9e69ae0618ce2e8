"""The output events, typed just as they appear in JSON."""

from hashlib import blake2b
from typing import Any, Literal, NotRequired, TypedDict

SCHEMA_VERSION = 1

# What showed that a trip was over.
EndedBy = Literal["event", "trip_id", "ignition", "standstill", "stop", "silence"]


def event_id(identity: str) -> str:
    """An id that depends only on the input that `identity` spells out."""
    return blake2b(identity.encode(), digest_size=16).hexdigest()


class Eta(TypedDict):
    """The 10th, 50th and 90th percentile of the whole trip's duration, in seconds."""

    p10_s: int
    p50_s: int
    p90_s: int


class Destination(TypedDict):
    """A point where the trip may end. `hit_probability` is the chance of ending near it."""

    place_id: int | None
    lat: float
    lon: float
    probability: float
    hit_probability: float | None
    eta: Eta | None
    arrival_time: str | None
    distance_m: int | None
    zone: str | None
    stop_id: str | None


class Area(TypedDict):
    """A disc, coarser than a destination, and the chance that the trip ends within it."""

    lat: float
    lon: float
    radius_m: float
    probability: float


class ZoneArrival(TypedDict):
    """The chance that the trip ends in a named zone, and when it would get there."""

    name: str
    probability: float
    arrival_time: str | None


class PlannedArrival(TypedDict):
    """A planned stop that is still to come. The times are the 50th, 10th and 90th percentile."""

    stop_id: str
    lat: float
    lon: float
    planned_time: str | None
    # Of being the next stop.
    probability: float
    arrival_time: str
    earliest_time: str
    latest_time: str
    remaining_m: int
    late_probability: float | None


class EnRouteHits(TypedDict):
    """Whether the pick that stood at each share of the trip's duration was a hit."""

    quarter: bool
    half: bool
    three_quarters: bool


class Prediction(TypedDict):
    """Where a trip that has just started will end; the first destination is the pick."""

    schema_version: int
    event_id: str
    vehicle_id: str
    trip_id: str
    time: str
    model: str
    model_version: str
    trips_seen: int
    source_place: int | None
    destinations: list[Destination]
    other_probability: float
    new_place_probability: float
    area: Area | None
    zones: list[ZoneArrival]
    start_lat: float | None
    start_lon: float | None
    start_zone: str | None
    planned: list[PlannedArrival]
    carried: NotRequired[dict[str, Any]]


class RegretParts(TypedDict):
    """Regret, and its parts: from wrong probabilities, and from wrong or missing places."""

    total: float
    distribution: float
    state_space: float


class CurvePoint(RegretParts):
    """The regret summed over a vehicle's trips up to this one."""

    trip_number: int


Merge = TypedDict("Merge", {"from": int, "into": int})


class Regret(TypedDict):
    """How a trip's prediction fared, and the model's distance from one with hindsight."""

    schema_version: int
    event_id: str
    vehicle_id: str
    trip_id: str
    time: str
    prediction_event_id: str | None
    model: str
    model_version: str
    regret_model: str
    trip_number: int
    source_place: int | None
    end_place: int | None
    lat: float
    lon: float
    hit: bool | None
    # What the prediction claimed for its pick, so that calibration needs no join.
    hit_probability: float | None
    miss_distance_m: float | None
    regret_model_hit: bool | None
    merged_places: list[Merge]
    dropped_places: list[int]
    step: RegretParts
    cumulative: RegretParts
    oracle_trips: int
    exact: bool
    curve: list[CurvePoint] | None
    start_time: str | None
    duration_s: int | None
    distance_m: int | None
    zone: str | None
    en_route: EnRouteHits | None
    start_lat: float | None
    start_lon: float | None
    start_zone: str | None
    ended_by: EndedBy
    late: bool
    replaces: list[str]
    carried: NotRequired[dict[str, Any]]


class Place(TypedDict):
    """A cluster of a vehicle's trip ends: its centre, and the number of ends in it."""

    place_id: int
    lat: float
    lon: float
    visits: int
