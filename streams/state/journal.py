"""The ordinary fixes that have come since their vehicles were last stored.

Such a fix starts and ends nothing, so it is not worth storing its vehicle for. A batch writes all
of them as one *entry*. Each vehicle is stored now and then, as a *snapshot*, which voids its fixes
in the entries so far. Whoever loads a vehicle takes its other fixes again, and publishes nothing.
"""

from collections import OrderedDict, deque
from collections.abc import Container
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple, Self

import orjson

from ...schemas.events import FixRun
from ...schemas.fix_rows import FIX
from ...trips.cutting.settings import CutSettings
from .fix_log import framed, unframed
from .keys import JOURNAL_PREFIX, journal_key, purge_key, purged_vehicles
from .store import Store, Writes

# A snapshot costs as much as ten fixes do, and taking a fix again next to nothing.
SNAPSHOT_EVERY_S, _SNAPSHOT_EVERY_FIXES = 600, 100
# A longer run will seldom be ordinary, and is worth storing its vehicle for.
MAX_RUN_FIXES = 128
_MOST_RUN_BYTES, _MOST_UNSTORED_BYTES = MAX_RUN_FIXES * FIX.itemsize, 500 * FIX.itemsize
# An entry is one Kafka record. The rest of its megabyte is for the vehicles that were stored.
_MOST_ENTRY_BYTES = 600_000
_IDLE_STEP_S, _LONGEST_STEP_S = 5.0, 10.0


@dataclass(slots=True)
class Unstored:
    """One vehicle's fixes since its snapshot, and the settings that they were cut with, if any."""

    vehicle_id: str
    trip_id: str | None
    packed: bytearray
    settings: CutSettings | None
    first_entry: int

    @property
    def run(self) -> FixRun:
        return FixRun(self.vehicle_id, self.trip_id, bytes(self.packed))


