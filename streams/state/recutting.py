"""Cut a vehicle's logged fixes again with the late ones among them, and say which trips differ."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from operator import itemgetter

from xxhash import xxh3_64_intdigest

from ...schemas.events import Kind, TripEvent
from ...schemas.times import SECOND_US
from ...trips.cutting.live import CutState, LiveCutter, Piece
from ...trips.cutting.records import MAX_WAITING
from .expected import Expectations
from .fix_log import FOR_EVER, Bound, Chunk, FixList, FixLog, LoggedFix, index_at

# A position, and a status or two that repeat its time. More would tell the cutter nothing.
MOST_FIXES_AT_ONE_TIME = 3
_LARGEST_CHUNK = 512


@dataclass(slots=True, eq=False)
class CutTrip:
    """A trip of one cut. It has no `first` if it began before the fixes, and no `last` if open."""

    start_us: int
    first: Bound | None = None
    last: Bound | None = None
    # Only the new cut's trips have these.
    pieces: list[Piece] = field(default_factory=list)
    # The model has it open already, so its pieces lack the start.
    is_continued: bool = False
    # It is over and done with, so it gets a regret event and nothing else.
    is_late: bool = False

    @property
    def digests(self) -> tuple[int | None, int | None]:
        return self.first.digest if self.first else None, self.last.digest if self.last else None

    @property
    def span(self) -> tuple[int, int]:
        return self.start_us, self.last.time_us if self.last else self.start_us

    @property
    def was_taken(self) -> bool:
        """Whether the model has heard of it. It drops a trip that it knows from another source."""
        return any(bound and bound.event_id is not None for bound in (self.first, self.last))


def bound_of(event: TripEvent) -> Bound:
    said = event.trip_id, event.time_us, event.lat, event.lon, event.distance_m
    return Bound(int(event.kind), event.time_us, xxh3_64_intdigest(repr(said).encode()))


class Recut:
    """One rewriting of a log. Afterwards `old` and `new` are the trips of what it went through.

    It begins where the trip that holds a change began, and stops once the cutter is as it was.
    If it comes to the log's end, `state` is the cutter's there, and a fix from before
    `silent_until_us` calls for another.
    """

    def __init__(
        self, vehicle_id: str, log: FixLog, cutter: LiveCutter, expected: Expectations
    ) -> None:
        self.old: list[CutTrip] = []
        self.new: list[CutTrip] = []
        self.state: CutState | None = None
        self.open_us = self.silent_until_us = self.fixes_cut = self._unsure_until_us = 0
        self._vehicle_id = vehicle_id
        self._log = log
        self._cutter, self._expected = cutter, expected
        # The `until_us` of the chunks whose fixes have changed, each with a time that it covers.
        self._changed: dict[int, int] = {}

    def add(self, late: list[LoggedFix]) -> int:
        """Put these sorted fixes in their chunks. Returns how many were not there already."""
        first = count = 0
        for chunk in self._log.chunks_from(late[0].time_us) if late else ():
            if (stop := index_at(late, chunk.until_us)) > first:
                merged = _distinct(sorted([*chunk.fixes, *late[first:stop]], key=itemgetter(0)))
                if (gained := len(merged) - len(set(chunk.fixes))) > 0:
                    self._change(chunk, merged, late[first].time_us)
                    count += gained
            if (first := stop) == len(late):
                break
        return count

    def remove(self, first_us: int, last_us: int) -> bool:
        """Whether the log had anything of this closed span."""
        covered_us = first_us
        for chunk in self._log.chunks_from(first_us):
            kept = [fix for fix in chunk.fixes if not first_us <= fix.time_us <= last_us]
            heard_us = CutState.from_bytes(chunk.cutter).heard_us
            if has_heard := heard_us > 0 and first_us <= heard_us <= last_us:
                chunk.cutter, chunk.open_us = CutState().to_bytes(), 0
            if has_heard or len(kept) < len(chunk.fixes):
                self._change(chunk, kept, covered_us)
            if (covered_us := chunk.until_us) > last_us and not chunk.ends_in_gap:
                break
        return bool(self._changed)

    def truncate(self, newest_us: int) -> None:
        """Drop all that is dated after this time. Its chunk becomes the tail."""
        tail, *later = self._log.chunks_from(newest_us)
        for chunk in (tail, *later):
            self._log.remove(chunk)
        tail.bounds += [bound for chunk in later for bound in chunk.bounds]
        tail.until_us, tail.ends_in_gap = FOR_EVER, False
        tail.silences_us = [each for each in tail.silences_us if each < newest_us]
        tail.silences_us.append(newest_us)  # So that an end which stands is not put off.
        self._change(tail, [fix for fix in tail.fixes if fix.time_us <= newest_us], newest_us)

    def include_tail(self) -> None:
        self._changed.setdefault(FOR_EVER, FOR_EVER - 1)

    def run(self) -> None:
        while self._changed:
            from_us = self._changed[min(self._changed)]
            open_us = next(self._log.chunks_from(from_us)).open_us
            self._cut_section(self._log.chunks_from(open_us or from_us))

    def differences(self) -> tuple[list[CutTrip], list[CutTrip]]:
        """The old trips that are gone, and the new ones that the model has yet to hear of."""
        gone, changed = {trip.digests: trip for trip in self.old}, []
        for trip in self.new:
            old = gone.pop(trip.digests, None) or gone.pop((trip.digests[0], None), None)
            if old and old.first and trip.first:
                trip.first.event_id = old.first.event_id
            if old and old.last and trip.last:
                trip.last.event_id = old.last.event_id
                continue
            if old:
                trip.is_continued, trip.pieces = True, trip.pieces[bool(trip.first) :]
            changed.append(trip)
        return list(gone.values()), changed

    def _change(self, chunk: Chunk, fixes: list[LoggedFix], covered_us: int) -> None:
        chunk.fixes = FixList.of(fixes)
        self._log.put(chunk)
        self._changed[chunk.until_us] = covered_us

    def _cut_section(self, chunks: Iterator[Chunk]) -> None:
        first_changed, chunk = min(self._changed), next(chunks)
        state = self._resume_at(chunk)
        while True:
            self._changed.pop(chunk.until_us, None)
            for bound in chunk.bounds:
                _extend(self.old, bound)
            self._cut_chunk(chunk, state)
            if chunk.until_us == FOR_EVER:
                self.state = state
                return
            may_stop, is_gap = chunk.until_us >= first_changed, chunk.ends_in_gap
            chunk = next(chunks)
            if may_stop and (is_gap or (not self.open_us and chunk.cutter == state.to_bytes())):
                return
            if is_gap:
                state = self._resume_at(chunk)

    def _resume_at(self, chunk: Chunk) -> CutState:
        self.open_us = chunk.open_us
        if chunk.open_us:
            self.old.append(CutTrip(chunk.open_us))
            self.new.append(CutTrip(chunk.open_us))
        return CutState.from_bytes(chunk.cutter)

    def _cut_chunk(self, chunk: Chunk, state: CutState) -> None:
        """Replace it with one or more that the new cut has filled."""
        fixes = list(chunk.fixes)
        self.fixes_cut += len(fixes)
        limits_us = [fix.time_us for fix in fixes[_LARGEST_CHUNK::_LARGEST_CHUNK]]
        for from_us, until_us in pairwise([0, *limits_us, chunk.until_us]):
            part = Chunk(until_us, state.to_bytes(), self.open_us)
            part.ends_in_gap = chunk.ends_in_gap and until_us == chunk.until_us
            own = fixes[index_at(fixes, from_us) : index_at(fixes, until_us)]
            part.fixes, first = FixList.of(own), 0
            for silence_us in (each for each in chunk.silences_us if from_us <= each < until_us):
                stop = index_at(own, silence_us + 1)
                self._push(own[first:stop], state, part)
                first = stop
                self._fall_silent(silence_us, own[stop:], state, part)
            self._push(own[first:], state, part)
            if part.ends_in_gap:
                self._note(self._cutter.fall_silent(state), part)
            self._log.put(part)

    def _push(self, fixes: list[LoggedFix], state: CutState, chunk: Chunk) -> None:
        for run in FixList.of(fixes).runs(self._vehicle_id):
            self.silent_until_us = self._unsure_until_us
            self._note(self._expected.push(self._cutter, state, run), chunk)

    def _fall_silent(
        self, last_us: int, later: list[LoggedFix], state: CutState, chunk: Chunk
    ) -> None:
        """As the timer did, unless the `later` fixes show that the vehicle was only unheard."""
        until_us = last_us + round((self._cutter.patience_s(state) or 0) * SECOND_US)
        if until_us == last_us:
            return
        if (later[0].time_us if later else chunk.until_us) < until_us:
            # The cutter may not have judged the newest few. An end is not taken back on no verdict.
            is_unjudged = chunk.until_us == FOR_EVER and len(later) <= MAX_WAITING
            if not is_unjudged or self._first_end(state, later) != self._first_end(state, []):
                return
            self._unsure_until_us = until_us
        self._note(self._cutter.fall_silent(state), chunk)
        chunk.silences_us.append(last_us)
        self.silent_until_us = until_us

    def _first_end(self, state: CutState, fixes: list[LoggedFix]) -> Bound | None:
        """What would come of these fixes and then silence."""
        trial, runs = state.copy(), FixList.of(fixes).runs(self._vehicle_id)
        pieces = [piece for run in runs for piece in self._expected.push(self._cutter, trial, run)]
        events = (p for p in pieces + self._cutter.fall_silent(trial) if isinstance(p, TripEvent))
        return next((bound_of(event) for event in events if event.kind is Kind.END), None)

    def _note(self, pieces: list[Piece], chunk: Chunk) -> None:
        for piece in pieces:
            if isinstance(piece, TripEvent):
                chunk.bounds.append(bound_of(piece))
                _extend(self.new, chunk.bounds[-1])
                self.open_us = piece.time_us if piece.kind is Kind.START else 0
            if self.new:
                self.new[-1].pieces.append(piece)


def _extend(trips: list[CutTrip], bound: Bound) -> None:
    if bound.kind == Kind.START:
        trips.append(CutTrip(bound.time_us, first=bound))
    elif trips and not trips[-1].last:
        trips[-1].last = bound
    else:
        trips.append(CutTrip(bound.time_us, last=bound))


def _distinct(fixes: list[LoggedFix]) -> list[LoggedFix]:
    instants = (dict.fromkeys(same) for _, same in groupby(fixes, itemgetter(0)))
    return [fix for distinct in instants for fix in list(distinct)[:MOST_FIXES_AT_ONE_TIME]]
