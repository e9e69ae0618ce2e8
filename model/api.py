"""One vehicle's model for Python programs, with no Kafka and no files."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime
from decimal import Decimal
from functools import lru_cache, partial
from numbers import Integral
from typing import Self, TypeVar, cast

import orjson

from ..schemas.dead_letters import RefusedError, Rejection
from ..schemas.errors import UnusableInputError
from ..schemas.events import Fix, Kind, TripEvent
from ..schemas.outputs import Place, Prediction, Regret
from ..schemas.plans import validate_plan
from ..schemas.settings import EventSettings
from ..schemas.stops import Parked, StopEvent
from ..schemas.updates import Update
from ..schemas.validation import EventValidator, Fields
from .hiding.gate import Gate
from .settings import ModelSettings
from .spec import ModelSpec
from .tracking import FleetModel, TrackedVehicle

Time = datetime | str | float
Degrees = float | Decimal
Id = str | int
_Event = TypeVar("_Event")

# The model has no clock, so it takes the year 2100 for the time at which an event was received.
_RECEIVED_US = 4_102_444_800_000_000
_KEPT_STOP_EVENTS = 1000


class VehicleModel:
    """Predicts where one vehicle's trips go, and learns from where they end.

        car = VehicleModel("car-7")
        prediction = car.start_trip("2026-03-02T07:40+01:00", 57.7089, 11.9746)
        update = car.update("2026-03-02T07:45+01:00", 57.7011, 11.9702)
        regret = car.end_trip("2026-03-02T07:55+01:00", 57.6887, 11.9781)

    Call it in time order. A `time` is a datetime, RFC 3339 text, or seconds or milliseconds since
    1970; `lat` and `lon` are degrees. Input that a worker would make a dead letter of raises
    `TripcastError`, and the model stays usable. Give it to one thread at a time.

    `private=True` on a start, an update or an end hides that whole trip: what was kept of it is
    wiped, it is not learned, and its calls give None from then on.
    """

    def __init__(self, vehicle_id: Id, settings: ModelSettings | None = None) -> None:
        if isinstance(vehicle_id, Integral | Decimal) and not isinstance(vehicle_id, bool):
            vehicle_id = str(vehicle_id)
        if not isinstance(vehicle_id, str) or not vehicle_id:
            raise UnusableInputError("vehicle_id must be text or an integer, and not empty")
        self._fleet, self._validator = _prepare(settings or ModelSettings())
        self._vehicle = TrackedVehicle(vehicle_id, self._fleet)
        self._gate = Gate(self._fleet)
        self._stop_events = deque[StopEvent](maxlen=_KEPT_STOP_EVENTS)

    @property
    def vehicle_id(self) -> str:
        """The id that its events carry."""
        return self._vehicle.vehicle_id

    @property
    def trips_seen(self) -> int:
        """How many trips it has learned."""
        return self._vehicle.model.trips_seen

    def start_trip(
        self,
        time: Time,
        lat: Degrees | None = None,
        lon: Degrees | None = None,
        *,
        trip_id: Id | None = None,
        private: bool = False,
    ) -> Prediction | None:
        """Predict a trip; with no position, from the previous end.

        None if this start is a repeat, or its own end has been learned already.
        """
        start = self._event(
            Kind.START, time=time, lat=lat, lon=lon, trip_id=trip_id, private=private
        )
        return cast(Prediction | None, self._apply(start))

    def update(
        self,
        time: Time,
        lat: Degrees | None,
        lon: Degrees | None,
        *,
        speed_kmh: float | None = None,
        accuracy_m: float | None = None,
        odometer_m: float | None = None,
        private: bool = False,
    ) -> Update | None:
        """Take in a position of the trip under way, and predict it again if that is due.

        None if no trip is open, if the fix is unusable, if the vehicle has stood for two minutes,
        or if under `update_interval_s` has passed since the trip's last prediction or update.
        """
        measures = {"speed_kmh": speed_kmh, "accuracy_m": accuracy_m, "odometer_m": odometer_m}
        fix = self._checked(
            self._validator.fix, time=time, lat=lat, lon=lon, private=private, **measures
        )
        update = self._vehicle.follow(fix, Counter()) if self._is_public(fix) else None
        self._collect_stop_events()
        return update

    def end_trip(
        self,
        time: Time,
        lat: Degrees | None,
        lon: Degrees | None,
        *,
        trip_id: Id | None = None,
        distance_m: float | None = None,
        private: bool = False,
    ) -> Regret | None:
        """Score and learn a trip. None if this end is a repeat, or the trip is too short.

        `distance_m` is how far it went by road, for when `update` has not told the way.
        """
        optional = {"trip_id": trip_id, "distance_m": distance_m, "private": private}
        end = self._event(Kind.END, time=time, lat=lat, lon=lon, **optional)
        return cast(Regret | None, self._apply(end))

    def predict(
        self, time: Time, lat: Degrees | None = None, lon: Degrees | None = None
    ) -> Prediction:
        """What `start_trip` would say, without starting a trip."""
        return self._vehicle.what_if(self._event(Kind.START, time=time, lat=lat, lon=lon))

    def set_plan(self, time: Time, stops: Iterable[Mapping[str, object]]) -> None:
        """Replace its plan from `time` on, or clear it with no stops.

        A stop has a `stop_id`, `lat` and `lon`. It may have a `radius_m` (100), a `planned_time`,
        the seconds of `service_s` there, and the seconds of `drive_s` from the stop before.
        """
        try:
            listed = [{name: _plain(value) for name, value in stop.items()} for stop in stops]
        except (TypeError, AttributeError):
            raise UnusableInputError("stops must be a list of dictionaries") from None
        plan = self._checked(partial(validate_plan, self._validator), time=time, stops=listed)
        self._vehicle.add_plan(plan, Counter())

    def take_stop_events(self) -> list[StopEvent]:
        """The `approaching`, `arrived` and `departed` events since the last call.

        The latest 1,000 are kept, and they are no part of `to_bytes`.
        """
        events = list(self._stop_events)
        self._stop_events.clear()
        return events

    def parked(self, time: Time) -> Parked | None:
        """Where it stands and when it will leave, given that it is still there at `time`.

        None while a trip is under way, and before its first has ended.
        """
        now = self._event(Kind.START, time=time)
        return self._vehicle.parked(now.time_us)

    def places(self) -> list[Place]:
        """The places learned so far, in order of id."""
        return self._vehicle.model.places()

    def to_bytes(self) -> bytes:
        """The whole state, for `from_bytes`. It holds true positions, so it is personal data."""
        return self._gate.to_bytes(self._vehicle)

    @classmethod
    def from_bytes(cls, vehicle_id: Id, data: bytes, settings: ModelSettings | None = None) -> Self:
        """Go on from `to_bytes`, under the settings that it was learned with."""
        model = cls(vehicle_id, settings)
        model._vehicle = model._gate.restore(model.vehicle_id, data)
        return model

    def __reduce__(self) -> tuple[Callable[..., Self], tuple[str, bytes, ModelSettings]]:
        """For `pickle` and `copy`. Even a shallow copy goes on by itself."""
        return self.from_bytes, (self.vehicle_id, self.to_bytes(), self._fleet.spec.settings)

    def _is_public(self, event: TripEvent | Fix) -> bool:
        kept = self._gate.swallow(self._vehicle, event, Counter())
        self._vehicle = kept or self._vehicle
        return kept is None

    def _apply(self, event: TripEvent) -> Prediction | Regret | None:
        if not self._is_public(event):
            return None
        output = self._vehicle.apply(event, Counter())
        self._collect_stop_events()
        if isinstance(output, Rejection):
            raise _refusal(output)
        return output

    def _collect_stop_events(self) -> None:
        self._stop_events.extend(event for _, event in self._vehicle.take_told())

    def _event(self, kind: Kind, **arguments: object) -> TripEvent:
        return self._checked(partial(self._validator.trip_event, kind), **arguments)

    def _checked(self, check: Callable[[str, Fields, int], _Event], **arguments: object) -> _Event:
        """Goes through the worker's validator, so that both accept exactly the same input."""
        arguments["vehicle_id"] = self.vehicle_id
        fields = {name: _plain(value) for name, value in arguments.items()}
        try:
            return check(self._validator.vehicle_id(fields), fields, _RECEIVED_US)
        except RefusedError as refused:
            raise _refusal(refused.rejection) from None


def _plain(value: object) -> object:
    """An argument as the text or number that an event would have for it."""
    if value is None or type(value) in (int, float):
        return value if value == value else None  # A table's NaN is an event's null.
    if isinstance(value, Decimal):
        return str(value)
    if isinstance(value, datetime):
        # As with "Z" in an event, a datetime in UTC says nothing of the vehicle's local time.
        text = value.isoformat()
        return text.replace("+00:00", "Z") if value.tzname() == "UTC" else text
    try:  # orjson knows numpy's types, UUIDs and enums, and refuses text that is not Unicode.
        return orjson.loads(orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY))
    except TypeError as error:
        raise UnusableInputError(f"an argument is not text or a number: {error}") from None


@lru_cache(maxsize=16)
def _prepare(settings: ModelSettings) -> tuple[FleetModel, EventValidator]:
    fleet = FleetModel(ModelSpec(settings), follows_trips=True, follows_plans=True)
    return fleet, EventValidator(EventSettings(timezone=settings.timezone))


def _refusal(rejection: Rejection) -> UnusableInputError:
    return UnusableInputError(f"{rejection.reason}: {rejection.message}")