class _JournalEntry(NamedTuple):
    """The fixes that one batch took, and the vehicles that it stored after that."""

    number: int
    settings: dict[str, Any] | None
    runs: list[FixRun]
    stored: list[str]

    def to_bytes(self) -> bytes:
        runs = [(run.vehicle_id, run.trip_id, len(run.packed) // FIX.itemsize) for run in self.runs]
        rows = b"".join([run.packed for run in self.runs])
        return framed([self.number, self.settings, runs, self.stored], rows)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        (number, settings, listed, stored), (rows,) = unframed(data)
        runs, stop = [], 0
        for vehicle_id, trip_id, count in listed:
            first, stop = stop, stop + count * FIX.itemsize
            runs.append(FixRun(vehicle_id, trip_id, rows[first:stop]))
        return cls(number, settings, runs, stored)

    def without(self, vehicle_ids: Container[str]) -> Self:
        return self._replace(runs=[run for run in self.runs if run.vehicle_id not in vehicle_ids])


class Journal:
    """One partition's. `settings` are those that new fixes are cut with, if they are cut."""

    def __init__(self, store: Store, settings: CutSettings | None = None) -> None:
        # The longest unstored first.
        self.unstored: OrderedDict[str, Unstored] = OrderedDict()
        self._store = store
        self._settings = settings
        self._changed_settings = (
            settings.model_dump(include=set(CutSettings.model_fields), exclude_defaults=True)
            if settings
            else None
        )
        # Each entry's number and slot. Slots are used again, so that compaction keeps few keys.
        self._entries: deque[tuple[int, int]] = deque()
        found = store.scan(JOURNAL_PREFIX)
        slots = {int.from_bytes(key[1:]): _JournalEntry.from_bytes(data) for key, data in found}
        for slot in sorted(slots, key=lambda slot: slots[slot].number):
            self._restore(slots[slot], slot)
        self._free_slots = [slot for slot in range(max(slots, default=0)) if slot not in slots]
        self._next = self._entry(self._entries[-1][0] + 1 if slots else 0)
        self._paced_s = self._snapshots_owed = 0.0
        self._entry_bytes = 0

    def reserve(self, run: FixRun) -> bool:
        """Whether there is room to `add` it in this batch."""
        size, unstored = len(run.packed), self.unstored.get(run.vehicle_id)
        if size > _MOST_RUN_BYTES or (unstored and len(unstored.packed) >= _MOST_UNSTORED_BYTES):
            return False
        # As JSON, a character of an id takes up to six bytes.
        self._entry_bytes += size + 6 * (len(run.vehicle_id) + len(run.trip_id or "")) + 16
        return self._entry_bytes <= _MOST_ENTRY_BYTES

    def add(self, run: FixRun) -> None:
        """It must have the trip id of the vehicle's other unstored fixes."""
        self._next.runs.append(run)
        self._gather(run, self._settings, self._next.number)

    def note_stored(self, vehicle_id: str) -> None:
        """This batch stores the vehicle with all its fixes, or erases it."""
        if self.unstored.pop(vehicle_id, None):
            self._next.stored.append(vehicle_id)

    def has_work(self, now_s: float) -> bool:
        return bool(self.unstored) and abs(now_s - self._paced_s) >= _IDLE_STEP_S

    def due_for_snapshots(self, now_s: float) -> list[str]:
        """At an even pace, since the fixes of a whole fleet may have begun at once."""
        step_s, self._paced_s = min(abs(now_s - self._paced_s), _LONGEST_STEP_S), now_s
        by_time = len(self.unstored) * step_s / SNAPSHOT_EVERY_S
        fixes = sum([len(run.packed) for run in self._next.runs]) // FIX.itemsize
        owed = self._snapshots_owed + max(by_time, fixes / _SNAPSHOT_EVERY_FIXES)
        self._snapshots_owed = owed % 1
        return list(islice(self.unstored, int(owed)))

    def flush(self, writes: Writes) -> None:
        """Call last, when `writes` has all else, for it tells whose fixes are erased."""
        entry, entries, self._entry_bytes = self._next, self._entries, 0
        oldest = next(iter(self.unstored.values())).first_entry if self.unstored else entry.number
        while entries and entries[0][0] < oldest:
            self._free_slots.append(slot := entries.popleft()[1])
            writes[journal_key(slot)] = None
        if purged := purged_vehicles(writes):
            self._strike_out(purged, writes)
        if entry.runs or entry.stored:
            self._next = self._entry(entry.number + 1)
            if self.unstored:
                slot = self._free_slots.pop() if self._free_slots else len(entries)
                entries.append((entry.number, slot))
                writes[journal_key(slot)] = (entry.without(purged) if purged else entry).to_bytes()

    def _entry(self, number: int) -> _JournalEntry:
        return _JournalEntry(number, self._changed_settings, [], [])

    def _restore(self, entry: _JournalEntry, slot: int) -> None:
        self._entries.append((entry.number, slot))
        settings = self._settings
        if entry.settings != self._changed_settings:
            settings = None if entry.settings is None else CutSettings(**entry.settings)
        for run in entry.runs:
            self._gather(run, settings, entry.number)
        for vehicle_id in entry.stored:
            self.unstored.pop(vehicle_id, None)

    def _gather(self, run: FixRun, settings: CutSettings | None, entry: int) -> None:
        if unstored := self.unstored.get(run.vehicle_id):
            unstored.packed += run.packed
        else:
            own = run.vehicle_id, run.trip_id, bytearray(run.packed)
            self.unstored[run.vehicle_id] = Unstored(*own, settings, entry)

    def _strike_out(self, purged: set[str], writes: Writes) -> None:
        """Void fixes stay in an entry for as long as any other vehicle needs it."""
        names = [orjson.dumps(each) for each in purged]
        for key, data in self._store.scan(JOURNAL_PREFIX):
            if key not in writes and any(name in data for name in names):
                writes[key] = _JournalEntry.from_bytes(data).without(purged).to_bytes()
        writes[purge_key(JOURNAL_PREFIX)] = None
