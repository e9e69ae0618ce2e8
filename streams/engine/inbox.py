"""One partition's records that are fetched but not yet taken, and how far each topic is read."""

import sys
from collections import deque
from typing import NamedTuple

from tripcast.schemas.events import Kind

_NEVER = sys.maxsize
_MOST_MARKS = 256
# How far one topic may run ahead, in held events, before it waits for the other's fetch.
_SLACK = 64


class Record(NamedTuple):
    offset: int
    key: bytes | None
    value: bytes | None
    received_us: int
    # Its line in the file that it was replayed from, or 0.
    line: int = 0

    @property
    def size(self) -> int:
        return len(self.key or b"") + len(self.value or b"")


class Lane:
    """One of the two input topics.

    An event that finds its vehicle's other queue empty may only go once the other topic has been
    read as far as it reached when that event was fetched. Two watermarks say so for all events at
    once: those below `covered` have had that reading, and those below `graced` the grace as well.
    """

    def __init__(self, position: int) -> None:
        self.records: deque[Record] = deque()
        self.buffered_bytes = 0
        self.fetched_to = position
        self.end_offset = _NEVER
        self.covered = 0
        self.graced = 0
        # (this lane's fetched_to, the other's end offset just after)
        self._awaiting_cover: deque[tuple[int, int]] = deque()
        # (covered, when it was reached)
        self._awaiting_grace: deque[tuple[int, float]] = deque()

    @property
    def position(self) -> int:
        """The first offset that the engine has not taken."""
        return self.records[0].offset if self.records else self.fetched_to

    @property
    def has_unfetched(self) -> bool:
        return self.fetched_to < self.end_offset

    @property
    def lag(self) -> int | None:
        return None if self.end_offset == _NEVER else max(0, self.end_offset - self.position)

    def extend(self, records: list[Record], fetched_to: int) -> None:
        self.records.extend(records)
        self.buffered_bytes += sum(record.size for record in records)
        self.fetched_to = fetched_to

    def take(self) -> Record:
        record = self.records.popleft()
        self.buffered_bytes -= record.size
        return record

    def mark(self, other_end_offset: int) -> None:
        marks = self._awaiting_cover
        if self.fetched_to > (marks[-1][0] if marks else self.covered):
            if len(marks) == _MOST_MARKS:
                marks.pop()  # Safe: the newer mark only asks for more reading.
            marks.append((self.fetched_to, other_end_offset))

    def advance(self, other_position: int, now_s: float, grace_s: float) -> bool:
        """Move the watermarks, and say whether either moved."""
        before = self.covered, self.graced
        while self._awaiting_cover and self._awaiting_cover[0][1] <= other_position:
            self.covered = self._awaiting_cover.popleft()[0]
        if self.covered != before[0]:
            self._awaiting_grace.append((self.covered, now_s))
        while self._awaiting_grace and self._awaiting_grace[0][1] + grace_s <= now_s:
            self.graced = self._awaiting_grace.popleft()[0]
        return (self.covered, self.graced) != before

    def can_advance(self, other_position: int, now_s: float, grace_s: float) -> bool:
        covers = bool(self._awaiting_cover) and self._awaiting_cover[0][1] <= other_position
        graces = bool(self._awaiting_grace) and self._awaiting_grace[0][1] + grace_s <= now_s
        return covers or graces


class Inbox:
    def __init__(self, positions: tuple[int, int] = (0, 0)) -> None:
        self.lanes = Lane(positions[Kind.START]), Lane(positions[Kind.END])

    @property
    def positions(self) -> tuple[int, int]:
        return self.lanes[Kind.START].position, self.lanes[Kind.END].position

    @property
    def end_offsets(self) -> tuple[int, int] | None:
        starts, ends = self.lanes
        return None if starts.end_offset == _NEVER else (starts.end_offset, ends.end_offset)

    def has_taken(self, offsets: tuple[int, int]) -> bool:
        return all(at >= offset for at, offset in zip(self.positions, offsets, strict=True))

    def note_end_offsets(self, starts_end: int, ends_end: int, *, more_is_coming: bool) -> None:
        """Record end offsets that were asked for after the last `extend`.

        While `more_is_coming`, reaching them proves nothing, so the watermarks stay.
        """
        starts, ends = self.lanes
        starts.end_offset, ends.end_offset = starts_end, ends_end
        if not more_is_coming:
            starts.mark(ends_end)
            ends.mark(starts_end)

    def next_kind(self, held_starts: int, held_ends: int) -> Kind | None:
        """The topic to take from, so that the two are read in step. None: fetch more first.

        The one with fewer held events is the one that is behind. Unlike event times, these
        counts cannot be fooled by a wrong clock.
        """
        behind, ahead = (
            (Kind.START, Kind.END) if held_starts <= held_ends else (Kind.END, Kind.START)
        )
        lane = self.lanes[behind]
        if lane.records:
            return behind
        if self.lanes[ahead].records and (
            not lane.has_unfetched or abs(held_starts - held_ends) < _SLACK
        ):
            return ahead
        return None

    def advance(self, now_s: float, grace_s: float) -> bool:
        starts, ends = self.lanes
        moved = starts.advance(ends.position, now_s, grace_s)
        return ends.advance(starts.position, now_s, grace_s) or moved

    def can_advance(self, now_s: float, grace_s: float) -> bool:
        starts, ends = self.lanes
        return starts.can_advance(ends.position, now_s, grace_s) or ends.can_advance(
            starts.position, now_s, grace_s
        )
