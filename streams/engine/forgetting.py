"""What a partition forgets: trips on request, trips that are old, and vehicles that are idle."""

from collections.abc import Container, Iterable
from dataclasses import dataclass
from itertools import islice

from ...schemas.erasures import NO_ERASURE, Erasure, add_erasures
from ...schemas.times import DAY_S, DAY_US
from ..kafka.receipts import ErasureOffsets
from ..state.cache import VehicleCache
from ..state.keys import ERASED_TO_KEY, HELD_PREFIX, KEPT_FROM_KEY, METADATA_PREFIX, purge_key
from ..state.purging import offsets_to_bytes
from ..state.rewriting import StoredVehicle
from ..state.store import NOT_THE_MODELS_FAULT, Writes
from .applying import log_model_error
from .batch import Batch
from .held import HeldEvents
from .held_privacy import erase_held
from .inbox import Inbox

_VEHICLES_PER_BATCH = 500
# A batch that relearns vehicles ends here, so that none holds up the worker for long.
RELEARNED_TRIPS_PER_BATCH = 300


@dataclass(slots=True)
class KnownErasures:
    """Apart from `Erasures`, so that the cache can ask it and still be in no reference cycle."""

    # For each vehicle that was ever erased, all its erasures joined.
    latest: dict[str, Erasure]
    # What `keep_days` erases of every vehicle.
    of_all: Erasure = NO_ERASURE

    def of(self, vehicle_id: str) -> Erasure:
        erasure = self.latest.get(vehicle_id)
        return erasure.joined(self.of_all) if erasure else self.of_all


class Erasures:
    """The trips that are forgotten on request."""

    def __init__(self, vehicles: VehicleCache, held: HeldEvents) -> None:
        self._vehicles = vehicles
        self._held = held
        self.latest: dict[str, Erasure] = {}
        self.known = KnownErasures(self.latest)
        self._due: dict[str, None] = {}
        (self._erased_to,) = (self._read_to,) = vehicles.store.read([ERASED_TO_KEY])
        vehicles.erasure_of = self.known.of

    @property
    def are_due(self) -> bool:
        return bool(self._due) or self._read_to != self._erased_to

    def before_us(self, vehicle_id: str) -> int:
        """What reached Kafka before this time is dropped. This reads nothing."""
        return self.latest.get(vehicle_id, NO_ERASURE).before_us

    def latest_us(self, vehicle_id: str) -> int:
        """The vehicle's own record of an erasure counts too, should the topic ever lose it."""
        recorded_us = self._vehicles.glance_at(vehicle_id).metadata.erased_before_us
        erasure = self.latest.get(vehicle_id)
        return max(recorded_us, erasure.before_us) if erasure else recorded_us

    def add(self, erasures: Iterable[tuple[str, Erasure]], read_to: ErasureOffsets | None) -> None:
        self._due.update(dict.fromkeys(add_erasures(self.latest, erasures)))
        if read_to:
            self._read_to = offsets_to_bytes(read_to)

    def erase_some(self, batch: Batch) -> None:
        relearned = 0
        for vehicle_id in list(islice(self._due, _VEHICLES_PER_BATCH)):
            del self._due[vehicle_id]
            vehicle = self._vehicles.take_out(vehicle_id)
            writes = self._erased(vehicle, vehicle_id)
            if writes or vehicle_id in self._held.queues:
                erase_held(self._held, vehicle_id, vehicle.hiding.gate, batch.tally)
                batch.writes.update(writes | {purge_key(HELD_PREFIX): None})
                batch.erased.append(vehicle_id)
                batch.tally["erased_vehicles"] += bool(writes and vehicle.metadata.active_day)
            if (relearned := relearned + vehicle.trips_relearned) >= RELEARNED_TRIPS_PER_BATCH:
                break
        if not self._due and self._read_to != self._erased_to:
            if self._erased_to is None:  # Earlier releases left erased bytes in the files.
                batch.writes[purge_key(b"")] = None
            batch.writes[ERASED_TO_KEY] = self._erased_to = self._read_to

    def _erased(self, vehicle: StoredVehicle, vehicle_id: str) -> Writes:
        try:
            return vehicle.erase(self.latest[vehicle_id])
        except NOT_THE_MODELS_FAULT:
            raise
        except Exception as error:
            log_model_error(error, "the vehicle's other trips are erased too")
            afresh = self._vehicles.take_out(vehicle_id)
            return afresh.erase(self.latest[vehicle_id], at_all_costs=True)


