"""Teach a partition's vehicles their seeds, in turns with the live events."""

import logging
from collections import Counter, defaultdict, deque
from collections.abc import Iterable

from ...schemas.times import DAY_S
from ..state.cache import VehicleCache
from ..state.keys import LAST_SEED_KEY
from ..state.seeds import Seed, SeedReceipt
from ..state.store import NOT_THE_MODELS_FAULT
from .applying import log_model_error
from .batch import Batch
from .forgetting import RELEARNED_TRIPS_PER_BATCH, Erasures
from .inbox import Record
from .keying import KeyingCheck

log = logging.getLogger(__name__)

# What it costs to load and store a vehicle, counted in trips.
_TRIPS_PER_VEHICLE = 10


class SeedQueue:
    """The records of the seeds topic that are fetched but not yet taught. False if it has none."""

    def __init__(
        self, vehicles: VehicleCache, erasures: Erasures, keying: KeyingCheck | None
    ) -> None:
        self._vehicles = vehicles
        self._erasures = erasures
        self._keying = keying
        self._records: deque[Record] = deque()
        self._had_last_turn = False
        receipt = SeedReceipt.from_bytes(*vehicles.store.read([LAST_SEED_KEY]))
        self._topic_id, self._fetched_to = receipt.topic_id, receipt.next_offset

    def __bool__(self) -> bool:
        return bool(self._records)

    def next_offset(self, topic_id: str) -> int:
        """Where to fetch from. A topic that was made again is read from its beginning."""
        return self._fetched_to if topic_id == self._topic_id else 0

    def add(self, topic_id: str, records: Iterable[Record]) -> None:
        self._topic_id = topic_id
        for record in records:
            self._records.append(record)
            self._fetched_to = record.offset + 1

    def take_turn(self) -> bool:
        """Whether the next batch is one of seeds. No two in a row are."""
        self._had_last_turn = bool(self._records) and not self._had_last_turn
        return self._had_last_turn

    def teach_some(self, batch: Batch, now_s: float) -> None:
        tallies: dict[str, Counter[str]] = defaultdict(Counter)
        taught: set[bytes | None] = set()
        work = next_offset = 0
        # A vehicle's second seed waits for the next batch, when the store has the first.
        while (
            self._records
            and work < RELEARNED_TRIPS_PER_BATCH
            and self._records[0].key not in taught
        ):
            record = self._records.popleft()
            taught.add(record.key)
            next_offset, work = record.offset + 1, work + _TRIPS_PER_VEHICLE
            try:
                vehicle_id, seed = (
                    (record.key or b"").decode(),
                    Seed.from_bytes(record.value or b""),
                )
            except ValueError:
                log.error("The seed at offset %d is of no format that is known here", record.offset)
                continue
            work += self._teach(vehicle_id, seed, record, batch, now_s, tallies[seed.job])
        plain = {job: dict(tally) for job, tally in tallies.items()}
        batch.writes[LAST_SEED_KEY] = SeedReceipt(self._topic_id, next_offset, plain).to_bytes()

    def _teach(
        self,
        vehicle_id: str,
        seed: Seed,
        record: Record,
        batch: Batch,
        now_s: float,
        tally: Counter[str],
    ) -> int:
        """Returns how many trips it went through."""
        if self._keying and not self._keying.is_at_home(vehicle_id.encode()):
            tally["misrouted"] += 1
            return 0
        since_us = self._erasures.before_us(vehicle_id)
        vehicle = self._vehicles.take_out(vehicle_id)
        # As for an event, either clock counts.
        trips = seed.trips if record.received_us >= since_us else []
        allowed = [each for each in trips if not vehicle.hiding.hides(each.first_us, each.last_us)]
        try:
            writes, gained = vehicle.seed(allowed, int(now_s // DAY_S), since_us)
        except NOT_THE_MODELS_FAULT:
            raise
        except Exception as error:
            log_model_error(error, "the seed is passed over")
            tally["failed"] += 1
            return len(seed.trips)
        batch.writes.update(writes)
        batch.tally["seeded_trips"] += gained
        tally["changed" if gained else "unchanged"] += 1
        tally["trips"] += gained
        tally["erased_trips"] += len(seed.trips) - len(allowed)
        return max(vehicle.trips_relearned, len(seed.trips))
