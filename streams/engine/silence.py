"""Timers that close the trip of a tracker that has fallen silent.

They run on a clock that stops whenever the partition is not known to be caught up. So a worker
that was down, is behind or cannot reach Kafka never takes its own deafness for silence. Nor
does it take a stalled feed for a fleet that has parked: see `FeedPulse`.
"""

import heapq
import struct
from collections.abc import Iterator
from weakref import WeakSet

from ...schemas.times import DAY_S
from ..state.keys import TIMER_PREFIX, timer_key
from ..state.motion import Motion
from ..state.store import Store, Writes
from .inbox import Inbox

_TICK_S = 1.0
# A partition counts as caught up while it reaches the inputs' ends at least this often.
MAX_LAG_S = 5.0
# A feed that has had a fix this lately is alive. One that comes back gets as long to catch up.
ALIVE_S = 60.0
# The timeout and the `Motion`. Earlier releases stored the first alone.
_TIMER = struct.Struct("<dB")


class FeedPulse:
    """What a worker's partitions hear between them.

    Vehicles park one by one. So if nothing at all is heard while some were last seen on the move,
    it is the feed that has stalled, and silence ends no trip until it is back, or for a day.
    """

    def __init__(self) -> None:
        self.heard_s = 0.0
        self.partitions: WeakSet[SilenceTimers] = WeakSet()

    @property
    def moving(self) -> int:
        """How many vehicles were on the move when they were last heard."""
        return sum(len(timers.moving) for timers in self.partitions)

    def has_stalled(self, wall_s: float, timeout_s: float) -> bool:
        return wall_s - self.heard_s >= min(timeout_s / 2, ALIVE_S) and self.moving > 0


class CaughtUpClock:
    """Counts the seconds in which all that reached Kafka was read promptly."""

    def __init__(self, inbox: Inbox) -> None:
        self.now_s = 0.0
        # The ends that a tick has reached were asked for after the tick before it, at this time.
        self.read_to_s = 0.0
        self._inbox = inbox
        self._ticked_s = 0.0
        self._times_ends_noted = 0
        self._ends_to_reach: tuple[int, ...] | None = None

    def is_caught_up(self) -> bool:
        """Whether it has reached end offsets that were asked for since the last tick."""
        inbox = self._inbox
        if self._ends_to_reach is None and inbox.times_ends_noted > self._times_ends_noted:
            self._ends_to_reach = inbox.end_offsets
        return self._ends_to_reach is not None and inbox.has_taken(self._ends_to_reach)

    def can_tick(self, wall_s: float) -> bool:
        return abs(wall_s - self._ticked_s) >= _TICK_S and self.is_caught_up()

    def time_at(self, wall_s: float) -> float:
        """What it would show if it ticked now."""
        elapsed_s = wall_s - self._ticked_s
        return self.now_s + (elapsed_s if 0 < elapsed_s <= MAX_LAG_S else 0)

    def tick(self, wall_s: float) -> None:
        self.read_to_s, self.now_s, self._ticked_s = self.now_s, self.time_at(wall_s), wall_s
        self._times_ends_noted, self._ends_to_reach = self._inbox.times_ends_noted, None


