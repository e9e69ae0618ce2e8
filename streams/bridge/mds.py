"""The events and the telemetry of the Mobility Data Specification 2.0."""

from collections.abc import Sequence
from typing import Any

from ...schemas.dead_letters import Reason, RefusedError
from ...schemas.events import TRIP_KINDS, Kind
from .platforms import Found

MAX_TRIP_IDS = 100

_KINDS = {"trip_start": Kind.START, "trip_end": Kind.END}
_FIELDS = (
    *("vehicle_id=device_id", "trip_id=trip_ids[0]", "time=timestamp"),
    *("lat=location.lat", "lon=location.lng"),
)


class MdsEvents:
    """A `Platform` that makes starts and ends of MDS events."""

    kinds: Sequence[Kind] = TRIP_KINDS
    fields: Sequence[str] = _FIELDS

    def events_in(self, record: dict[str, Any]) -> list[Found]:
        event_types, trip_ids = record.get("event_types"), record.get("trip_ids") or [None]
        if not isinstance(event_types, list):
            raise _misshapen("event_types is not a list; send one MDS 2.0 event a record")
        kinds = [kind for name, kind in _KINDS.items() if name in event_types]
        if not kinds:
            return []
        if not isinstance(trip_ids, list) or len(trip_ids) > MAX_TRIP_IDS:
            raise _misshapen(f"trip_ids must be a list of at most {MAX_TRIP_IDS} ids")
        if len(kinds) > 1 and len(trip_ids) > 1:
            raise _misshapen(
                "trip_ids does not say which trip starts and which ends; "
                "send trip_start and trip_end as two events"
            )
        changes = [None, *({"trip_id": trip_id} for trip_id in trip_ids[1:])]
        return [Found(kind, each) for kind in kinds for each in changes]


class MdsTelemetry:
    """A vehicle is in one place, so a fix of a pooled ride counts for the first of its trips."""

    kinds: Sequence[Kind] = (Kind.POSITION,)
    fields: Sequence[str] = (
        *_FIELDS,
        *("speed_kmh=location.speed:mps", "accuracy_m=location.horizontal_accuracy"),
    )

    def events_in(self, record: dict[str, Any]) -> list[Found]:
        if "location" not in record:
            raise _misshapen("location is missing; send one MDS 2.0 telemetry point a record")
        return [Found(Kind.POSITION)]


def _misshapen(message: str) -> RefusedError:
    return RefusedError(Reason.BAD_PLATFORM_EVENT, message)
