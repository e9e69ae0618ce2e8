"""Timers that close the trip of a tracker that has fallen silent.

They run on a clock that stops whenever the partition is not known to be caught up. So a worker
that was down, is behind or cannot reach Kafka never takes its own deafness for silence.
"""

import heapq
import struct
from collections.abc import Iterator

from ..state.keys import TIMER_PREFIX, timer_key
from ..state.store import Store, Writes
from .inbox import Inbox

_TICK_S = 1.0
# A partition counts as caught up while it reaches the inputs' ends at least this often.
MAX_LAG_S = 5.0
_PATIENCE = struct.Struct("<d")


class CaughtUpClock:
    """Counts the seconds in which all that reached Kafka was read promptly."""

    def __init__(self, inbox: Inbox) -> None:
        self.now_s = 0.0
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

    def tick(self, wall_s: float) -> None:
        if 0 < (elapsed_s := wall_s - self._ticked_s) <= MAX_LAG_S:
            self.now_s += elapsed_s
        self._ticked_s = wall_s
        self._times_ends_noted, self._ends_to_reach = self._inbox.times_ends_noted, None


class SilenceTimers:
    """One timer for each vehicle whose cutter waits for something.

    Only a timer's length is stored, so after a restart it runs again from the beginning.
    `input_is_finite` says that the inputs' ends are final, and so amount to lasting silence.
    """

    def __init__(self, inbox: Inbox, store: Store, grace_s: float, input_is_finite: bool) -> None:
        self._clock = CaughtUpClock(inbox)
        # A fix that was sent in time may still be on its way, or not yet taken.
        self._margin_s = grace_s + MAX_LAG_S
        self._input_is_finite = input_is_finite
        self._patience_s: dict[str, float] = {}
        self._deadline_s: dict[str, float] = {}
        # A fix nearly always moves its deadline on, which is only noticed when the old one comes.
        self._alarms: list[tuple[float, str]] = []
        self._changed: set[str] = set()
        for key, stored in store.scan(TIMER_PREFIX):
            self.restart(key.removeprefix(TIMER_PREFIX).decode(), *_PATIENCE.unpack(stored))
        self._changed.clear()

    def __len__(self) -> int:
        return len(self._deadline_s)

    def restart(self, vehicle_id: str, patience_s: float | None) -> None:
        """The vehicle was just heard from. None stops its timer."""
        if patience_s != self._patience_s.get(vehicle_id):
            self._changed.add(vehicle_id)
        if patience_s is None:
            self._patience_s.pop(vehicle_id, None)
            self._deadline_s.pop(vehicle_id, None)
            return
        deadline_s = self._clock.now_s + patience_s + self._margin_s
        if deadline_s < self._deadline_s.get(vehicle_id, deadline_s + 1):
            heapq.heappush(self._alarms, (deadline_s, vehicle_id))
        self._patience_s[vehicle_id], self._deadline_s[vehicle_id] = patience_s, deadline_s
        if len(self._alarms) > 2 * len(self._deadline_s) + 1000:
            self._alarms = sorted((at_s, each) for each, at_s in self._deadline_s.items())

    def has_work(self, wall_s: float) -> bool:
        return bool(self._deadline_s) and (self._clock.can_tick(wall_s) or self._is_ringing())

    def expired(self, wall_s: float) -> Iterator[str]:
        """The vehicles that have been silent for too long. Stop or restart each one's timer."""
        if self._clock.can_tick(wall_s) and not self._input_is_finite:
            self._clock.tick(wall_s)
        while self._is_ringing():
            alarm_s, vehicle_id = self._alarms[0]
            deadline_s = self._deadline_s.get(vehicle_id)
            if deadline_s is None:
                heapq.heappop(self._alarms)
            elif deadline_s > alarm_s:
                heapq.heapreplace(self._alarms, (deadline_s, vehicle_id))
            else:
                yield vehicle_id

    def flush(self, writes: Writes) -> None:
        for vehicle_id in self._changed:
            patience_s = self._patience_s.get(vehicle_id)
            writes[timer_key(vehicle_id)] = (
                None if patience_s is None else _PATIENCE.pack(patience_s)
            )
        self._changed.clear()

    def _is_ringing(self) -> bool:
        if not self._alarms:
            return False
        if self._input_is_finite:
            return self._clock.is_caught_up()
        return self._alarms[0][0] <= self._clock.now_s
