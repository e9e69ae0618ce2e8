"""One vehicle's fixes, however they arrive, as the trips of those fixes in order of time.

A fix that is newer than all before it goes straight to the cutter. Any other is held until the
vehicle's next review, which cuts the log again and says which trips to take back and to learn.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import cast

import numpy as np

from ...schemas.dead_letters import Reason, Rejection
from ...schemas.events import Fix, FixRun, Kind, TripEvent
from ...schemas.fix_rows import FIX, fix_at, rows_in
from ...schemas.outputs import Regret
from ...schemas.times import DAY_US, HOUR_US, SECOND_US
from ...trips.cutting.clock_jumps import JUMP_US, LONGEST_STRETCH_US, clock_ahead, misdated
from ...trips.cutting.live import CutState, LiveCutter, Piece
from ...trips.cutting.settings import CutSettings
from .cut_progress import CutProgress, values_of
from .expected import NO_EXPECTATIONS, Expectations, part_of
from .findings import Correction, Finding, Refusal
from .fix_log import (
    CHUNK_FIXES,
    FOR_EVER,
    Bound,
    Chunk,
    FixList,
    FixLog,
    LoggedFix,
    framed,
    index_at,
    times_in,
    unframed,
)
from .keys import cutter_key, fix_tail_key
from .motion import Motion, motion_at_end
from .recutting import MOST_FIXES_AT_ONE_TIME, CutTrip, Recut, bound_of
from .store import Store, Writes

# The cutter's own formats, which earlier releases stored bare, count up from 1.
_FORMAT = b"\x80"
_ROW_BYTES = FIX.itemsize
# A fix that is less late than this has only been overtaken, and its trip is still a live one.
_OVERTAKEN_US = 60 * SECOND_US
_DOUBTED_TIMEOUT_S = 900.0
_UNPROVEN_US = 600 * SECOND_US

_TOO_OLD = Rejection(
    Reason.TOO_OLD,
    "this fix, and any that follow it closely, is over max_age_days before the vehicle's newest; "
    "check the device's clock, and use `tripcast seed` for history",
)


class CutRules:
    """What all vehicles' cutting shares."""

    def __init__(self, settings: CutSettings, max_age_days: float) -> None:
        self.settings, self.cutter = settings, LiveCutter(settings)
        # A second one, so that the first counts each fix that it leaves out only once.
        self.recutter = LiveCutter(settings)
        self.max_age_us = round(max_age_days * DAY_US)


