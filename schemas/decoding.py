"""Turn a Kafka record into an event: a codec reads its fields, and the validator checks them."""

from typing import Any, Literal, overload

from .codecs.json import JsonCodec
from .dead_letters import Reason, RefusedError, Rejection
from .events import Fix, Kind, TripEvent
from .settings import EventSettings
from .validation import EventValidator


def wrong_key(key: bytes | None) -> Rejection:
    problem = "is not the vehicle_id" if key else "is missing"
    return Rejection(
        Reason.BAD_KEY, f"the key {problem}; key each record by its vehicle_id in UTF-8"
    )


class EventDecoder:
    """Any bytes give an event or a rejection."""

    def __init__(self, settings: EventSettings) -> None:
        self._codec = JsonCodec(settings)
        self._validator = EventValidator(settings)

    @overload
    def decode(
        self,
        kind: Literal[Kind.START, Kind.END],
        key: bytes | None,
        value: bytes | None,
        received_us: int,
    ) -> TripEvent | Rejection: ...

    @overload
    def decode(
        self, kind: Kind, key: bytes | None, value: bytes | None, received_us: int
    ) -> TripEvent | Fix | Rejection: ...

    def decode(
        self, kind: Kind, key: bytes | None, value: bytes | None, received_us: int
    ) -> TripEvent | Fix | Rejection:
        """`received_us` is the record's Kafka timestamp, or now for a file."""
        try:
            fields = self._codec.decode(value)
        except RefusedError as refused:
            return refused.rejection
        return self.validate(kind, key, fields, received_us)

    def validate(
        self, kind: Kind, key: bytes | None, fields: dict[str, Any], received_us: int
    ) -> TripEvent | Fix | Rejection:
        """The second step alone, for fields that another codec or a mapping gave."""
        try:
            vehicle_id = self._validator.vehicle_id(fields)
            if key != vehicle_id.encode():
                return wrong_key(key)
            if kind is Kind.POSITION:
                return self._validator.fix(vehicle_id, fields, received_us)
            return self._validator.trip_event(kind, vehicle_id, fields, received_us)
        except RefusedError as refused:
            return refused.rejection

    def read_object(self, value: bytes | None) -> dict[str, Any] | Rejection:
        """The codec's step alone, for a record with other fields than ours."""
        try:
            return self._codec.decode(value)
        except RefusedError as refused:
            return refused.rejection
