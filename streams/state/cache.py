"""A partition's vehicles: decoded on demand, kept within a memory budget, written back by batch."""

from collections import Counter, OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice

from tripcast.model.spec import ModelSpec
from tripcast.model.state.storage import HEAD_PART, CorruptStateError, parts_named_in
from tripcast.model.vehicle import Vehicle
from tripcast.schemas.dead_letters import Rejection
from tripcast.schemas.events import TripEvent
from tripcast.schemas.outputs import Prediction, Regret
from tripcast.streams.state.keys import (
    CARD_PREFIX,
    Card,
    MemoryStore,
    Store,
    StoreError,
    Writes,
    card_key,
    vehicle_prefix,
)

_VEHICLES_A_READ = 32
# Of the cache. With more, the last vehicles to be read would push out the first.
_SHARE_READ_AHEAD = 0.95
_SHARE_WHEN_FULL = 0.9


class ModelError(Exception):
    """The model failed on one event. Its vehicle is as it was before."""


@dataclass(slots=True)
class _Entry:
    vehicle: Vehicle
    card: Card
    counted_bytes: int = 0
    # What the store does not hold yet, from which the vehicle can be made again.
    uncommitted: list[TripEvent] = field(default_factory=list)


class Vehicles:
    def __init__(self, spec: ModelSpec, store: Store) -> None:
        self._spec = spec
        self._store = store
        self._cached: OrderedDict[str, _Entry] = OrderedDict()
        self._touched: dict[str, _Entry] = {}
        self._budget_bytes = 0
        self.cached_bytes = 0

    @property
    def is_full(self) -> bool:
        """Whether the next few vehicles to be loaded will push others out."""
        return self.cached_bytes >= _SHARE_WHEN_FULL * self._budget_bytes

    def get(self, vehicle_id: str) -> Vehicle:
        """The vehicle, or a blank one, for this batch to use."""
        entry = self._touched.get(vehicle_id)
        if entry is None:
            entry = self._cached.pop(vehicle_id, None) or self._load(vehicle_id)
            self._touched[vehicle_id] = entry
            self._count(entry)
            self._evict()
        return entry.vehicle

    def peek(self, vehicle_id: str) -> Vehicle | None:
        """For queries between batches. None if nothing is known of the vehicle."""
        entry = self._cached.get(vehicle_id) or self._load(vehicle_id)
        return entry.vehicle if entry.card.active_day else None

    def erased_before_us(self, vehicle_id: str) -> int:
        return self._touched[vehicle_id].card.erased_before_us

    def apply(
        self, event: TripEvent, tally: Counter[str]
    ) -> Prediction | Regret | Rejection | None:
        """Apply an event to a vehicle that `get` has given in this batch."""
        entry = self._touched[event.vehicle_id]
        try:
            outcome = entry.vehicle.apply(event, tally)
        except (StoreError, MemoryError):
            raise
        except Exception as error:
            entry.vehicle = self._load(event.vehicle_id).vehicle
            for earlier in entry.uncommitted:
                entry.vehicle.apply(earlier, Counter())
            raise ModelError from error
        entry.uncommitted.append(event)
        return outcome

    def flush(self, writes: Writes, today: int, erasures: dict[str, int]) -> None:
        for vehicle_id, entry in self._touched.items():
            if entry.uncommitted:
                entry.uncommitted.clear()
                prefix = vehicle_prefix(vehicle_id)
                for name, part in entry.vehicle.changed_parts().items():
                    writes[prefix + name] = part
                if entry.card.active_day != today:
                    erased_us = max(entry.card.erased_before_us, erasures.get(vehicle_id, 0))
                    entry.card = Card(erased_us, entry.card.first_place_id, today)
                    writes[card_key(vehicle_id)] = entry.card.to_bytes()
                self._count(entry)
            self._cached[vehicle_id] = entry
        self._touched.clear()

    def keep_within(self, budget_bytes: int) -> None:
        """Call before each batch, once the store holds all that the last one wrote."""
        self._budget_bytes = budget_bytes
        self._evict()

    def worth_reading(self, vehicle_ids: Iterable[str]) -> list[str]:
        """About as many of these as the cache can hold, or none if it has them all."""
        most = len(self._cached) + _VEHICLES_A_READ if self.is_full else None
        first = list(islice(vehicle_ids, most))
        return [] if all(vehicle_id in self._cached for vehicle_id in first) else first

    def read_ahead(self, vehicle_ids: Sequence[str]) -> None:
        """Between batches, cache the first of these vehicles, in a few large reads."""
        ahead_bytes = 0
        for first in range(0, len(vehicle_ids), _VEHICLES_A_READ):
            group = vehicle_ids[first : first + _VEHICLES_A_READ]
            stored = self._read_whole([each for each in group if each not in self._cached])
            for vehicle_id in group:
                entry = self._cached.pop(vehicle_id, None) or self._load(vehicle_id, stored)
                self._cached[vehicle_id] = entry
                self._count(entry)
                ahead_bytes += entry.counted_bytes
                if ahead_bytes >= _SHARE_READ_AHEAD * self._budget_bytes:
                    self._evict()
                    return
            self._evict()

    def erase(self, vehicle_id: str, writes: Writes, before_us: int | None = None) -> bool:
        """Delete the vehicle's model, unless it was all learned after an erasure at `before_us`."""
        card = _card(self._store, vehicle_id)
        if not card.active_day or (before_us is not None and card.erased_before_us >= before_us):
            return False
        entry = self._cached.pop(vehicle_id, None) or self._load(vehicle_id)
        self.cached_bytes -= entry.counted_bytes
        writes.update((key, None) for key, _ in self._store.scan(vehicle_prefix(vehicle_id)))
        left = Card(before_us or card.erased_before_us, entry.vehicle.next_place_id)
        writes[card_key(vehicle_id)] = left.to_bytes()
        return True

    def idle(self, before_day: int, after_key: bytes, limit: int) -> tuple[list[str], bytes]:
        """The idle ones among the next `limit` vehicles, and the key to go on from, if any."""
        cards = list(islice(self._store.scan(CARD_PREFIX, after_key), limit))
        found = [
            key.removeprefix(CARD_PREFIX).decode()
            for key, stored in cards
            if 0 < Card.from_bytes(stored).active_day < before_day
        ]
        return found, cards[-1][0] if len(cards) == limit else b""

    def _read_whole(self, vehicle_ids: list[str]) -> Store:
        """A copy of all that is stored of these vehicles."""
        copy, prefixes = MemoryStore(), list(map(vehicle_prefix, vehicle_ids))
        keys = [*(prefix + HEAD_PART for prefix in prefixes), *map(card_key, vehicle_ids)]
        found = self._store.read(keys)
        copy.write(dict(zip(keys, found, strict=True)))
        with _corruption_as_store_error():
            keys = [
                prefix + name
                for prefix, head in zip(prefixes, found, strict=False)
                if head is not None
                for name in parts_named_in(head, self._spec.state_digest)
            ]
        copy.write(dict(zip(keys, self._store.read(keys), strict=True)))
        return copy

    def _load(self, vehicle_id: str, source: Store | None = None) -> _Entry:
        source = source or self._store
        card = _card(source, vehicle_id)
        if not card.active_day:
            return _Entry(Vehicle(vehicle_id, self._spec, card.first_place_id), card)
        prefix, read = vehicle_prefix(vehicle_id), source.read
        with _corruption_as_store_error():
            vehicle = Vehicle.load(
                vehicle_id, self._spec, lambda names: read([prefix + name for name in names])
            )
        return _Entry(vehicle or Vehicle(vehicle_id, self._spec, card.first_place_id), card)

    def _evict(self) -> None:
        """Drop the least recently used vehicles, but none that this batch uses."""
        while self.cached_bytes > self._budget_bytes and self._cached:
            self.cached_bytes -= self._cached.popitem(last=False)[1].counted_bytes

    def _count(self, entry: _Entry) -> None:
        size = entry.vehicle.memory_bytes
        self.cached_bytes += size - entry.counted_bytes
        entry.counted_bytes = size


def _card(source: Store, vehicle_id: str) -> Card:
    (stored,) = source.read([card_key(vehicle_id)])
    return Card.from_bytes(stored) if stored else Card()


@contextmanager
def _corruption_as_store_error() -> Iterator[None]:
    try:
        yield
    except CorruptStateError as error:
        raise StoreError(str(error)) from None