class OldTripSweep:
    """Erases each vehicle's trips from over `keep_days` ago, in turns with the live events."""

    def __init__(self, vehicles: VehicleCache, erasures: Erasures, keep_days: int | None) -> None:
        self._vehicles = vehicles
        self._erasures = erasures
        self._keep_days = keep_days
        (stored,) = vehicles.store.read([KEPT_FROM_KEY])
        self._swept_to_us = int(stored or 0)
        self._from_key = b""
        self._had_last_turn = False

    def is_due(self, now_s: float) -> bool:
        if self._keep_days is None:
            return False
        # Whole days, so that a restart relearns no vehicle a second time.
        before_us = (int(now_s // DAY_S) - self._keep_days) * DAY_US
        known = self._erasures.known
        if before_us > known.of_all.before_us:
            known.of_all, self._from_key = Erasure(before_us, is_whole=False), b""
        return known.of_all.before_us > self._swept_to_us

    def take_turn(self, now_s: float) -> bool:
        """Whether the next batch is one of the sweep. No two in a row are."""
        self._had_last_turn = self.is_due(now_s) and not self._had_last_turn
        return self._had_last_turn

    def erase_some(self, batch: Batch) -> None:
        work, store = 0, self._vehicles.store
        for key, _ in store.scan(METADATA_PREFIX, self._from_key):
            self._from_key, vehicle_id = key, key.removeprefix(METADATA_PREFIX).decode()
            vehicle = self._vehicles.take_out(vehicle_id)
            try:
                batch.writes.update(vehicle.drop_old_trips())
            except NOT_THE_MODELS_FAULT:
                raise
            except Exception as error:
                log_model_error(error, "the vehicle's later trips are erased too")
                batch.writes.update(self._vehicles.take_out(vehicle_id).expire())
            batch.erased.append(vehicle_id)
            batch.tally["expired_trips"] += vehicle.trips_erased
            if (work := work + 1 + vehicle.trips_relearned) >= RELEARNED_TRIPS_PER_BATCH:
                return
        self._swept_to_us = self._erasures.known.of_all.before_us
        batch.writes[KEPT_FROM_KEY] = b"%d" % self._swept_to_us


class IdleSweep:
    """Erases the vehicles that have sent nothing for `idle_days`."""

    def __init__(self, vehicles: VehicleCache, inbox: Inbox, idle_days: int | None) -> None:
        self._vehicles = vehicles
        self._inbox = inbox
        self._idle_days = idle_days
        self._swept_day = 0
        self._after_offsets: tuple[int, ...] | None = None
        self._from_key = b""

    def is_due(self, now_s: float) -> bool:
        """Once a day, after reading all that had come by then: a backlog is not idleness."""
        if self._idle_days is None or now_s // DAY_S <= self._swept_day:
            return False
        if self._after_offsets is None:
            self._after_offsets = self._inbox.end_offsets
        return self._after_offsets is not None and self._inbox.has_taken(self._after_offsets)

    def erase_some(self, batch: Batch, now_s: float, spared: Container[str]) -> None:
        today = int(now_s // DAY_S)
        before_day = today - (self._idle_days or 0)
        idle, self._from_key = self._vehicles.idle(before_day, self._from_key, _VEHICLES_PER_BATCH)
        for vehicle_id in idle:
            if vehicle_id not in spared and (
                writes := self._vehicles.take_out(vehicle_id).expire()
            ):
                batch.writes.update(writes)
                batch.tally["erased_vehicles"] += 1
        if not self._from_key:
            self._swept_day, self._after_offsets = today, None
