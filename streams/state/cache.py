"""A partition's vehicles: decoded on demand, kept within a memory budget, written back by batch."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

from ...model.state.storage import HEAD_PART, parts_named_in
from ...model.vehicle import Vehicle
from ...schemas.erasures import NO_ERASURE, Erasure
from .history import parts_reader
from .keys import METADATA_PREFIX, metadata_key, vehicle_prefix
from .metadata import Metadata
from .rewriting import StoredVehicle
from .store import MemoryStore, Store, Writes, corruption_as_store_error
from .vehicle import VehicleRules, VehicleState

_VEHICLES_PER_READ = 32
# Of the budget. With more, the last vehicles to be read would push out the first.
_PREFETCH_SHARE = 0.95
_SHARE_WHEN_FULL = 0.9


@dataclass(slots=True)
class _Entry:
    state: VehicleState
    counted_bytes: int = 0
    is_changed: bool = False


class VehicleCache:
    """A write-back cache over one partition's store.

    Within a batch, `cache[id]` gives a vehicle, blank if it is new, and `cache[id] = vehicle`
    has it written by the next `flush`. Neither can be evicted until then.
    """

    def __init__(self, rules: VehicleRules, store: Store) -> None:
        self.store = store
        self.cached_bytes = 0
        # What is erased of a vehicle. `take_out` one whenever that changes.
        self.erasure_of: Callable[[str], Erasure] = lambda _: NO_ERASURE
        self._rules = rules
        # Least recently used first.
        self._evictable: OrderedDict[str, _Entry] = OrderedDict()
        self._pinned: dict[str, _Entry] = {}
        self._budget_bytes = 0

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

    def model_of(self, vehicle_id: str) -> Vehicle:
        """As `cache[id].tracked.model`, for a reader that will not write the vehicle back."""
        entry = self._pinned.get(vehicle_id) or self._pin(vehicle_id)
        if not entry.state.tracked.has_loaded_model:
            entry.state.tracked.load_model()
            self._count(entry)
            self._evict()
        return entry.state.tracked.model

    def peek(self, vehicle_id: str) -> VehicleState | None:
        """For queries between batches. None if nothing is known of the vehicle."""
        state = (self._evictable.get(vehicle_id) or self._load(vehicle_id, self.store)).state
        return state if state.metadata.active_day else None

    def has_hidden(self, vehicle_id: str) -> bool:
        """Whether it has private or erased trips. This loads no vehicle."""
        if entry := self._pinned.get(vehicle_id):
            return entry.state.may_hide and bool(entry.state.hiding)
        return Metadata.read(self.store, vehicle_id).has_hidden

    def roll_back(self, vehicle_id: str) -> None:
        """Undo all that this batch has done to the vehicle."""
        if entry := self._pinned.pop(vehicle_id, None):
            self.cached_bytes -= entry.counted_bytes

    def flush(self, writes: Writes, today: int, erasures: Mapping[str, Erasure]) -> None:
        for vehicle_id, entry in self._pinned.items():
            if entry.is_changed:
                entry.is_changed = False
                erasure = erasures.get(vehicle_id)
                has_grown = entry.state.tracked.has_changed_model
                entry.state.flush(writes, today, erasure.before_us if erasure else 0)
                if has_grown:  # A model keeps a copy of what is stored.
                    self._count(entry)
        self._evictable.update(self._pinned)
        self._pinned.clear()

    def keep_within(self, budget_bytes: int) -> None:
        """Call before each batch, once the store holds all that the last one wrote."""
        self._budget_bytes = budget_bytes
        self._evict()

    def worth_prefetching(self, vehicle_ids: Iterable[str]) -> list[str]:
        """About as many of these as the cache can hold, or none if it has all their models."""
        most = len(self._evictable) + _VEHICLES_PER_READ if self.is_full else None
        first = list(islice(vehicle_ids, most))
        return [] if all(map(self._has_model, first)) else first

    @corruption_as_store_error()
    def prefetch(self, vehicle_ids: Sequence[str]) -> None:
        """Between batches, cache the models of the first of these, in a few large reads."""
        fetched_bytes = 0
        for first in range(0, len(vehicle_ids), _VEHICLES_PER_READ):
            group = vehicle_ids[first : first + _VEHICLES_PER_READ]
            stored = self._read_models([each for each in group if not self._has_model(each)])
            for vehicle_id in group:
                entry = self._evictable.pop(vehicle_id, None) or self._load(vehicle_id, stored)
                self._evictable[vehicle_id] = entry
                if not entry.state.tracked.has_loaded_model:
                    entry.state.tracked.load_model(parts_reader(stored, vehicle_id))
                self._count(entry)
                fetched_bytes += entry.counted_bytes
                if fetched_bytes >= _PREFETCH_SHARE * self._budget_bytes:
                    self._evict()
                    return
            self._evict()

    def take_out(self, vehicle_id: str) -> StoredVehicle:
        """For rewriting a vehicle, in a batch that applies no events. It is no longer cached."""
        if entry := self._evictable.pop(vehicle_id, None):
            self.cached_bytes -= entry.counted_bytes
        return StoredVehicle(vehicle_id, self._rules, self.store, self.erasure_of(vehicle_id))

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
        if (entry := self._evictable.pop(vehicle_id, None)) is None:
            entry = self._load(vehicle_id, self.store)
            self._count(entry)
        self._pinned[vehicle_id] = entry
        return entry

    def _has_model(self, vehicle_id: str) -> bool:
        entry = self._evictable.get(vehicle_id)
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
        size = entry.state.memory_bytes
        self.cached_bytes += size - entry.counted_bytes
        entry.counted_bytes = size

    def _evict(self) -> None:
        while self.cached_bytes > self._budget_bytes and self._evictable:
            self.cached_bytes -= self._evictable.popitem(last=False)[1].counted_bytes
