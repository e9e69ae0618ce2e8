"""A partition's vehicles: decoded on demand, kept within a memory budget, written back by batch."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import cast

from ...model.en_route.open_trip import PUBLISHED_PART, OpenTrip
from ...model.state.storage import HEAD_PART, parts_named_in
from ...model.vehicle import Vehicle
from ...schemas.erasures import NO_ERASURE, Erasure
from ...schemas.events import FixRun
from .history import parts_reader
from .journal import Journal
from .keys import METADATA_PREFIX, metadata_key, vehicle_prefix
from .live_table import ROW_BYTES, Advanced, LiveTable
from .metadata import Metadata
from .rewriting import StoredVehicle, caught_up
from .store import LayeredStore, MemoryStore, Store, Writes, corruption_as_store_error
from .vehicle import VehicleRules, VehicleState

_VEHICLES_PER_READ = 32
# Of the budget. With more, the last vehicles to be read would push out the first.
_PREFETCH_SHARE = 0.95
_SHARE_WHEN_FULL = 0.9
# Beyond the first, a trip under way goes without its lines. Beyond the second, trips are evicted,
# so that there is room for the models of a batch.
_SHARE_WITH_LINES, _SHARE_OF_TRIPS = 0.95, 0.97


@dataclass(slots=True)
class _Entry:
    state: VehicleState
    counted_bytes: int = 0
    is_changed: bool = False


class VehicleCache:
    """A write-back cache over one partition's store.

    Within a batch, `cache[id]` gives a vehicle, blank if it is new, and `cache[id] = vehicle`
    has it written by the next `flush`. Neither can be evicted until then.

    When memory is short, a vehicle that is sending fixes loses only its model and routes, which it
    does not need again until its trip ends.
    """

    def __init__(self, rules: VehicleRules, store: Store) -> None:
        self.store = store
        self.cached_bytes = 0
        # What is erased of a vehicle. `take_out` one whenever that changes.
        self.erasure_of: Callable[[str], Erasure] = lambda _: NO_ERASURE
        cut_settings = rules.cut.settings if rules.cut else None
        self.journal = Journal(store, cut_settings)
        self.table = LiveTable(rules.fleet, cut_settings)
        self._row_bytes = ROW_BYTES if rules.fleet.follows_trips else 0
        self._rules = rules
        # Each entry is in one of these. The first two have the least recently used first.
        self._whole: OrderedDict[str, _Entry] = OrderedDict()
        self._trips_only: OrderedDict[str, _Entry] = OrderedDict()
        self._pinned: dict[str, _Entry] = {}
        self._budget_bytes = self._trips_only_bytes = 0
        # What this batch writes unless it changes those keys again, and whom it has taken out.
        self._early_writes: Writes = {}
        self._taken_out: list[str] = []

    def __getitem__(self, vehicle_id: str) -> VehicleState:
        return (self._pinned.get(vehicle_id) or self._pin(vehicle_id)).state

    def __setitem__(self, vehicle_id: str, state: VehicleState) -> None:
        entry = self._pinned.get(vehicle_id) or self._pin(vehicle_id)
        entry.state, entry.is_changed = state, True
        self._count(entry)
        if self.cached_bytes > self._budget_bytes:
            self._evict()

    @property
    def is_full(self) -> bool:
        """Whether the next few vehicles to be loaded will push others out."""
        return self.cached_bytes >= _SHARE_WHEN_FULL * self._budget_bytes

    @property
    def spare_bytes(self) -> int:
        """What its trips under way leave for whole vehicles."""
        return self._budget_bytes - self._trips_only_bytes

    def glance_at(self, vehicle_id: str) -> VehicleState:
        """As `cache[id]`, for reading. It keeps its row, so its cutter and path may be behind."""
        entry = self._unpinned(vehicle_id)
        return entry.state if entry else self[vehicle_id]

    def model_of(self, vehicle_id: str) -> Vehicle:
        """As `cache[id].tracked.model`, for a reader that will not write the vehicle back."""
        entry = self._pinned.get(vehicle_id) or self._pin(vehicle_id)
        if not entry.state.tracked.has_loaded_model:
            entry.state.tracked.load_model()
            self._count(entry)
            self._evict()
        return entry.state.tracked.model

    def peek(self, vehicle_id: str) -> VehicleState | None:
        """For queries between batches. None if nothing is known of the vehicle.

        Its cutter and its path may lack the journal's fixes.
        """
        state = (self._whole.get(vehicle_id) or self._load(vehicle_id, self.store)).state
        return state if state.metadata.active_day else None

    def has_hidden(self, vehicle_id: str) -> bool:
        """Whether it has private or erased trips. This loads no vehicle."""
        if entry := self._pinned.get(vehicle_id):
            return entry.state.may_hide and bool(entry.state.hiding)
        return Metadata.read(self.store, vehicle_id).has_hidden

    def reserve_row(self, run: FixRun) -> bool:
        """Whether the live table may be given this run, which must be its vehicle's only one."""
        table, vehicle_id = self.table, run.vehicle_id
        lacks_row = vehicle_id not in table and vehicle_id not in self.journal.unstored
        if lacks_row and (entry := self._unpinned(vehicle_id)):
            table.admit(entry.state, run.trip_id)
        return table.may_take(run) and self.journal.reserve(run)

    def note_advanced(self, advanced: Advanced) -> None:
        """Have the next `flush` store a run that the live table took, and its latest update."""
        self.journal.add(run := advanced.run)
        if advanced.outcomes:
            trip = cast(OpenTrip, advanced.vehicle.tracked.trip)
            self._early_writes[_published_key(run.vehicle_id)] = trip.take_published()
        if advanced.has_grown:
            self._count_again(run.vehicle_id)

    def snapshot(self, vehicle_id: str) -> None:
        """Have the next `flush` store it with the journal's fixes."""
        self[vehicle_id] = self[vehicle_id]

    def roll_back(self, vehicle_id: str) -> None:
        """Undo all that this batch has done to the vehicle, but for its ordinary fixes."""
        if entry := self._pinned.pop(vehicle_id, None):
            self.cached_bytes -= entry.counted_bytes

    def drop(self, vehicle_id: str) -> None:
        """Have it read again from the store and the journal. It must not be in use."""
        if entry := self._pop(vehicle_id):
            self.cached_bytes -= entry.counted_bytes
        self.table.release(vehicle_id)

    def flush(self, writes: Writes, today: int, erasures: Mapping[str, Erasure]) -> None:
        """Call at the end of every batch, when `writes` has what came of `take_out`."""
        for vehicle_id, entry in self._pinned.items():
            if entry.is_changed:
                entry.is_changed = False
                erasure = erasures.get(vehicle_id)
                has_grown = entry.state.tracked.has_changed_model
                entry.state.flush(writes, today, erasure.before_us if erasure else 0)
                self.journal.note_stored(vehicle_id)
                if has_grown:  # A model keeps a copy of what is stored.
                    self._count(entry)
        self._whole.update(self._pinned)
        self._pinned.clear()
        for vehicle_id in self._taken_out:
            self.journal.note_stored(vehicle_id)
        for key, value in self._early_writes.items():
            writes.setdefault(key, value)
        self._early_writes, self._taken_out = {}, []
        self.journal.flush(writes)

    def keep_within(self, budget_bytes: int) -> None:
        """Call before each batch, once the store holds all that the last one wrote."""
        self._budget_bytes = budget_bytes
        self._evict()

    def worth_prefetching(self, vehicle_ids: Iterable[str]) -> list[str]:
        """About as many of these as the cache can hold, or none if it has all their models."""
        most = len(self._whole) + _VEHICLES_PER_READ if self.is_full else None
        first = list(islice(vehicle_ids, most))
        return [] if all(map(self._has_model, first)) else first

    @corruption_as_store_error()
    def prefetch(self, vehicle_ids: Sequence[str]) -> None:
        """Between batches, cache the models of the first of these, in a few large reads."""
        fetched_bytes, room_bytes = 0, self.spare_bytes
        for first in range(0, len(vehicle_ids), _VEHICLES_PER_READ):
            group = vehicle_ids[first : first + _VEHICLES_PER_READ]
            stored = self._read_models([each for each in group if not self._has_model(each)])
            for vehicle_id in group:
                entry = self._pop(vehicle_id) or self._load(vehicle_id, stored)
                self._whole[vehicle_id] = entry
                if not entry.state.tracked.has_loaded_model:
                    entry.state.tracked.load_model(parts_reader(stored, vehicle_id))
                self._count(entry)
                fetched_bytes += entry.counted_bytes
                if fetched_bytes >= _PREFETCH_SHARE * room_bytes:
                    self._evict()
                    return
            self._evict()

    def take_out(self, vehicle_id: str) -> StoredVehicle:
        """For rewriting a vehicle, in a batch that applies no events. It is no longer cached."""
        self.drop(vehicle_id)
        store = self.store
        if unstored := self.journal.unstored.get(vehicle_id):
            writes = caught_up(unstored, self._rules, store)
            self._early_writes |= writes
            self._taken_out.append(vehicle_id)
            store = LayeredStore(writes, store)
        return StoredVehicle(vehicle_id, self._rules, store, self.erasure_of(vehicle_id))

    def idle(self, before_day: int, after_key: bytes, limit: int) -> tuple[list[str], bytes]:
        """The idle ones among the next `limit` vehicles, and the key to go on from, if any."""
        page = list(islice(self.store.scan(METADATA_PREFIX, after_key), limit))
        found = [
            key.removeprefix(METADATA_PREFIX).decode()
            for key, stored in page
            if 0 < Metadata.from_bytes(stored).active_day < before_day
        ]
        return found, page[-1][0] if len(page) == limit else b""

    def _pin(self, vehicle_id: str) -> _Entry:
        if (entry := self._pop(vehicle_id)) is None:
            entry = self._load(vehicle_id, self.store)
            self._count(entry)
            if published := self._early_writes.get(_published_key(vehicle_id)):
                cast(OpenTrip, entry.state.tracked.trip).restore_published(published)
        self._pinned[vehicle_id] = entry
        self.table.release(vehicle_id)
        if unstored := self.journal.unstored.get(vehicle_id):
            entry.state.catch_up(unstored)
            entry.is_changed = True
        return entry

    def _count_again(self, vehicle_id: str) -> None:
        """Its trip has been prepared. It may have been evicted meanwhile."""
        if (entry := self._unpinned(vehicle_id)) is None:
            return
        if entry.state.tracked.has_loaded_model:
            self._count(entry)
        else:
            self._keep_trip_only(vehicle_id, cast(_Entry, self._pop(vehicle_id)))
        self._evict()

    def _unpinned(self, vehicle_id: str) -> _Entry | None:
        return self._trips_only.get(vehicle_id) or self._whole.get(vehicle_id)

    def _pop(self, vehicle_id: str) -> _Entry | None:
        """It still counts toward `cached_bytes`."""
        if entry := self._trips_only.pop(vehicle_id, None):
            self._trips_only_bytes -= entry.counted_bytes
        return entry or self._whole.pop(vehicle_id, None)

    def _has_model(self, vehicle_id: str) -> bool:
        entry = self._whole.get(vehicle_id)
        return entry is not None and entry.state.tracked.has_loaded_model

    def _read_models(self, vehicle_ids: list[str]) -> Store:
        """A copy of these vehicles' metadata and models."""
        copy, prefixes = MemoryStore(), list(map(vehicle_prefix, vehicle_ids))
        keys = [*(prefix + HEAD_PART for prefix in prefixes), *map(metadata_key, vehicle_ids)]
        found = self.store.read(keys)
        copy.write(dict(zip(keys, found, strict=True)))
        keys = [
            prefix + name
            for prefix, head in zip(prefixes, found, strict=False)
            if head is not None
            for name in parts_named_in(head, self._rules.fleet.spec.state_digest)
        ]
        copy.write(dict(zip(keys, self.store.read(keys), strict=True)))
        return copy

    def _load(self, vehicle_id: str, source: Store) -> _Entry:
        metadata = Metadata.read(source, vehicle_id)
        erasure = self.erasure_of(vehicle_id)
        return _Entry(VehicleState(vehicle_id, metadata, self._rules, self.store, erasure))

    def _count(self, entry: _Entry) -> None:
        size = entry.state.memory_bytes + self._row_bytes
        self.cached_bytes += size - entry.counted_bytes
        entry.counted_bytes = size

    def _evict(self) -> None:
        """A trip never makes way for a batch's vehicles. The batch ends early instead."""
        while self.cached_bytes > self._budget_bytes:
            if self._trips_only_bytes > _SHARE_OF_TRIPS * self._budget_bytes:
                self.drop(next(iter(self._trips_only)))
            elif not self._whole:
                return
            elif self._is_sending_fixes(vehicle_id := next(iter(self._whole))):
                self._keep_trip_only(vehicle_id, self._whole.pop(vehicle_id))
            else:
                self.drop(vehicle_id)

    def _is_sending_fixes(self, vehicle_id: str) -> bool:
        return vehicle_id in self.table or self._whole[vehicle_id].state.tracked.has_loaded_trip

    def _keep_trip_only(self, vehicle_id: str, entry: _Entry) -> None:
        """Trips take turns, so it is the latest that goes without its lines if not all fit."""
        entry.state.unload_learned()
        self._count(entry)
        if self._trips_only_bytes + entry.counted_bytes > _SHARE_WITH_LINES * self._budget_bytes:
            entry.state.tracked.drop_lines()
            self._count(entry)
        self._trips_only[vehicle_id] = entry
        self._trips_only_bytes += entry.counted_bytes


def _published_key(vehicle_id: str) -> bytes:
    return vehicle_prefix(vehicle_id) + PUBLISHED_PART
