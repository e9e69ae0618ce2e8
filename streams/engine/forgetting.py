"""Which of a partition's vehicles are to be forgotten: on request, or for being idle."""

from collections.abc import Container, Iterable
from itertools import islice

from ...schemas.erasures import Erasure, add_erasures
from ...schemas.events import Fix, TripEvent
from ...schemas.times import DAY_S
from ..state.cache import VehicleCache
from ..state.rewriting import StoredVehicle
from ..state.store import Writes
from .applying import NOT_THE_MODELS_FAULT, log_model_error
from .batch import Batch
from .inbox import Inbox, Record

_VEHICLES_PER_BATCH = 500
# A batch that relearns vehicles ends here, so that none holds up the worker for long.
RELEARNED_TRIPS_PER_BATCH = 300


def predates(event: TripEvent | Fix, record: Record, erasure_us: int) -> bool:
    """By either clock, since a vehicle's own may run ahead."""
    return event.time_us < erasure_us or record.received_us < erasure_us


class Erasures:
    """The vehicles that are forgotten on request."""

    def __init__(self, vehicles: VehicleCache) -> None:
        self._vehicles = vehicles
        # For each vehicle that was ever erased, the erasure that counts.
        self.latest: dict[str, Erasure] = {}
        self._due: dict[str, None] = {}

    @property
    def are_due(self) -> bool:
        return bool(self._due)

    def before_us(self, vehicle_id: str) -> int:
        """The time before which the vehicle's events are dropped. This reads nothing."""
        erasure = self.latest.get(vehicle_id)
        return erasure.before_us if erasure else 0

    def latest_us(self, vehicle_id: str) -> int:
        """The vehicle's own record of an erasure counts too, should the topic ever lose it."""
        recorded_us = self._vehicles[vehicle_id].metadata.erased_before_us
        erasure = self.latest.get(vehicle_id)
        return max(recorded_us, erasure.before_us) if erasure else recorded_us

    def add(self, erasures: Iterable[tuple[str, Erasure]]) -> None:
        self._due.update(dict.fromkeys(add_erasures(self.latest, erasures)))

    def erase_some(self, batch: Batch) -> None:
        relearned = 0
        for vehicle_id in list(islice(self._due, _VEHICLES_PER_BATCH)):
            del self._due[vehicle_id]
            vehicle = self._vehicles.take_out(vehicle_id)
            if writes := _erased(vehicle, self.latest[vehicle_id]):
                batch.writes.update(writes)
                batch.erased.append(vehicle_id)
                batch.tally["erased_vehicles"] += 1
            if (relearned := relearned + vehicle.trips_relearned) >= RELEARNED_TRIPS_PER_BATCH:
                return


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


def _erased(vehicle: StoredVehicle, erasure: Erasure) -> Writes:
    try:
        return vehicle.erase(erasure)
    except NOT_THE_MODELS_FAULT:
        raise
    except Exception as error:
        log_model_error(error, "the vehicle's later trips are erased too")
        return vehicle.erase(Erasure(erasure.before_us))
