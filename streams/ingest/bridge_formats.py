"""What a fleet platform's events mean in terms of starts and ends."""

from typing import Any, Literal, NamedTuple

import orjson
from pydantic import Field

from tripcast.schemas.dead_letters import Reason, Rejection
from tripcast.schemas.decoding import EventDecoder
from tripcast.schemas.events import Kind, TripEvent
from tripcast.schemas.settings import EventSettings, Settings
from tripcast.schemas.times import format_time
from tripcast.streams.kafka.settings import KafkaName

MAX_TRIP_IDS = 100

_TRACCAR_PAIRS = {
    "motion": {"deviceMoving": Kind.START, "deviceStopped": Kind.END},
    "ignition": {"ignitionOn": Kind.START, "ignitionOff": Kind.END},
}
_MDS_KINDS = {"trip_start": Kind.START, "trip_end": Kind.END}
# The decoder's messages name our fields. These tell the user where the platform has them.
_PLATFORM_FIELDS = {
    "traccar": {Reason.BAD_ID: "event.deviceId", Reason.BAD_TIME: "event.eventTime"},
    "mds": {Reason.BAD_ID: "device_id or trip_ids", Reason.BAD_TIME: "timestamp"},
}


class BridgeSettings(Settings):
    format: Literal["traccar", "mds"] = Field(description="The platform whose events to read.")
    platform_topic: KafkaName = Field(default="events", description="The topic that it writes.")
    traccar_trips: Literal["motion", "ignition"] = Field(
        default="motion", description="The pair of Traccar events that bounds a trip."
    )
    bridge_timeout_s: float = Field(
        default=10,
        ge=1,
        le=300,
        description="How long a silent bridge keeps its partitions and its open transaction.",
    )


class InputRecord(NamedTuple):
    kind: Kind
    key: bytes
    value: bytes


class _Found(NamedTuple):
    """A start or an end as the platform gave it, with no field checked yet."""

    kind: Kind
    vehicle_id: object
    trip_id: object
    time: object
    lat: object
    lon: object


class Translator:
    def __init__(self, bridge: BridgeSettings, events: EventSettings) -> None:
        self._bridge = bridge
        self._decoder = EventDecoder(events)

    def translate(self, value: bytes | None, now_us: int) -> list[InputRecord] | Rejection:
        """The starts and ends in a platform's record: none, if it is of another type."""
        record = self._decoder.read_object(value)
        if isinstance(record, Rejection):
            return record
        if self._bridge.format == "traccar":
            found = _from_traccar(record, _TRACCAR_PAIRS[self._bridge.traccar_trips])
        else:
            found = _from_mds(record)
        if isinstance(found, Rejection):
            return found
        records = []
        for each in found:
            event = self._checked(each, now_us)
            if isinstance(event, Rejection):
                if field := _PLATFORM_FIELDS[self._bridge.format].get(event.reason):
                    return Rejection(event.reason, f"{event.message} (read from {field})")
                return event
            records.append(InputRecord(event.kind, event.vehicle_id.encode(), _encode(event)))
        return records

    def _checked(self, found: _Found, now_us: int) -> TripEvent | Rejection:
        """The worker's own checks, made here so that a dead letter quotes the platform's record."""
        fields = {
            # Anything nested is wrong in every field, as `true` is, and may be too deep to write.
            name: True if isinstance(item, dict | list) else item
            for name, item in found._asdict().items()
        }
        key = str(found.vehicle_id).encode()
        return self._decoder.decode(found.kind, key, orjson.dumps(fields), now_us)


def _from_traccar(record: dict[str, Any], kinds: dict[str, Kind]) -> list[_Found] | Rejection:
    event, position = _member(record, "event"), _member(record, "position")
    event_type = event.get("type")
    if not isinstance(event_type, str):
        return Rejection(
            Reason.BAD_PLATFORM_EVENT,
            "event.type is missing; read the topic that Traccar's event.forward.topic names",
        )
    if event_type not in kinds:
        return []
    if event_type == "deviceMoving":
        position = {}  # It may be well on its way by now. Its previous end is the better source.
    lat, lon = position.get("latitude"), position.get("longitude")
    return [
        _Found(kinds[event_type], event.get("deviceId"), None, event.get("eventTime"), lat, lon)
    ]


def _from_mds(event: dict[str, Any]) -> list[_Found] | Rejection:
    event_types, trip_ids = event.get("event_types"), event.get("trip_ids") or [None]
    if not isinstance(event_types, list):
        return Rejection(
            Reason.BAD_PLATFORM_EVENT, "event_types is not a list; send one MDS 2.0 event a record"
        )
    kinds = [kind for name, kind in _MDS_KINDS.items() if name in event_types]
    if not kinds:
        return []
    if not isinstance(trip_ids, list) or len(trip_ids) > MAX_TRIP_IDS:
        return Rejection(
            Reason.BAD_PLATFORM_EVENT, f"trip_ids must be a list of at most {MAX_TRIP_IDS} ids"
        )
    if len(kinds) > 1 and len(trip_ids) > 1:
        return Rejection(
            Reason.BAD_PLATFORM_EVENT,
            "trip_ids does not say which trip starts and which ends; "
            "send trip_start and trip_end as two events",
        )
    location = _member(event, "location")
    when_and_where = event.get("timestamp"), location.get("lat"), location.get("lng")
    return [
        _Found(kind, event.get("device_id"), trip_id, *when_and_where)
        for kind in kinds
        for trip_id in trip_ids
    ]


def _member(record: dict[str, Any], name: str) -> dict[str, Any]:
    found = record.get(name)
    return found if isinstance(found, dict) else {}


def _encode(event: TripEvent) -> bytes:
    # Traccar's "+00:00" is its server's offset, not the vehicle's. With "Z" the worker takes local
    # time from its `timezone` setting. NaN becomes null: an end with no fix still closes its trip.
    time = format_time(event.time_us).replace("+00:00", "Z")
    ids = {"vehicle_id": event.vehicle_id, "trip_id": event.trip_id}
    return orjson.dumps({**ids, "time": time, "lat": event.lat, "lon": event.lon})
