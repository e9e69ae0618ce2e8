"""A vehicle's recent fixes, kept so that its trips can be cut again when more come late.

The log is a row of chunks in order of time. Each holds the cutter's state at its beginning, and
the starts and ends that came of its fixes. The newest chunk is the tail. Its last few fixes are
stored with the cutter, so that an ordinary fix costs no record of its own.
"""

import zlib
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import accumulate, groupby, pairwise, takewhile
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple, Self

import numpy as np
import orjson

from ...schemas.events import FixRun
from ...schemas.fix_rows import FIX
from .keys import fix_chunk_key, fix_tail_key, late_fixes_key
from .store import Store, Writes

FOR_EVER = 2**63 - 1
# A smaller chunk would compress badly, and a larger tail would take more of the cache.
CHUNK_FIXES = 64

_ROW_BYTES = FIX.itemsize
_MOST_BYTES_WITH_CUTTER = 10 * _ROW_BYTES
_WORDS = _ROW_BYTES // 8
_values_of = attrgetter("kind", "time_us", "digest", "event_id")


class LoggedFix(NamedTuple):
    """One fix, with its `FixRow` as bytes."""

    time_us: int
    trip_id: str | None
    row: bytes


@dataclass(slots=True)
class FixList:
    """Packed `FixRow`s, and the index of each row at which the trip id changes."""

    rows: bytes = b""
    trip_ids: list[tuple[int, str | None]] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.rows) // _ROW_BYTES

    def __iter__(self) -> Iterator[LoggedFix]:
        for run in self.runs(""):
            for at, time_us in enumerate(times_in(run.packed)):
                row = run.packed[at * _ROW_BYTES : (at + 1) * _ROW_BYTES]
                yield LoggedFix(time_us, run.trip_id, row)

    @classmethod
    def of(cls, fixes: Iterable[LoggedFix]) -> Self:
        found = cls()
        for trip_id, run in groupby(fixes, itemgetter(1)):
            found.add(trip_id, b"".join(fix.row for fix in run))
        return found

    def add(self, trip_id: str | None, rows: bytes) -> None:
        if not self.trip_ids or self.trip_ids[-1][1] != trip_id:
            self.trip_ids.append((len(self), trip_id))
        self.rows += rows

    def runs(self, vehicle_id: str) -> Iterator[FixRun]:
        for (first, trip_id), (stop, _) in pairwise([*self.trip_ids, (len(self), None)]):
            yield FixRun(vehicle_id, trip_id, self.rows[first * _ROW_BYTES : stop * _ROW_BYTES])


@dataclass(slots=True)
class Bound:
    """A start or an end that was handed to the model."""

    kind: int
    time_us: int
    # Of all that it says, to tell whether another cut gives the very same.
    digest: int
    # Of what was published for it: "" for nothing, and None if the model did not take it.
    event_id: str | None = None


@dataclass(slots=True)
class Chunk:
    """The fixes from the previous chunk's `until_us` up to this one's."""

    until_us: int
    # The cutter's state before the first fix, and the start of the trip that was then open, or 0.
    cutter: bytes
    open_us: int = 0
    # Whether the next chunk's cutter has seen fixes that the log lacks.
    ends_in_gap: bool = False
    fixes: FixList = field(default_factory=FixList)
    # The times of the fixes after which a timer declared the vehicle silent.
    silences_us: list[int] = field(default_factory=list)
    bounds: list[Bound] = field(default_factory=list)

    def header(self) -> list[Any]:
        marks = self.silences_us, list(map(_values_of, self.bounds))
        return [self.until_us, self.open_us, self.ends_in_gap, self.fixes.trip_ids, *marks]

    @classmethod
    def of(cls, header: list[Any], cutter: bytes, rows: bytes) -> Self:
        until_us, open_us, ends_in_gap, trip_ids, silences_us, bounds = header
        marks = silences_us, [Bound(*each) for each in bounds]
        return cls(until_us, cutter, open_us, ends_in_gap, FixList(rows, trip_ids), *marks)

    def to_bytes(self) -> bytes:
        # Successive rows differ in few bytes, and those lie at the same place in each.
        words = np.frombuffer(self.fixes.rows, np.uint64).reshape(-1, _WORDS)
        steps = words.copy()
        steps[1:] -= words[:-1]
        planes = steps.view(np.uint8).T.tobytes()
        return zlib.compress(framed(self.header(), self.cutter, planes), 1)

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        header, (cutter, planes) = unframed(zlib.decompress(stored))
        steps = np.frombuffer(planes, np.uint8).reshape(_ROW_BYTES, -1).T.copy().view(np.uint64)
        return cls.of(header, cutter, steps.cumsum(axis=0).tobytes())


