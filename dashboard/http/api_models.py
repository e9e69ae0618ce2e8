"""The queries and answers of /api/v1/. Programs rely on these, so fields may only be added."""

from typing import Annotated

from pydantic import BaseModel, Field

from ..feeds.batch import State
from ..index.events import DestinationFields, PlannedArrivalFields, ZoneArrivalFields
from ..index.flags import Cause
from ..views.moments import Clock
from ..views.under_way import Status
from .messages import TimeUs

_Time = Annotated[str, Field(json_schema_extra={"format": "date-time"})]
_Limit = Annotated[int, Field(ge=1, le=10_000, description="The most entries to return.")]
_After = Annotated[str, Field(description="The `next` of the page before.")]
_Age = Annotated[int, Field(description="Seconds since the event that says so.")]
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


class LateStopsQuery(_AtAMoment):
    min_probability: float = Field(0.5, ge=0, le=1, description="The least chance of being late.")
    limit: _Limit = 1000


class VehiclesQuery(NoQuery):
    search: str = Field("", description="Part of the id, in any case.")
    flagged: bool = Field(False, description="Only those whose hit rate fell or regret rose.")
    after: _After = ""
    limit: _Limit = 1000


class Answer(BaseModel):
    state: State = Field(description="The answer is whole and current if `live` or `complete`.")
    problem: str | None = Field(description="Why it is `silent` or `disconnected`.")
    now: _Time = Field(description="The moment that the answer is about.")
    clock: Clock = Field(description="`events` for a replay or a results folder.")


class TripView(BaseModel):
    """A trip under way, with its latest prediction or update."""

    vehicle_id: str
    trip_id: str
    prediction_event_id: str
    status: Status
    news_age_s: _Age
    start_time: _Time
    time: _Time = Field(description="Of the latest prediction or update.")
    lat: float | None = Field(description="Null until the first update.")
    lon: float | None
    elapsed_s: int | float
    stopped_s: int | float
    zone: str | None = Field(description="Where it is now.")
    travelled_m: int | float | None
    destinations: list[DestinationFields]
    zones: list[ZoneArrivalFields]
    planned: list[PlannedArrivalFields]


class TrackedTrip(TripView):
    track: list[tuple[float, float]] = Field(description="Longitude and latitude at each update.")


class Trips(Answer):
    count: int = Field(description="Trips under way, on all pages.")
    next: _Next
    trips: list[TripView]


class ArrivalView(BaseModel):
    """A trip that may end in a zone. One trip can be due in several."""

    zone: str
    vehicle_id: str
    trip_id: str
    status: Status
    news_age_s: _Age
    is_expected: bool = Field(description="False if it is unheard, or stands and may be there.")
    probability: float = Field(description="That the trip ends in this zone, at whatever time.")
    arrival_time: _Time
    due_in_s: int = Field(description="Negative only if later news shows it to be overdue.")
    earliest_time: _Time | None = Field(description="p10 of its likeliest destination there.")
    latest_time: _Time | None = Field(description="p90 of the same.")
    remaining_m: int | float | None = Field(description="Null until the trip has an update.")
    time: _Time = Field(description="Of the prediction or update that says so.")


class StayView(BaseModel):
    """A vehicle that has arrived, or that stands in a zone though its trip has not ended."""

    vehicle_id: str
    status: Status
    news_age_s: _Age
    time: _Time = Field(description="When it came.")
    lat: float | None
    lon: float | None
    zone: str | None
    place_id: int | None
    stop_id: str | None
    departure_time: _Time | None = Field(description="The median. Null with no stop event.")
    earliest_time: _Time | None = Field(description="p10 of the departure.")
    latest_time: _Time | None = Field(description="p90 of the same.")


class Arrivals(Answer):
    count: int = Field(description="Arrivals that match, before `limit`.")
    expected: float = Field(description="The sum of the probabilities of the expected.")
    arrivals: list[ArrivalView]
    present_count: int = Field(description="Vehicles that are there, before `limit`.")
    present: list[StayView]


class LateStop(PlannedArrivalFields):
    vehicle_id: str
    status: Status
    news_age_s: _Age


class LateStops(Answer):
    count: int = Field(description="Stops that match, before `limit`.")
    stops: list[LateStop]


class DoneStop(BaseModel):
    stop_id: str
    lat: float | None
    lon: float | None
    planned_time: _Time | None
    arrival_time: _Time


class RoundView(BaseModel):
    """The planned stops of the last twelve hours, and the next ones."""

    done: list[DoneStop]
    to_come: list[PlannedArrivalFields]


class VehicleView(BaseModel):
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
    cause: Cause | None = Field(description="Of its flag, if one can be seen.")


class VehiclePage(Answer):
    count: int = Field(description="Vehicles that match, on all pages.")
    next: _Next
    vehicles: list[VehicleView]


class PlaceView(BaseModel):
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


class VehicleDetails(VehicleView, Answer):
    trip: TrackedTrip | None = Field(description="The one under way.")
    stay: StayView | None = Field(description="Or else where it has arrived.")
    round: RoundView | None
    places: list[PlaceView]
    curve: list[RegretBand] = Field(description="As of its latest refit.")


class ProgressView(BaseModel):
    """The forecasts that stood after a share of the duration, of trips that had updates."""

    share: float
    trips: int
    hit_rate: float
    arrival_error_s: int | None = Field(description="Median.")
    arrival_error_on_hits_s: int | None


class ArrivalScore(BaseModel):
    """How the arrival times for the true end have fared."""

    has_plan: bool
    forecasts: int
    score: float | None = Field(description="By the ETA Accuracy Benchmark; 1 is best.")
    coverage: float = Field(description="The share between p10 and p90, which should be 0.8.")


class Shadow(BaseModel):
    """The shadow application beside the live one, on the trips that both scored."""

    trips: int
    vehicles: int
    hit_rate: float
    shadow_hit_rate: float
    radius_m: float = Field(description="Within which both count a hit.")
    gain: float = Field(description="The shadow's hit rate less the live one.")
    gain_margin: float | None = Field(description="Half its 95% interval; null under 20 vehicles.")


class SummaryView(Answer):
    vehicles: int
    trips_under_way: int
    statuses: dict[Status, int] = Field(description="Vehicles; the arrived of the last day.")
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
    along_the_trip: list[ProgressView]
    arrival_scores: list[ArrivalScore]
    shadow: Shadow | None


class Error(BaseModel):
    error: str
