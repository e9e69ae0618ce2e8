"""One partition's records that are fetched but not yet taken, and how far each topic is read."""

import sys
from collections import deque
from collections.abc import Sequence, Sized
from itertools import islice
from typing import Any, NamedTuple

from ...schemas.events import TRIP_KINDS, Kind

_NEVER = sys.maxsize
_MOST_MARKS = 256
# How far one topic may run ahead, in held events, before it waits for another's fetch.
_SLACK = 64


class Record(NamedTuple):
    """An input as it was fetched, not yet decoded."""

    offset: int
    key: bytes | None
    value: bytes | None
    received_us: int
    # Its line in the file that it was replayed from, or 0.
    line: int = 0
    # Its `traceparent` header.
    trace: bytes = b""
    # Our fields, and those that are carried, once a mapping or a registry has given them.
    fields: dict[str, Any] | None = None

    @property
    def size(self) -> int:
        return len(self.key or b"") + len(self.value or b"")


class Lane:
    """One input topic.

    An event that finds another of its vehicle's queues empty may only go once the other topics
    have been read as far as they reached when that event was fetched. Two watermarks say so for
    all events at once: those below `covered` have had that reading, and those below `graced` the
    grace period as well.
    """

    def __init__(self, kind: Kind, position: int) -> None:
        self.kind = kind
        self.records: deque[Record] = deque()
        self.buffered_bytes = 0
        self.fetched_to = position
        self.end_offset = _NEVER
        # Events that were held for another topic, and then imported, have negative offsets.
        self.covered = self.graced = -_NEVER
        # With plans, only records below this have all the plans before them that Kafka then had.
        self.planned_to = -_NEVER
        # (this lane's fetched_to, the other lanes with their end offsets just after)
        self._awaiting_cover: deque[tuple[int, list[tuple[Lane, int]]]] = deque()
        # (covered, when it was reached)
        self._awaiting_grace: deque[tuple[int, float]] = deque()

    @property
    def position(self) -> int:
        """The first offset that the engine has not taken."""
        return self.records[0].offset if self.records else self.fetched_to

    @property
    def lag(self) -> int | None:
        return None if self.end_offset == _NEVER else max(0, self.end_offset - self.position)

    def extend(self, records: list[Record], fetched_to: int) -> None:
        self.records.extend(records)
        self.buffered_bytes += sum(record.size for record in records)
        self.fetched_to = fetched_to

    def append(self, key: bytes | None, value: bytes, received_us: int, line: int = 0) -> None:
        """Add a record that comes from no broker, at the next offset."""
        record = Record(self.fetched_to, key, value, received_us, line)
        self.records.append(record)
        self.buffered_bytes += record.size
        self.fetched_to += 1

    def take(self) -> Record:
        record = self.records.popleft()
        self.buffered_bytes -= record.size
        return record

    def take_many(self, count: int) -> list[Record]:
        popleft = self.records.popleft
        records = [popleft() for _ in range(count)]
        self.buffered_bytes -= sum(record.size for record in records)
        return records

    def mark(self, others: list["Lane"]) -> None:
        """What is fetched now will be covered when `others` reach their present ends."""
        marks = self._awaiting_cover
        if self.fetched_to > (marks[-1][0] if marks else self.covered):
            if len(marks) == _MOST_MARKS:
                marks.pop()  # Safe: the newer mark only asks for more reading.
            marks.append((self.fetched_to, [(lane, lane.end_offset) for lane in others]))

    def advance(self, now_s: float, grace_s: float) -> bool:
        """Move the watermarks, and say whether either moved."""
        before = self.covered, self.graced
        while self._can_cover():
            self.covered = self._awaiting_cover.popleft()[0]
        if self.covered != before[0]:
            self._awaiting_grace.append((self.covered, now_s))
        while self._can_grace(now_s, grace_s):
            self.graced = self._awaiting_grace.popleft()[0]
        return (self.covered, self.graced) != before

    def can_advance(self, now_s: float, grace_s: float) -> bool:
        return self._can_cover() or self._can_grace(now_s, grace_s)

    def _can_cover(self) -> bool:
        marks = self._awaiting_cover
        return bool(marks) and all(lane.position >= end for lane, end in marks[0][1])

    def _can_grace(self, now_s: float, grace_s: float) -> bool:
        return bool(self._awaiting_grace) and self._awaiting_grace[0][1] + grace_s <= now_s


