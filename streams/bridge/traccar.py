"""What Traccar forwards to Kafka: its positions, and its events.

Traccar attaches to an event the fix that it is processing, even if it dates the event earlier.
That fix's `attributes.distance`, the metres from the fix before it, says whether the vehicle can
still have been in the same place.
"""

from collections.abc import Sequence
from datetime import UTC
from typing import Any

from ...schemas.dead_letters import Reason, RefusedError
from ...schemas.events import TRIP_KINDS, Kind
from ...schemas.times import SECOND_US, parse_time
from .platforms import NO_POSITION, Found, member
from .settings import BridgeSettings

_PAIRS = {
    "motion": {"deviceMoving": Kind.START, "deviceStopped": Kind.END},
    "ignition": {"ignitionOn": Kind.START, "ignitionOff": Kind.END},
}
_PLACE = "lat=position.latitude", "lon=position.longitude"
# A device's clock and its fix's may differ by this much with no back-dating or repeating.
_SAME_TIME_S = 60
# The defaults of report.trip.minDuration, and before 6.9 of report.trip.minimalParkingDuration.
_CONFIRMATION_S, _OLD_CONFIRMATION_S = 180, 300
# Traccar confirms motion within five minutes and a fix. Any longer, and the tracker was silent.
_LONGEST_CONFIRMATION_S = 600
# The least silence that Traccar takes for a stop, by default.
_SILENCE_S = 3600
_SAME_PLACE_M = 100
_WALKING_KNOTS = 3
_WOKE_ELSEWHERE = (
    "Traccar attached a fix from after the tracker's silence, not from the stop; "
    "use --format traccar-positions to learn such stops"
)


class TraccarPositions:
    """A `Platform` that makes a fix of each forwarded position."""

    kinds: Sequence[Kind] = (Kind.POSITION,)
    fields: Sequence[str] = (
        *("vehicle_id=position.deviceId", "time=position.fixTime", *_PLACE),
        *("speed_kmh=position.speed:knots", "accuracy_m=position.accuracy"),
        *("ignition=position.attributes.ignition", "odometer_m=position.attributes.odometer"),
    )

    def __init__(self) -> None:
        # By device: the time of its latest fix, and of the report that first brought that.
        self._latest: dict[str, tuple[object, object]] = {}

    def events_in(self, record: dict[str, Any]) -> list[Found]:
        fix = member(record, "position")
        if not fix or "event" in record:
            raise RefusedError(
                Reason.BAD_PLATFORM_EVENT,
                "this is no forwarded position; read the topic that Traccar's forward.topic names",
            )
        # A report with no fix repeats the last one, time and all, but its ignition is news.
        is_old = self._is_repeated(fix)
        if is_old or fix.get("valid") is False:
            no_fix = {**NO_POSITION, "speed_kmh": None, "accuracy_m": None}
            time = {"time": fix["deviceTime"]} if is_old else {}
            return [Found(Kind.POSITION, no_fix | time)]
        # Traccar writes 0 for an accuracy that it does not know.
        return [Found(Kind.POSITION, {"accuracy_m": None} if fix.get("accuracy") == 0 else None)]

    def _is_repeated(self, fix: dict[str, Any]) -> bool:
        """Since 6.10 Traccar does not say. That a report is dated after its fix proves nothing,
        since some trackers date it when they send it. That its fix has been seen before does."""
        fixed, sent = fix.get("fixTime"), fix.get("deviceTime")
        lag_s = _seconds_between(fixed, sent)
        if "outdated" in fix:
            return bool(fix["outdated"]) and lag_s > 0
        device = str(fix.get("deviceId"))
        latest = self._latest.get(device)
        has_stood = _number(member(fix, "attributes"), "distance") == 0
        if latest and fixed == latest[0] and sent != latest[1]:
            return has_stood and lag_s > 0
        if latest and _seconds_between(latest[0], fixed) > 0:
            self._latest[device] = fixed, sent
            return False
        # The fix before it is not known: this bridge is new, or is reading a batch again.
        self._latest[device] = fixed, sent
        return has_stood and lag_s > _SAME_TIME_S