class FixLog:
    """The chunks, and the `late` fixes that wait to be put among them.

    What has changed is seen at once by the log's own methods, and by the store after `flush`.
    """

    __slots__ = (
        *("_changed", "_late", "_late_blocks", "_store", "_stored_bytes", "_vehicle_id"),
        *("late_count", "tail"),
    )

    def __init__(self, vehicle_id: str, store: Store, tail: Chunk) -> None:
        self.tail, self.late_count = tail, 0
        self._vehicle_id = vehicle_id
        self._store = store
        # How much of the tail's rows its own record has, or None if that record is out of date.
        self._stored_bytes: int | None = None
        self._changed: dict[int, Chunk | None] = {}
        # The late fixes are in blocks of their own, but for these last few.
        self._late = FixList()
        self._late_blocks: Writes = {}

    @classmethod
    def load(cls, vehicle_id: str, store: Store, latest: bytes, tail_record: bytes) -> Self:
        """From what `flush` returned, and the value of `fix_tail_key`."""
        (tail, late_ids, late_count), (last_rows, late_rows) = unframed(latest)
        _, (cutter, rows) = unframed(tail_record)
        log = cls(vehicle_id, store, Chunk.of(tail, cutter, rows + last_rows))
        log._late, log.late_count = FixList(late_rows, late_ids), late_count
        log._stored_bytes = len(rows)
        return log

    def chunks_from(self, time_us: int) -> Iterator[Chunk]:
        """The chunk that covers this time, and all later ones. The last is the tail."""
        changed = {until: chunk for until, chunk in self._changed.items() if until > time_us}
        waiting, tail = sorted(changed, reverse=True), self.tail
        prefix, after = fix_chunk_key(self._vehicle_id), fix_chunk_key(self._vehicle_id, time_us)
        for key, stored in self._store.scan(prefix, after):
            until_us = int.from_bytes(key[len(prefix) :])
            while waiting and waiting[-1] <= until_us:
                if chunk := changed[waiting.pop()]:
                    yield chunk
            if until_us not in changed:
                yield Chunk.from_bytes(stored)
        yield from filter(None, map(changed.get, reversed(waiting)))
        yield tail

    def put(self, chunk: Chunk) -> None:
        if chunk.until_us == FOR_EVER:
            self.tail, self._stored_bytes = chunk, None
        else:
            self._changed[chunk.until_us] = chunk

    def remove(self, chunk: Chunk) -> None:
        if chunk.until_us != FOR_EVER:
            self._changed[chunk.until_us] = None

    def seal(self, until_us: int, cutter: bytes, open_us: int) -> None:
        """Begin a new tail, for the fixes from `until_us` on."""
        self.tail.until_us = until_us
        self.put(self.tail)
        self.put(Chunk(FOR_EVER, cutter, open_us))

    def expire(self, before_us: int) -> bool:
        """Whether any chunk was so old."""
        prefix = fix_chunk_key(self._vehicle_id)
        stored = (int.from_bytes(key[len(prefix) :]) for key, _ in self._store.scan(prefix))
        exists = dict.fromkeys(takewhile(lambda until_us: until_us <= before_us, stored), True)
        exists |= {until_us: chunk is not None for until_us, chunk in self._changed.items()}
        old = [until_us for until_us in exists if exists[until_us] and until_us <= before_us]
        self._changed |= dict.fromkeys(old)
        return bool(old)

    def hold(self, trip_id: str | None, rows: bytes) -> None:
        self._late.add(trip_id, rows)
        self.late_count += len(rows) // _ROW_BYTES
        if len(self._late.rows) > 2 * _MOST_BYTES_WITH_CUTTER:
            key = late_fixes_key(self._vehicle_id, self.late_count)
            self._late_blocks[key] = Chunk(0, b"", fixes=self._late).to_bytes()
            self._late = FixList()

    def take_late(self) -> list[LoggedFix]:
        """All that is held, in order of time and then of arrival."""
        blocks: Writes = {}
        if self.late_count > len(self._late):
            blocks = dict(self._store.scan(late_fixes_key(self._vehicle_id))) | self._late_blocks
        lists = [Chunk.from_bytes(block).fixes for _, block in sorted(blocks.items()) if block]
        fixes = [fix for each in (*lists, self._late) for fix in each]
        self._late_blocks |= dict.fromkeys(blocks)
        self._late, self.late_count = FixList(), 0
        return sorted(fixes, key=itemgetter(0))

    def flush(self, writes: Writes) -> bytes:
        """Returns the part that changes with each fix, for the caller to store."""
        tail, stored_bytes = self.tail, self._stored_bytes
        rows = tail.fixes.rows
        if stored_bytes is None or len(rows) - stored_bytes > _MOST_BYTES_WITH_CUTTER:
            writes[fix_tail_key(self._vehicle_id)] = framed([], tail.cutter, rows)
            stored_bytes = self._stored_bytes = len(rows)
        if self._changed or self._late_blocks:
            for until_us, chunk in self._changed.items():
                key = fix_chunk_key(self._vehicle_id, until_us)
                writes[key] = chunk.to_bytes() if chunk else None
            writes.update(self._late_blocks)
            self._changed, self._late_blocks = {}, {}
        header = [tail.header(), self._late.trip_ids, self.late_count]
        return framed(header, rows[stored_bytes:], self._late.rows)


def times_in(rows: bytes) -> list[int]:
    return memoryview(rows).cast("q")[::_WORDS].tolist()


def index_at(fixes: list[LoggedFix], time_us: int) -> int:
    """How many of these sorted fixes are earlier."""
    return bisect_left(fixes, time_us, key=itemgetter(0))


def framed(header: list[Any], *blobs: bytes) -> bytes:
    """A line of JSON with the header and the blobs' lengths, and then the blobs."""
    return b"".join((orjson.dumps([header, *map(len, blobs)]), b"\n", *blobs))


def unframed(data: bytes) -> tuple[list[Any], list[bytes]]:
    line, _, rest = data.partition(b"\n")
    header, *lengths = orjson.loads(line)
    return header, [rest[a:b] for a, b in pairwise(accumulate(lengths, initial=0))]
