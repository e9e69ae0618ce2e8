"""The input events, once decoded."""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

from .dead_letters import Rejection
from .outputs import EndedBy


class Kind(IntEnum):
    """What an input topic carries. The numbers are stored with held events."""

    START = 0
    END = 1
    POSITION = 2
    PLAN = 3


TRIP_KINDS = Kind.START, Kind.END
# What a vehicle itself sends, as opposed to its dispatcher.
VEHICLE_KINDS = *TRIP_KINDS, Kind.POSITION
DEFAULT_RADIUS_M = 100.0


class Baggage(NamedTuple):
    """What an input hands on to its output, unread."""

    carried: dict[str, Any] | None
    # The `traceparent` header.
    trace: bytes


@dataclass(slots=True)
class TripEvent:
    """A trip's start or end. `lat` and `lon` are both NaN if it has no usable position."""

    kind: Kind
    vehicle_id: str
    trip_id: str | None
    time_us: int
    utc_offset_s: int
    lat: float
    lon: float
    # Set on an end with no usable position: it is a dead letter, yet it still closes its trip.
    fault: Rejection | None = None
    # How far the trip went by road, if its end says so.
    distance_m: float | None = None
    baggage: Baggage | None = None
    ended_by: EndedBy = "event"
    # Its trip is not to be learned, published or stored.
    private: bool = False
    # How much later the fix came that showed it to the cutter. None if silence showed it.
    noticed_after_us: int | None = 0


@dataclass(slots=True)
class Fix:
    """One position of a vehicle. `lat` and `lon` are both NaN if the tracker had none.

    The numbers that a tracker may leave out are NaN then.
    """

    kind: ClassVar[Kind] = Kind.POSITION
    vehicle_id: str
    trip_id: str | None
    time_us: int
    utc_offset_s: int
    lat: float
    lon: float
    speed_kmh: float = math.nan
    ignition: bool | None = None
    accuracy_m: float = math.nan
    odometer_m: float = math.nan
    baggage: Baggage | None = None
    private: bool = False


@dataclass(slots=True)
class FixRun:
    """Fixes of one vehicle and trip id, in the order they came, all with the same baggage.

    It gives what they would in turn.
    """

    kind: ClassVar[Kind] = Kind.POSITION
    vehicle_id: str
    trip_id: str | None
    # As `FixRow`s.
    packed: bytes
    baggage: Baggage | None = None


@dataclass(slots=True)
class Silence:
    """A tracker has sent nothing for so long that its trip must be over."""

    kind: ClassVar[Kind] = Kind.POSITION
    vehicle_id: str


@dataclass(slots=True)
class Review:
    """A vehicle's history is due to be put right, since fixes or trips have come out of turn."""

    kind: ClassVar[Kind] = Kind.POSITION
    vehicle_id: str


class PlannedStop(NamedTuple):
    """`drive_s` is the dispatcher's estimate of the way here from the stop before."""

    stop_id: str
    lat: float
    lon: float
    radius_m: float = DEFAULT_RADIUS_M
    planned_us: int | None = None
    service_s: float | None = None
    drive_s: float | None = None


@dataclass(slots=True)
class Plan:
    """The stops that a vehicle is to make from `time_us` on. With none, it has no plan."""

    kind: ClassVar[Kind] = Kind.PLAN
    vehicle_id: str
    time_us: int
    stops: tuple[PlannedStop, ...]


Input = TripEvent | Fix | FixRun | Silence | Review | Plan


class FileRecord(NamedTuple):
    """What a line of a file puts on an input topic: a key and an undecoded JSON value.

    A line that cannot become an event has a `rejection`, no `kind`, and its own text as `value`.
    """

    kind: Kind | None
    key: bytes | None
    value: bytes
    line: int
    # Only paces a replay, so it is None where it is not known.
    time_us: int | None = None
    rejection: Rejection | None = None
