"""One vehicle's model for Python programs, with no Kafka and no files."""

from collections import Counter
from datetime import datetime
from functools import lru_cache
from typing import Self, cast

import orjson

from tripcast.model.settings import ModelSettings
from tripcast.model.spec import ModelSpec
from tripcast.model.vehicle import Vehicle
from tripcast.schemas.dead_letters import Rejection
from tripcast.schemas.decoding import EventDecoder
from tripcast.schemas.errors import UnusableInputError
from tripcast.schemas.events import Kind, TripEvent
from tripcast.schemas.outputs import Place, Prediction, Regret
from tripcast.schemas.settings import EventSettings

Time = datetime | str | float

# The model has no clock, so it takes the year 2100 for the time at which an event was received.
_RECEIVED_US = 4_102_444_800_000_000


class VehicleModel:
    """Predicts where one vehicle's trips go, and learns from where they end.

    A `time` is a datetime, RFC 3339 text, or seconds or milliseconds since 1970. Input that a
    worker would make a dead letter of raises `TripcastError`, and the model stays usable.
    """

    def __init__(self, vehicle_id: str, settings: ModelSettings | None = None) -> None:
        if not isinstance(vehicle_id, str) or not vehicle_id:
            raise UnusableInputError("vehicle_id must be text, and not empty")
        self._spec, self._decoder = _prepare(settings or ModelSettings())
        self._vehicle = Vehicle(vehicle_id, self._spec)

    @property
    def vehicle_id(self) -> str:
        return self._vehicle.vehicle_id

    @property
    def trips_seen(self) -> int:
        return self._vehicle.trips_seen

    def start_trip(
        self,
        time: Time,
        lat: float | None = None,
        lon: float | None = None,
        *,
        trip_id: str | None = None,
    ) -> Prediction | None:
        """Predict a trip; with no position, from the previous end.

        None if this start is a repeat, or its own end has been learned already.
        """
        return cast(Prediction | None, self._apply(Kind.START, time, lat, lon, trip_id))

    def end_trip(
        self, time: Time, lat: float, lon: float, *, trip_id: str | None = None
    ) -> Regret | None:
        """Score and learn a trip. None if this end is a repeat, or the trip is too short."""
        return cast(Regret | None, self._apply(Kind.END, time, lat, lon, trip_id))

    def predict(self, time: Time, lat: float | None = None, lon: float | None = None) -> Prediction:
        """What `start_trip` would say, without starting a trip."""
        return self._vehicle.what_if(self._event(Kind.START, time, lat, lon, None))

    def places(self) -> list[Place]:
        """The places learned so far, in order of id."""
        return self._vehicle.places()

    def to_bytes(self) -> bytes:
        return self._vehicle.to_bytes()

    @classmethod
    def from_bytes(
        cls, vehicle_id: str, data: bytes, settings: ModelSettings | None = None
    ) -> Self:
        """Go on from `to_bytes`, under the settings that it was learned with."""
        model = cls(vehicle_id, settings)
        model._vehicle = Vehicle.from_bytes(vehicle_id, model._spec, data)
        return model

    def _apply(
        self, kind: Kind, time: Time, lat: float | None, lon: float | None, trip_id: str | None
    ) -> Prediction | Regret | None:
        output = self._vehicle.apply(self._event(kind, time, lat, lon, trip_id), Counter())
        if isinstance(output, Rejection):
            raise _refusal(output)
        return output

    def _event(
        self, kind: Kind, time: Time, lat: float | None, lon: float | None, trip_id: str | None
    ) -> TripEvent:
        """Goes through the worker's decoder, so that both accept exactly the same input."""
        fields = {"vehicle_id": self.vehicle_id, "trip_id": trip_id, "lat": lat, "lon": lon}
        text = time.isoformat() if isinstance(time, datetime) else time
        # As with "Z" in an event, a datetime in UTC says nothing of the vehicle's local time.
        if isinstance(time, datetime) and time.tzname() == "UTC":
            text = time.isoformat().replace("+00:00", "Z")
        try:
            value = orjson.dumps(fields | {"time": text}, option=orjson.OPT_SERIALIZE_NUMPY)
        except TypeError as error:
            raise UnusableInputError(f"an argument is not text or a number: {error}") from None
        event = self._decoder.decode(kind, self.vehicle_id.encode(), value, _RECEIVED_US)
        if isinstance(event, Rejection):
            raise _refusal(event)
        return event


@lru_cache(maxsize=16)
def _prepare(settings: ModelSettings) -> tuple[ModelSpec, EventDecoder]:
    return ModelSpec(settings), EventDecoder(EventSettings(timezone=settings.timezone))


def _refusal(rejection: Rejection) -> UnusableInputError:
    return UnusableInputError(f"{rejection.reason}: {rejection.message}")
