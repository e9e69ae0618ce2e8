"""When each vehicle's history is put right: once for a burst of late fixes, and never too often.

A review costs time in proportion to the fixes that it cuts again and the trips that it relearns.
The vehicle then rests for as long as the limits below say, so that it cannot crowd out others.
"""

import heapq
import math
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass

from ..state.keys import REVIEW_PREFIX, review_key
from ..state.store import Store, Writes

# For one vehicle. With this many fixes held it is reviewed at once, so none is ever dropped.
MAX_HELD_FIXES = 100_000
RECUT_FIXES_PER_MINUTE = 200_000
RELEARNED_TRIPS_PER_MINUTE = 4000
# A burst is over after this long. It doubles for a tracker that trickles its buffer out.
_QUIET_S, _LONGEST_QUIET_S = 15.0, 240.0
_LONGEST_WAIT_S = 600.0
_LIVE, _REPLAYED = b"1", b"r"


def rest_s(fixes_cut: int, trips_relearned: int) -> float:
    """What so much work costs a vehicle."""
    return 60 * (fixes_cut / RECUT_FIXES_PER_MINUTE + trips_relearned / RELEARNED_TRIPS_PER_MINUTE)


@dataclass(slots=True)
class _Wait:
    since_s: float
    quiet_s: float
    due_s: float = math.inf
    held_fixes: int = -1


@dataclass(slots=True)
class _Rest:
    until_s: float
    quiet_s: float


class Reviews:
    """The vehicles that wait for a review. That they wait is stored, but not since when.

    If `input_is_finite` no time passes, and they wait for the input's end.
    """

    def __init__(self, store: Store, input_is_finite: bool) -> None:
        self._input_is_finite = input_is_finite
        self._waits: dict[str, _Wait] = {}
        self._alarms: list[tuple[float, str]] = []
        # Of the vehicles that were reviewed lately, oldest first.
        self._rests: OrderedDict[str, _Rest] = OrderedDict()
        self._stored = {
            key.removeprefix(REVIEW_PREFIX).decode(): mark
            for key, mark in store.scan(REVIEW_PREFIX)
        }
        # A file's end is no stall of the feed. These were last heard from one.
        self.replayed = {each for each, mark in self._stored.items() if mark == _REPLAYED}
        self._restored = set(self._stored)
        self._changed: set[str] = set()

    def __bool__(self) -> bool:
        return bool(self._waits or self._restored)

    def ask(self, vehicle_id: str, now_s: float, held_fixes: int, *, is_urgent: bool) -> None:
        """A vehicle that holds no fixes waits for a pause in its events instead."""
        rest = self._rests.get(vehicle_id)
        if rest and rest.until_s < now_s - _LONGEST_QUIET_S:
            rest = None
        if (wait := self._waits.get(vehicle_id)) is None:
            quiet_s = min(2 * rest.quiet_s, _LONGEST_QUIET_S) if rest and held_fixes else _QUIET_S
            wait = self._waits[vehicle_id] = _Wait(now_s, quiet_s)
            self._changed.add(vehicle_id)
        due_s = wait.due_s
        if is_urgent:
            due_s = now_s
        elif (held_fixes != wait.held_fixes or not held_fixes) and not self._input_is_finite:
            due_s = min(now_s + wait.quiet_s, wait.since_s + _LONGEST_WAIT_S)
        due_s = now_s if held_fixes >= MAX_HELD_FIXES else max(due_s, rest.until_s if rest else 0)
        if due_s < wait.due_s or wait.held_fixes < 0:
            heapq.heappush(self._alarms, (due_s, vehicle_id))
        wait.due_s, wait.held_fixes = due_s, held_fixes

    def note_source(self, vehicle_id: str, *, is_replayed: bool) -> None:
        if vehicle_id in self._waits or vehicle_id in self._restored:
            (self.replayed.add if is_replayed else self.replayed.discard)(vehicle_id)
            self._changed.add(vehicle_id)

    def has_work(self, now_s: float, *, is_at_end: bool) -> bool:
        return bool(self._restored) or (
            bool(self._alarms) and (is_at_end or self._alarms[0][0] <= now_s)
        )

    def due(self, now_s: float, *, is_at_end: bool) -> Iterator[str]:
        """Tell `note_done` of each before asking for the next."""
        while self._restored:
            self.ask(self._restored.pop(), now_s, 0, is_urgent=False)
        while self.has_work(now_s, is_at_end=is_at_end):
            alarm_s, vehicle_id = self._alarms[0]
            if (wait := self._waits.get(vehicle_id)) is None:
                heapq.heappop(self._alarms)
            elif wait.due_s > alarm_s:
                heapq.heapreplace(self._alarms, (wait.due_s, vehicle_id))
            else:
                yield vehicle_id

    def note_done(self, vehicle_id: str, now_s: float, rest_s: float) -> None:
        wait, rests = self._waits.pop(vehicle_id), self._rests
        self.replayed.discard(vehicle_id)
        self._changed.add(vehicle_id)
        if not self._input_is_finite:
            rests.pop(vehicle_id, None)
            rests[vehicle_id] = _Rest(now_s + rest_s, wait.quiet_s)
            while next(iter(rests.values())).until_s < now_s - _LONGEST_QUIET_S:
                rests.popitem(last=False)

    def flush(self, writes: Writes) -> None:
        for vehicle_id in self._changed:
            before, mark = self._stored.pop(vehicle_id, None), None
            if vehicle_id in self._waits or vehicle_id in self._restored:
                mark = self._stored[vehicle_id] = (
                    _REPLAYED if vehicle_id in self.replayed else _LIVE
                )
            if mark != before:
                writes[review_key(vehicle_id)] = mark
        self._changed.clear()
