"""The queries and answers of /api/v1/. Programs rely on these, so fields may only be added."""

from typing import Annotated, Literal

from pydantic import BaseModel, Field

from ..feeds.batch import State
from ..index.events import Destination, ZoneArrival
from ..views.moments import Clock
from .messages import TimeUs

_Time = Annotated[str, Field(json_schema_extra={"format": "date-time"})]
_Limit = Annotated[int, Field(ge=1, le=10_000, description="The most entries to return.")]
_After = Annotated[str, Field(description="The `next` of the page before.")]
_Next = Annotated[str | None, Field(description="Pass it as `after`; null on the last page.")]


class NoQuery(BaseModel, extra="forbid"):
    """A misspelt parameter is refused, since ignoring it would give a wrong answer."""


class _AtAMoment(NoQuery):
    at: TimeUs | None = Field(None, description="An earlier time, in RFC 3339. Or else now.")


class TripsQuery(_AtAMoment):
    after: _After = ""
    limit: _Limit = 1000


class ArrivalsQuery(_AtAMoment):
    zone: str | None = Field(None, description="A zone's name. Or else all zones.")
    within_s: int = Field(1800, ge=0, le=7 * 86_400, description="How far to look ahead.")
    min_probability: float = Field(0, ge=0, le=1, description="Leave out less likely arrivals.")
    limit: _Limit = 1000


class VehiclesQuery(NoQuery):
    search: str = Field("", description="Part of the id, in any case.")
    flagged: bool = Field(False, description="Only those whose hit rate fell or regret rose.")
    after: _After = ""
    limit: _Limit = 1000


class Answer(BaseModel):
    state: State = Field(description="The answer is whole and current if `live` or `complete`.")
    now: _Time = Field(description="The moment that the answer is about.")
    clock: Clock = Field(description="`events` for a replay or a results folder.")


class Trip(BaseModel):
    """A trip under way, with its latest prediction or update."""

    vehicle_id: str
    trip_id: str
    prediction_event_id: str
    start_time: _Time
    time: _Time = Field(description="Of the latest prediction or update.")
    lat: float | None = Field(description="Null until the first update.")
    lon: float | None
    elapsed_s: int | float
    travelled_m: int | float | None
    destinations: list[Destination]
    zones: list[ZoneArrival]


class TrackedTrip(Trip):
    track: list[tuple[float, float]] = Field(description="Longitude and latitude at each update.")


class Trips(Answer):
    count: int = Field(description="Trips under way, on all pages.")
    next: _Next
    trips: list[Trip]


class Arrival(BaseModel):
    """A trip that may end in a zone. One trip can be due in several."""

    zone: str
    vehicle_id: str
    trip_id: str
    probability: float = Field(description="That the trip ends in this zone, at whatever time.")
    arrival_time: _Time
    due_in_s: int = Field(description="Negative once it is overdue.")
    earliest_time: _Time | None = Field(description="p10 of its likeliest destination there.")
    latest_time: _Time | None = Field(description="p90 of the same.")
    remaining_m: int | float | None = Field(description="Null until the trip has an update.")
    time: _Time = Field(description="Of the prediction or update that says so.")


class Arrivals(Answer):
    count: int = Field(description="Arrivals that match, before `limit`.")
    expected: float = Field(description="The sum of their probabilities.")
    arrivals: list[Arrival]


class Vehicle(BaseModel):
    """A vehicle's figures, over the events that the dashboard holds."""

    vehicle_id: str
    last_time: _Time = Field(description="Of its latest start or end.")
    trips: int
    scored: int = Field(description="Trips that had a prediction.")
    hits: int
    hit_rate: float | None
    regret: float | None = Field(description="Its latest cumulative regret, over its trips.")
    hit_rate_fell: bool
    past_hit_rate: float | None
    recent_hit_rate: float | None
    regret_rose: bool
    past_regret: float | None
    recent_regret: float | None
    cause: Literal["new_places"] | None = Field(description="Of its flag, if one can be seen.")


class Vehicles(Answer):
    count: int = Field(description="Vehicles that match, on all pages.")
    next: _Next
    vehicles: list[Vehicle]


class Place(BaseModel):
    place_id: int
    zone: str | None
    lat: float
    lon: float
    trips: int


class RegretBand(BaseModel):
    """The mean regret of some trips, in its two parts, against one oracle."""

    first_trip: int
    last_trip: int
    distribution: float
    state_space: float


class VehicleDetails(Vehicle, Answer):
    trip: TrackedTrip | None = Field(description="The one under way.")
    places: list[Place]
    curve: list[RegretBand] = Field(description="As of its latest refit.")


class Progress(BaseModel):
    """The forecasts that stood after a share of the duration, of trips that had updates."""

    share: float
    trips: int
    hit_rate: float
    arrival_error_s: int | None = Field(description="Median.")
    arrival_error_on_hits_s: int | None


class Shadow(BaseModel):
    """The shadow application beside the live one, on the trips that both scored."""

    trips: int
    vehicles: int
    hit_rate: float
    shadow_hit_rate: float
    gain: float = Field(description="The shadow's hit rate less the live one.")
    gain_margin: float | None = Field(description="Half its 95% interval; null under 20 vehicles.")


class Summary(Answer):
    vehicles: int
    trips_under_way: int
    predictions: int
    trips: int = Field(description="Trips that have ended and were learned.")
    scored: int
    hits: int
    hit_rate: float | None
    regret_model_hit_rate: float | None
    regret: float | None
    hit_rate_fell: int = Field(description="Vehicles with that flag.")
    regret_rose: int = Field(description="Vehicles with that flag.")
    dead_letters: int
    unreadable: int
    along_the_trip: list[Progress]
    shadow: Shadow | None


class Error(BaseModel):
    error: str