class Cutting:
    """A vehicle's cutter and its log of fixes. Tell `record` what came of each start and end."""

    __slots__ = (
        *("_doubted", "_expected", "_log", "_progress", "_unrecorded", "_vehicle_id"),
        *("rules", "state"),
    )

    def __init__(
        self,
        vehicle_id: str,
        rules: CutRules,
        store: Store,
        expected: Expectations = NO_EXPECTATIONS,
    ) -> None:
        self._vehicle_id, self.rules, self._expected = vehicle_id, rules, expected
        self._unrecorded: dict[tuple[int, int], Bound] = {}
        stored, tail = store.read([cutter_key(vehicle_id), fix_tail_key(vehicle_id)])
        if not (stored and stored.startswith(_FORMAT)):
            self.state = CutState.from_bytes(stored) if stored else CutState()
            self._begin_log(store)
            return
        (progress, doubted_ids), (state, latest, doubted_rows) = unframed(stored[1:])
        self.state, self._progress = CutState.from_bytes(state), CutProgress(*progress)
        self._log = FixLog.load(vehicle_id, store, latest, cast(bytes, tail))
        # Fixes from ahead of their turn, which may have a wrong clock. They wait for their time.
        self._doubted = FixList(doubted_rows, doubted_ids)

    @property
    def held_fixes(self) -> int:
        return self._log.late_count

    @property
    def is_held_up(self) -> bool:
        """Whether its starts, ends and updates wait for a review."""
        return self._progress.held_up_after_us > 0

    @property
    def needs_review(self) -> bool:
        return self._progress.held_up_after_us > 0 or self._log.late_count > 0

    @property
    def is_in_step(self) -> bool:
        """Whether a fix that is newer than `newest_us` would go straight to the default rules."""
        is_default = self.state.cut == self.rules.settings.cut == "auto"
        in_doubt = self.needs_review or self._doubted.rows or self._progress.silent_until_us
        return is_default and not in_doubt

    @property
    def newest_us(self) -> int:
        return self._progress.newest_us

    @property
    def latest_fix(self) -> bytes:
        """As a `FixRow`, or empty."""
        return self._log.tail.fixes.rows[-_ROW_BYTES:]

    @property
    def timeout_s(self) -> float | None:
        """How much silence would end its trip, or None if none would change anything."""
        timeout_s = self.rules.cutter.patience_s(self.state)
        return _DOUBTED_TIMEOUT_S if timeout_s is None and self._doubted.rows else timeout_s

    @property
    def motion(self) -> Motion:
        return motion_at_end(self._log.tail.fixes.rows)

    @property
    def memory_bytes(self) -> int:
        return 2 * len(self.state.track) + len(self._log.tail.fixes.rows) + 900

    def push(self, run: FixRun, tally: Counter[str]) -> Iterator[Finding]:
        """Take fixes in the order that they came. Apply each finding before asking for the next."""
        times_us, first = times_in(run.packed), 0
        while first < len(times_us):
            stop, time_us = first + 1, times_us[first]
            if is_fresh := time_us > self._progress.newest_us:
                while stop < len(times_us) and times_us[stop] > times_us[stop - 1]:
                    stop += 1
                # The last of many goes by itself, and so the others are sealed and compressed.
                stop -= stop - first > CHUNK_FIXES
            part = run if stop - first == len(times_us) else part_of(run, first, stop)
            if is_fresh:
                self._note_fresh(times_us[first:stop])
                yield from self._cut(part)
            elif self._progress.is_leap_back(time_us):
                yield from self._take_leap_back(part, time_us, tally)
            else:
                yield from self._take_old(part, time_us, tally)
            first = stop

    def redo(self, run: FixRun, cutter: LiveCutter) -> Iterator[Piece]:
        """Take again fixes that started and ended nothing, and give those that are on the trip.

        Should another release cut them otherwise, they wait for a review, as late fixes do.
        """
        count = len(run.packed) // _ROW_BYTES
        # As in `push`, the last of many goes by itself.
        for first, stop in pairwise([0, count - 1, count] if count > CHUNK_FIXES else [0, count]):
            part, pieces = part_of(run, first, stop), None
            self._note_fresh(times_in(part.packed))
            if not self.is_held_up:
                pieces = self._cut_short_of_a_bound(part, cutter, NO_EXPECTATIONS)
            yield from self._logged(part, pieces)

    def fall_silent(self) -> list[Piece]:
        """End the open trip for the time being. A fix that belongs to it opens it again."""
        progress, log = self._progress, self._log
        log.tail.silences_us.append(progress.newest_us)
        if self._doubted.rows:
            times_us = times_in(self._doubted.rows)
            self._believe_doubted()
            progress.leap_from_us, progress.leap_to_us = progress.newest_us, times_us[0]
            progress.newest_us = times_us[-1]
            log.tail.silences_us.append(progress.newest_us)
        if self.needs_review:
            self._progress.hold_up(progress.newest_us)
            return []
        progress.silent_until_us = progress.newest_us + round((self.timeout_s or 0) * SECOND_US)
        return self.noted(self.rules.cutter.fall_silent(self.state))

    def review(self, tally: Counter[str]) -> Correction:
        """Put the held fixes in their places."""
        progress = self._progress
        return self._corrected(
            self._recut(), progress.held_up_after_us or progress.newest_us, tally
        )

    def erase(self, first_us: int, last_us: int) -> bool:
        """Forget the fixes of this closed span, as if they had never come. False if it has none.

        Give whole trips, since the model is not told what that does to the others.
        """
        held, doubted = self._log.take_late(), list(self._doubted)
        for fix in held:
            if not first_us <= fix.time_us <= last_us:
                self._log.hold(fix.trip_id, fix.row)
        self._doubted = FixList.of(fix for fix in doubted if not first_us <= fix.time_us <= last_us)
        has_expired, recut = first_us <= 0 and self._log.expire(last_us), self._recut()
        if was_logged := recut.remove(first_us, last_us):
            self._run(recut)
        was_waiting = self._log.late_count + len(self._doubted) < len(held) + len(doubted)
        return has_expired or was_logged or was_waiting

    def break_off(self, start_us: int, now_us: int) -> None:
        """Forget the trip that began by `start_us`, and cut what follows `now_us` by itself."""
        progress = self._progress
        if not progress.open_us:  # It began some minutes before anything showed that it had.
            start_us = min(start_us, max(start_us - _UNPROVEN_US, progress.latest_bound_us + 1))
        self._recut().truncate(min(start_us, progress.open_us or start_us) - 1)
        tail = self._log.tail
        tail.bounds, tail.ends_in_gap = (
            [each for each in tail.bounds if each.time_us < start_us],
            True,
        )
        self.state = CutState()
        progress.newest_us = max(progress.newest_us, now_us)
        self._log.seal(progress.newest_us + 1, self.state.to_bytes(), 0)
        progress.open_us = progress.silent_until_us = progress.leap_to_us = 0

    def noted(self, pieces: list[Piece]) -> list[Piece]:
        """Log the starts and ends among what the cutter gave."""
        progress = self._progress
        for event in pieces:
            if isinstance(event, TripEvent):
                bound = self._unrecorded[event.kind, event.time_us] = bound_of(event)
                self._log.tail.bounds.append(bound)
                progress.open_us = event.time_us if event.kind is Kind.START else 0
                progress.latest_start_us = progress.open_us or progress.latest_start_us
                progress.latest_bound_us = event.time_us
        return pieces

    def record(self, event: TripEvent, result: object) -> None:
        """Note what the model made of a start or an end, and complete its regret event."""
        bound = self._unrecorded.pop((event.kind, event.time_us), None)
        if bound is None:
            return
        if not isinstance(result, dict):
            bound.event_id = ""
            return
        if event.kind is Kind.END:
            self._progress.complete(cast(Regret, result), event.time_us)
        bound.event_id = result["event_id"]

    def flush(self, writes: Writes) -> None:
        self._unrecorded.clear()
        header = [values_of(self._progress), self._doubted.trip_ids]
        blobs = self.state.to_bytes(), self._log.flush(writes), self._doubted.rows
        writes[cutter_key(self._vehicle_id)] = _FORMAT + framed(header, *blobs)

    def _begin_log(self, store: Store) -> None:
        """For a new vehicle, or one whose cutter was stored before there was a log."""
        heard_us, open_us = self.state.heard_us, self.state.open_us
        self._progress, self._doubted = CutProgress(heard_us, open_us, open_us, open_us), FixList()
        tail = Chunk(FOR_EVER, self.state.to_bytes(), open_us)
        self._log = FixLog(self._vehicle_id, store, tail)
        if heard_us:
            self._log.put(Chunk(open_us or heard_us + 1, CutState().to_bytes(), ends_in_gap=True))

    def _note_fresh(self, times_us: list[int]) -> None:
        progress, log = self._progress, self._log
        if self._doubted.rows and times_in(self._doubted.rows)[0] <= times_us[-1]:
            self._believe_doubted()
        elif times_us[-1] - progress.newest_us >= JUMP_US:
            progress.note_leaps(times_us)
        if times_us[0] < progress.silent_until_us:
            self._progress.hold_up(progress.newest_us)
        progress.newest_us, progress.silent_until_us = times_us[-1], 0
        if len(log.tail.fixes) >= CHUNK_FIXES and not self.is_held_up:
            log.seal(times_us[0], self.state.to_bytes(), progress.open_us)
            self._expire(times_us[0])

    def _cut(self, run: FixRun) -> list[Piece]:
        pieces = None
        if not self.needs_review:
            pieces = self._expected.push(self.rules.cutter, self.state, run)
        elif not self.is_held_up:
            pieces = self._cut_short_of_a_bound(run, self.rules.cutter, self._expected)
        return self._logged(run, pieces)

    def _logged(self, run: FixRun, pieces: list[Piece] | None) -> list[Piece]:
        """With no `pieces`, the run is not cut yet."""
        if pieces is None:
            self._log.hold(run.trip_id, run.packed)
            return []
        self._log.tail.fixes.add(run.trip_id, run.packed)
        return self.noted(pieces)

    def _cut_short_of_a_bound(
        self, run: FixRun, cutter: LiveCutter, expected: Expectations
    ) -> list[Piece] | None:
        """Held fixes may change the next start or end, so that waits for the review."""
        state = self.state.copy()
        pieces = expected.push(cutter, state, run)
        if any(isinstance(piece, TripEvent) for piece in pieces):
            self._progress.hold_up(
                max(times_in(self._log.tail.fixes.rows), default=self.state.heard_us)
            )
            return None
        self.state = state
        return pieces

    def _take_old(self, run: FixRun, time_us: int, tally: Counter[str]) -> list[Piece | Refusal]:
        progress, tail = self._progress, self._log.tail.fixes
        behind_us = progress.newest_us - time_us
        if behind_us > self.rules.max_age_us:
            tally["late_fixes"] += 1
            is_new_stretch = abs(time_us - progress.refused_us) > HOUR_US
            progress.refused_us = time_us
            return [Refusal(_first_fix(run), _TOO_OLD)] if is_new_stretch else []
        if behind_us == 0 and not progress.silent_until_us and not self.is_held_up:
            latest = tail.rows[-MOST_FIXES_AT_ONE_TIME * _ROW_BYTES :]
            if latest.endswith(run.packed) or times_in(latest).count(time_us) > 2:
                tally["repeat_fixes"] += 1
                return []
            return [*self._cut(run)]
        self._log.hold(run.trip_id, run.packed)
        if progress.leap_from_us < time_us < progress.leap_to_us:
            progress.leap_to_us = 0  # The hole is one that late fixes are filling.
        if behind_us >= _OVERTAKEN_US:
            progress.late_until_us = progress.newest_us
        elif not self.is_held_up and not progress.silent_until_us:
            # The cutter may still be waiting for it, and then the updates have it too.
            return [*(self._cut_short_of_a_bound(run, self.rules.recutter, self._expected) or ())]
        return []

    def _take_leap_back(self, run: FixRun, time_us: int, tally: Counter[str]) -> Iterator[Finding]:
        """The fix falls in the hole that the latest leap left. Which side has the true time?"""
        if self.needs_review:
            yield self.review(tally)
        progress = self._progress
        from_us, progress.leap_to_us = progress.leap_from_us, 0
        logged = [fix for chunk in self._log.chunks_from(from_us) for fix in chunk.fixes]
        ahead = logged[index_at(logged, from_us + 1) :]
        # If the fixes go on from before the leap, to believe it would shut them all out.
        is_far = time_us - from_us < DAY_US and progress.newest_us - time_us > self.rules.max_age_us
        if ahead and (is_far or _are_misdated(logged, len(ahead), run)):
            tally["misdated_fixes"] += len(ahead)
            first = next(FixList.of(ahead[:1]).runs(self._vehicle_id))
            yield Refusal(_first_fix(first), clock_ahead(ahead[0].time_us - from_us))
        elif 0 < len(ahead) <= CHUNK_FIXES and progress.latest_start_us <= from_us:
            self._doubted = FixList.of([*ahead, *self._doubted][:CHUNK_FIXES])
        else:
            yield from self._take_old(run, time_us, tally)
            return
        recut = self._recut()
        recut.truncate(from_us)
        progress.newest_us = time_us
        self._log.hold(run.trip_id, run.packed)
        yield self._corrected(recut, from_us, tally)

    def _believe_doubted(self) -> None:
        for run in self._doubted.runs(self._vehicle_id):
            self._log.hold(run.trip_id, run.packed)
        self._doubted, self._progress.leap_to_us = FixList(), 0

    def _expire(self, now_us: int) -> None:
        """Once a day. A stretch with a wrong clock must not take the whole log with it."""
        progress = self._progress
        is_settled = now_us - progress.leap_to_us > LONGEST_STRETCH_US
        before_us = (now_us if is_settled else progress.leap_from_us) - self.rules.max_age_us
        if before_us - progress.expired_us > DAY_US:
            progress.expired_us = before_us
            self._log.expire(before_us)

    def _recut(self) -> Recut:
        return Recut(self._vehicle_id, self._log, self.rules.recutter, self._expected)

    def _run(self, recut: Recut) -> tuple[list[CutTrip], list[CutTrip]]:
        recut.run()
        progress = self._progress
        if recut.state:
            self.state, progress.open_us = recut.state, recut.open_us
            progress.silent_until_us = recut.silent_until_us
            if recut.new:
                progress.latest_start_us, progress.latest_bound_us = recut.new[-1].span
        return recut.differences()

    def _corrected(self, recut: Recut, newest_cut_us: int, tally: Counter[str]) -> Correction:
        progress = self._progress
        if self.is_held_up:
            recut.include_tail()
        held = self._log.take_late()
        late_count = index_at(held, newest_cut_us + 1)
        reordered, merely_held = recut.add(held[:late_count]), recut.add(held[late_count:])
        tally["reordered_fixes"] += reordered
        tally["repeat_fixes"] += len(held) - reordered - merely_held
        disproved, trips = self._run(recut)
        quiet_until_us = max(progress.late_until_us, newest_cut_us if disproved else 0)
        # A trip is past if the late fixes are, or if another was known to follow or to end it.
        known = (each.start_us for each in recut.new if each.is_continued or each not in trips)
        ended = (each.last.time_us for each in disproved if each.last)
        past_us = max(progress.late_until_us, 0, *known, *ended)
        progress.held_up_after_us = progress.late_until_us = 0
        for trip in trips:
            if trip.first and not trip.is_continued:
                trip.is_late = trip.last is not None and trip.last.time_us <= past_us
                trip.first.event_id = "" if trip.is_late else None
                self._unrecorded[Kind.START, trip.first.time_us] = trip.first
            if trip.last:
                self._unrecorded[Kind.END, trip.last.time_us] = trip.last
        progress.note_replaced(disproved, trips[-1].span[1] if trips else 0)
        announced_us = {each.start_us for each in disproved if each.first and each.first.event_id}
        return Correction(disproved, trips, announced_us, quiet_until_us, recut.fixes_cut)


def _are_misdated(logged: list[LoggedFix], count: int, following: FixRun) -> bool:
    """Whether the last `count` of these fixes had a wrong clock."""
    rows = b"".join(fix.row for fix in logged[-count - 1 :]) + following.packed
    if count == len(logged):  # The vehicle's very first fixes leapt from nowhere.
        rows = bytes(8) + rows[8:_ROW_BYTES] + rows
    return bool(misdated(np.frombuffer(rows, FIX)).any())


def _first_fix(run: FixRun) -> Fix:
    return fix_at(rows_in(run.packed), 0, run.vehicle_id, run.trip_id)