class TraccarEvents:
    """A `Platform` that makes starts and ends of one pair of Traccar's event types."""

    kinds: Sequence[Kind] = TRIP_KINDS
    fields: Sequence[str] = ("vehicle_id=event.deviceId", "time=event.eventTime", *_PLACE)

    def __init__(self, settings: BridgeSettings) -> None:
        self._kinds = _PAIRS[settings.traccar_trips]
        self._stop_delay_s = settings.traccar_stop_delay_s
        # By device, the time of its latest start.
        self._started: dict[str, object] = {}

    def events_in(self, record: dict[str, Any]) -> list[Found]:
        event, fix = member(record, "event"), member(record, "position")
        event_type = event.get("type")
        if not isinstance(event_type, str):
            raise RefusedError(
                Reason.BAD_PLATFORM_EVENT,
                "event.type is missing; read the topic that Traccar's event.forward.topic names, "
                "or use --format traccar-positions",
            )
        if event_type not in self._kinds:
            return []
        back_dated_s = _seconds_between(event.get("eventTime"), fix.get("fixTime"))
        if event_type == "deviceStopped":
            return self._stop(event, fix, back_dated_s)
        if event_type != "deviceMoving":
            return [Found(self._kinds[event_type])]
        if back_dated_s > _LONGEST_CONFIRMATION_S:
            return []  # It is dated at the last fix before a silence, when the vehicle parked.
        self._started[str(event.get("deviceId"))] = event.get("eventTime")
        # It may be well on its way by now. Its previous end is the better source.
        return [Found(Kind.START, NO_POSITION)]

    def _stop(self, event: dict[str, Any], fix: dict[str, Any], back_dated_s: float) -> list[Found]:
        hop_m = _number(member(fix, "attributes"), "distance")
        is_moving = (_number(fix, "speed") or 0) > _WALKING_KNOTS
        has_left = hop_m is not None and hop_m > _SAME_PLACE_M
        if back_dated_s > _SAME_TIME_S:
            may_have_left = hop_m is None and (is_moving or back_dated_s >= _SILENCE_S)
            if has_left or may_have_left:
                return [Found(Kind.END, NO_POSITION, note=_WOKE_ELSEWHERE)]
            return [Found(Kind.END)]
        if has_left:  # Not a stop that was confirmed, but the first fix after a silence.
            return [] if is_moving else [Found(Kind.END)]
        if back_dated_s > 0:
            return [Found(Kind.END)]
        return [Found(Kind.END, delay_s=self._confirmation_s(event, fix, hop_m))]

    def _confirmation_s(
        self, event: dict[str, Any], fix: dict[str, Any], hop_m: float | None
    ) -> float:
        """How long before it was confirmed a stop began. That is never before the trip's start."""
        if self._stop_delay_s is not None:
            delay_s = self._stop_delay_s
        elif hop_m is None:
            delay_s = 0  # Nothing shows that the vehicle stood here before this fix.
        else:
            delay_s = _OLD_CONFIRMATION_S if "outdated" in fix else _CONFIRMATION_S
        started = self._started.get(str(event.get("deviceId")))
        lasted_s = _seconds_between(started, event.get("eventTime"))
        return min(delay_s, max(0, lasted_s - 1)) if lasted_s > 0 else delay_s


def _seconds_between(earlier: object, later: object) -> float:
    """0 if either is unreadable."""
    try:
        return (parse_time(later, UTC)[0] - parse_time(earlier, UTC)[0]) / SECOND_US
    except (ValueError, OverflowError):
        return 0


def _number(part: dict[str, Any], name: str) -> float | None:
    found = part.get(name)
    return found if isinstance(found, int | float) else None