class Inbox:
    """A lane for each input. Positions and end offsets are in the order of `kinds`."""

    def __init__(
        self, positions: Sequence[int] | None = None, kinds: Sequence[Kind] = TRIP_KINDS
    ) -> None:
        self.lanes = tuple(map(Lane, kinds, positions or [0] * len(kinds)))
        # Counts the times that the inputs' true ends were noted.
        self.times_ends_noted = 0
        in_use = {lane.kind: lane for lane in self.lanes}
        self.by_kind = tuple(in_use.get(kind) or _retired_lane(kind) for kind in Kind)
        self.plans = in_use.get(Kind.PLAN)
        self._others = tuple(lane for lane in self.lanes if lane is not self.plans)
        # Where the plans ended, each time with how far the other topics had been fetched by then.
        self._awaiting_plans: deque[tuple[int, tuple[int, ...]]] = deque()

    @property
    def positions(self) -> tuple[int, ...]:
        return tuple(lane.position for lane in self.lanes)

    @property
    def end_offsets(self) -> tuple[int, ...] | None:
        ends = tuple(lane.end_offset for lane in self.lanes)
        return None if _NEVER in ends else ends

    def has_taken(self, offsets: Sequence[int]) -> bool:
        return all(at >= offset for at, offset in zip(self.positions, offsets, strict=True))

    def note_end_offsets(self, ends: Sequence[int], *, more_is_coming: bool) -> None:
        """Record end offsets that were asked for after the last `extend`.

        While `more_is_coming`, reaching them proves nothing, so the watermarks stay.
        """
        for lane, end in zip(self.lanes, ends, strict=True):
            lane.end_offset = end
        if self.plans:
            self.note_end_of_plans(self.plans.end_offset)
        if not more_is_coming:
            self.times_ends_noted += 1
            for lane in self.lanes:
                lane.mark([other for other in self.lanes if other is not lane])

    def note_end_of_plans(self, end_offset: int) -> None:
        """What is fetched of the other topics may be taken once the plans are read this far."""
        marks = self._awaiting_plans
        if marks and (marks[-1][0] == end_offset or len(marks) == _MOST_MARKS):
            marks.pop()  # Safe: the newer mark asks for no less reading.
        marks.append((end_offset, tuple(lane.fetched_to for lane in self._others)))

    def takeable(self, lane: Lane, most: int) -> int:
        """How many of its first records wait for no plan, up to `most`."""
        if self.plans is None:
            return min(len(lane.records), most)
        marks = self._awaiting_plans
        while marks and marks[0][0] <= self.plans.position:
            for other, fetched_to in zip(self._others, marks.popleft()[1], strict=True):
                other.planned_to = fetched_to
        return sum(record.offset < lane.planned_to for record in islice(lane.records, most))

    def next_lane(self, held_by_kind: Sequence[Sized]) -> Lane | None:
        """The topic to take from, so that all but the plans are read in step. None: fetch more.

        The one with the fewest held events is the one that is behind. Unlike event times, these
        counts cannot be fooled by a wrong clock.
        """
        chosen, fewest, fewest_unfetched = None, _NEVER, _NEVER
        for lane in self._others:
            held = len(held_by_kind[lane.kind])
            if lane.records and (self.plans is None or self.takeable(lane, 1)):
                if held < fewest:
                    chosen, fewest = lane, held
            elif (lane.records or lane.fetched_to < lane.end_offset) and held < fewest_unfetched:
                fewest_unfetched = held
        return chosen if fewest - fewest_unfetched < _SLACK else None

    def advance(self, now_s: float, grace_s: float) -> bool:
        moved = [lane.advance(now_s, grace_s) for lane in self.lanes]
        return any(moved)

    def can_advance(self, now_s: float, grace_s: float) -> bool:
        return any(lane.can_advance(now_s, grace_s) for lane in self.lanes)


def _retired_lane(kind: Kind) -> Lane:
    """A topic that is not read. Events held from when it was have nothing left to wait for."""
    lane = Lane(kind, 0)
    lane.covered = lane.graced = _NEVER
    return lane
