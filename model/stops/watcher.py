"""Watch one vehicle's starts, fixes and ends: follow its plans, and tell of its stops.

A vehicle is driving while the trip that it started last is open. `arrived` and `departed` are told
when that changes, so they alternate with no state of their own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, cast

import orjson

from ...schemas.events import Fix, TripEvent
from ...schemas.outputs import PlannedArrival, Prediction, Regret
from ...schemas.stops import Parked, Stay, StopEvent
from ...schemas.times import SECOND_US, format_time
from ...schemas.updates import Update
from ..en_route.blending import apart_m
from ..en_route.model import EnRouteModel
from ..en_route.open_trip import OpenTrip
from ..en_route.picks import Pick, PickHistory
from ..en_route.routes import Routes
from ..en_route.standing import TELLING_HALT_S
from ..geo import to_point
from ..settings import ModelSettings
from ..vehicle import Vehicle
from .events import Spot, approaches, spot_at, stop_event
from .itinerary import Itinerary
from .legs import Pace
from .round import Round
from .whereabouts import (
    Arrival,
    latest_arrival,
    spot_left,
    spot_of,
    stay_of,
)

# A stop event, and the start, fix or end that gave it.
Told = tuple[TripEvent | Fix, StopEvent]


class Watched(Protocol):
    """The pieces of a vehicle, each read when it is first needed."""

    @property
    def model(self) -> Vehicle: ...
    @property
    def trip(self) -> OpenTrip | None: ...
    @property
    def round(self) -> Round | None: ...
    def routes(self) -> Routes: ...


class Before(NamedTuple):
    """Where a vehicle was before a start or an end: its latest arrival, and its trip if any."""

    arrival: Arrival | None
    trip_id: str | None


class StopWatcher:
    """One serves all vehicles, and keeps nothing of any. Its methods give the stop events."""

    def __init__(
        self, en_route: EnRouteModel, settings: ModelSettings, *, follows_plans: bool
    ) -> None:
        self.follows_plans = follows_plans
        self._en_route = en_route
        self._approach_s, self._hit_radius_m = settings.approach_s, settings.hit_radius_m

    def before(self, model: Vehicle) -> Before:
        trip = model.open_trip()
        return Before(latest_arrival(model), trip.trip_id if trip else None)

    def started(
        self, vehicle: Watched, start: TripEvent, prediction: Prediction, before: Before
    ) -> list[Told]:
        """For the start of what is now its latest trip. A plan changes `prediction`."""
        arrival, round_, zones = before.arrival, self._round_of(vehicle), self._en_route.zones
        if arrival and arrival.time_us > start.time_us:  # Trips overlap, or a clock is wrong.
            arrival = None
        if round_:
            round_.depart(start.time_us)
            is_revised = self.plan_start(vehicle, round_, start, prediction, vehicle.trip)
            round_.progress.prediction = _copy(prediction) if is_revised else None
        events = []
        if before.trip_id is None:
            parked_at = spot_of(arrival, vehicle.model, round_, zones) if arrival else Spot()
            spot = spot_left(start.lat, start.lon, arrival, parked_at, zones)
            trip_id, planned = prediction["trip_id"], prediction["planned"]
            events = [stop_event("departed", start, trip_id, spot, planned, start.noticed_after_us)]
            events[0]["stayed_s"] = arrival and round((start.time_us - arrival.time_us) / SECOND_US)
        if prediction["planned"] or prediction["zones"]:
            announced = vehicle.trip.announced if vehicle.trip else []
            events += approaches(start, prediction, announced, self._approach_s, zones)
        return [(start, event) for event in events]

    def plan_start(
        self,
        vehicle: Watched,
        round_: Round,
        start: TripEvent,
        prediction: Prediction,
        trip: OpenTrip | None,
    ) -> bool:
        """Bring the plan into a prediction, if one is in force. `trip` is its own, if kept."""
        if (plan := round_.advance(start.time_us)) is None:
            return False
        model, routes = vehicle.model, vehicle.routes()
        trip = trip or self._en_route.begin(start, prediction, model, routes)
        itinerary = Itinerary(round_, plan, _pace(round_, model), start.time_us, start.utc_offset_s)
        itinerary.revise(prediction, trip, routes, self._en_route)
        for pick in prediction["destinations"][:1]:
            trip.picks = PickHistory([Pick(0, pick["lat"], pick["lon"])])
        return True

    def plan_updates(self, vehicle: Watched) -> Callable[[Fix, Update], bool] | None:
        """What brings the plan into each update of the open trip. None if it has no plans."""
        round_, trip = self._round_of(vehicle), vehicle.trip
        if round_ is None or trip is None or not round_.has_plans:
            return None

        def revise(fix: Fix, update: Update) -> bool:
            round_.pass_halt(to_point(fix.lat, fix.lon))
            if (plan := round_.advance(fix.time_us)) is None:
                return False
            pace = _pace(round_, vehicle.model)
            itinerary = Itinerary(round_, plan, pace, fix.time_us, fix.utc_offset_s)
            itinerary.revise(update, trip, vehicle.routes(), self._en_route)
            return True

        return revise

    def followed(self, trip: OpenTrip, updates: list[tuple[Fix, Update]]) -> list[Told]:
        zones = self._en_route.zones
        return [
            (fix, event)
            for fix, update in updates
            if (update["planned"] or update["zones"]) and update["stopped_s"] < TELLING_HALT_S
            for event in approaches(fix, update, trip.announced, self._approach_s, zones)
        ]

    def ended(
        self, vehicle: Watched, end: TripEvent, regret: Regret | None, before: Before
    ) -> list[Told]:
        """`regret` is None for an end that taught nothing, which may still have closed a trip."""
        model, round_, zones = vehicle.model, self._round_of(vehicle), self._en_route.zones
        if round_ and regret:
            self._score_published(round_.progress.prediction, regret)
        trip_id = regret["trip_id"] if regret else before.trip_id
        is_news = before.trip_id or not before.arrival or end.time_us > before.arrival.time_us
        if trip_id is None or not is_news or model.open_trip():
            return []
        events, noticed_us = [], end.noticed_after_us
        if before.trip_id is None and before.arrival:  # Its start never came.
            events.append(stop_event("departed", end, trip_id, Spot(), [], noticed_us))
        spot, stay, planned = Spot(), None, []
        if math.isfinite(end.lat + end.lon):
            arrival = Arrival(end.time_us, end.utc_offset_s, to_point(end.lat, end.lon))
            place_id, stop_id = regret["end_place"] if regret else None, None
            if round_:
                origin = before.arrival.point if before.arrival else None
                visit = round_.arrive(end.time_us, arrival.point, origin, place_id is not None)
                round_.drop_lapsed(end.time_us)
                stop_id = visit.stop_id
                promised = vehicle.trip.bands if vehicle.trip else []
                if bands := [band for name, band in promised if name == stop_id]:
                    round_.progress.adherence.learn_width(bands, end.time_us / SECOND_US)
            spot = spot_at(end.lat, end.lon, zones, place_id, stop_id)
            stay = stay_of(arrival, model, round_)
            planned = _planned_from(arrival, model, round_, stay, end.time_us)
        events.append(stop_event("arrived", end, trip_id, spot, planned, noticed_us))
        events[-1]["stay"] = stay
        return [(end, event) for event in events]

    def parked(self, vehicle: Watched, now_us: int) -> Parked | None:
        """None while it is driving, or if it has never arrived. Nothing changes."""
        model, round_ = vehicle.model, self._round_of(vehicle)
        arrival, trip_id = self.before(model)
        if arrival is None or trip_id is not None:
            return None
        round_, now_us = round_.copy() if round_ else None, max(now_us, arrival.time_us)
        stood_s = (now_us - arrival.time_us) // SECOND_US
        spot = spot_of(arrival, model, round_, self._en_route.zones)
        stay = stay_of(arrival, model, round_, stood_s)
        leaving_us = arrival.time_us + stay["p50_s"] * SECOND_US
        return {
            "arrival_time": format_time(arrival.time_us, arrival.utc_offset_s),
            "lat": spot.lat,
            "lon": spot.lon,
            "zone": spot.zone,
            "place_id": spot.place_id,
            "stop_id": spot.stop_id,
            "stood_s": stood_s,
            "stay": stay,
            "departure_time": format_time(leaving_us, arrival.utc_offset_s),
            "planned": _planned_from(arrival, model, round_, stay, now_us),
        }

    def departure_at_once(self, start: TripEvent, departed: StopEvent) -> StopEvent:
        """The same trip's departure, from an arrival at `start`'s time that has proved false."""
        event = stop_event(
            "departed", start, departed["trip_id"], Spot(), departed["planned"], None
        )
        event["stayed_s"] = 0
        return event

    def _round_of(self, vehicle: Watched) -> Round | None:
        return vehicle.round if self.follows_plans else None

    def _score_published(self, published: Prediction | None, regret: Regret) -> None:
        """The model knows only its own pick, while a hit is about the one that was published."""
        if published and published["event_id"] == regret["prediction_event_id"]:
            for pick in published["destinations"][:1]:
                miss_m = apart_m(pick, regret)
                regret["hit"] = miss_m <= self._hit_radius_m
                regret["miss_distance_m"] = round(miss_m, 1)
                regret["hit_probability"] = pick["hit_probability"]


def _pace(round_: Round, model: Vehicle) -> Pace:
    if round_.pace is None or round_.pace[0] != model.trips_seen:
        round_.pace = model.trips_seen, Pace.of(model.history)
    return round_.pace[1]


def _planned_from(
    arrival: Arrival, model: Vehicle, round_: Round | None, stay: Stay, now_us: int
) -> list[PlannedArrival]:
    if round_ is None or (plan := round_.advance(now_us)) is None:
        return []
    itinerary = Itinerary(round_, plan, _pace(round_, model), now_us, arrival.utc_offset_s)
    return itinerary.from_stop(arrival.point, stay, (now_us - arrival.time_us) / SECOND_US)


def _copy(prediction: Prediction) -> Prediction:
    return cast(Prediction, orjson.loads(orjson.dumps(prediction)))