class SilenceTimers:
    """One timer for each vehicle whose cutter waits for something.

    Only a timer's length is stored, so after a restart it runs again from the beginning.
    `input_is_finite` says that the inputs' ends are final, and so amount to lasting silence.
    """

    def __init__(
        self, inbox: Inbox, store: Store, pulse: FeedPulse, grace_s: float, input_is_finite: bool
    ) -> None:
        self.moving: set[str] = set()
        self._clock = CaughtUpClock(inbox)
        self._pulse = pulse
        # A fix that was sent in time may still be on its way.
        self._grace_s = grace_s
        self._heard_s = 0.0
        self._input_is_finite = input_is_finite
        self._timers: dict[str, tuple[float, Motion]] = {}
        self._deadline_s: dict[str, float] = {}
        # A fix nearly always moves its deadline on, which is only noticed when the old one comes.
        self._alarms: list[tuple[float, str]] = []
        # The timers that ran out during a stall, each with the wall time at which it did.
        self._put_off_s: dict[str, float] = {}
        self._changed: set[str] = set()
        pulse.partitions.add(self)
        for key, stored in store.scan(TIMER_PREFIX):
            timeout_s, motion = _TIMER.unpack(stored.ljust(_TIMER.size, bytes([Motion.STANDING])))
            self.restart(key.removeprefix(TIMER_PREFIX).decode(), timeout_s, Motion(motion))
        self._changed.clear()

    def __len__(self) -> int:
        return len(self._timers)

    @property
    def is_at_end(self) -> bool:
        """Whether the input is finite, and all of it is taken."""
        return self._input_is_finite and self._clock.is_caught_up()

    def set_time(self, wall_s: float) -> None:
        """Call before the `restart`s of a batch."""
        self._heard_s = self._clock.time_at(wall_s)

    def restart(self, vehicle_id: str, timeout_s: float, motion: Motion) -> None:
        """The vehicle was just heard from."""
        if (timeout_s, motion) != self._timers.get(vehicle_id):
            self._timers[vehicle_id] = timeout_s, motion
            self._changed.add(vehicle_id)
            (self.moving.add if motion is Motion.MOVING else self.moving.discard)(vehicle_id)
        self._put_off_s.pop(vehicle_id, None)
        self._ring_after(vehicle_id, timeout_s)

    def runs_for(self, vehicle_id: str, timeout_s: float | None) -> bool:
        timer = self._timers.get(vehicle_id)
        return timer is not None and timer[0] == timeout_s

    def stop(self, vehicle_id: str) -> None:
        if self._timers.pop(vehicle_id, None):
            self._changed.add(vehicle_id)
            self.moving.discard(vehicle_id)
            self._deadline_s.pop(vehicle_id, None)
            self._put_off_s.pop(vehicle_id, None)

    def has_work(self, wall_s: float) -> bool:
        return bool(self._timers) and (self._clock.can_tick(wall_s) or self._is_ringing())

    def expired(self, wall_s: float) -> Iterator[str]:
        """The vehicles that have been silent for too long. Stop or restart each one's timer."""
        if self._clock.can_tick(wall_s) and not self._input_is_finite:
            self._clock.tick(wall_s)
            self._resume_after_stall(wall_s)
        while self._is_ringing():
            alarm_s, vehicle_id = self._alarms[0]
            deadline_s = self._deadline_s.get(vehicle_id)
            if deadline_s is None:
                heapq.heappop(self._alarms)
            elif deadline_s > alarm_s:
                heapq.heapreplace(self._alarms, (deadline_s, vehicle_id))
            elif self._may_be_unheard(vehicle_id, wall_s):
                del self._deadline_s[vehicle_id]
                self._put_off_s[vehicle_id] = wall_s
            else:
                yield vehicle_id

    def flush(self, writes: Writes) -> None:
        for vehicle_id in self._changed:
            timer = self._timers.get(vehicle_id)
            writes[timer_key(vehicle_id)] = _TIMER.pack(*timer) if timer else None
        self._changed.clear()

    def _ring_after(self, vehicle_id: str, timeout_s: float) -> None:
        deadline_s = self._heard_s + timeout_s + self._grace_s
        if deadline_s < self._deadline_s.get(vehicle_id, deadline_s + 1):
            heapq.heappush(self._alarms, (deadline_s, vehicle_id))
        self._deadline_s[vehicle_id] = deadline_s
        if len(self._alarms) > 2 * len(self._deadline_s) + 1000:
            self._alarms = sorted((at_s, each) for each, at_s in self._deadline_s.items())

    def _may_be_unheard(self, vehicle_id: str, wall_s: float) -> bool:
        timeout_s, motion = self._timers[vehicle_id]
        if motion is Motion.DONE or self._input_is_finite:
            return False
        return self._pulse.has_stalled(wall_s, timeout_s)

    def _resume_after_stall(self, wall_s: float) -> None:
        while self._put_off_s:
            vehicle_id, since_s = next(iter(self._put_off_s.items()))
            if self._pulse.heard_s < since_s and wall_s - since_s < DAY_S:
                return
            # The feed has had its chance, and the vehicle's own fixes may be among those to come.
            timeout_s, _ = self._timers[vehicle_id]
            self.restart(vehicle_id, min(timeout_s, ALIVE_S), Motion.DONE)

    def _is_ringing(self) -> bool:
        if not self._alarms:
            return False
        if self._input_is_finite:
            return self.is_at_end
        return self._alarms[0][0] <= self._clock.read_to_s
