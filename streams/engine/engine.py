"""One partition's work with no broker: decode, order, give to the `Fleet`, return a batch.

A worker commits each batch to Kafka and RocksDB, and a direct run to files and memory. Both run
this same engine, which is why they cannot disagree.
"""

from collections.abc import Iterable
from itertools import chain, islice, zip_longest
from typing import cast

from ...schemas.dead_letters import Rejection
from ...schemas.erasures import Erasure
from ...schemas.events import TRIP_KINDS, Fix, Kind, TripEvent
from ..kafka.receipts import ErasureOffsets
from ..registry.formats import JSON_ENCODERS, Encoder
from ..state.cache import VehicleCache
from ..state.keys import held_key
from ..state.store import corruption_as_store_error
from .applying import Handler, handler_for
from .batch import TAKEN, Batch
from .budget import MemoryBudget
from .fleet import Fleet
from .forgetting import Erasures, IdleSweep, OldTripSweep
from .held import stored_records
from .inbox import Inbox, Record
from .privacy import Privacy
from .publishing import Publisher, Source
from .reading import RecordReader
from .rules import Rules
from .runs import GatheredFixes, take_runs
from .seeding import SeedQueue
from .sequencer import Sequencer

# Taken before any is applied. A vehicle's events then go together, while the CPU has it cached.
_RUN_EVENTS = 1500
# Only a record that will be refused has a longer key, so there is no vehicle to prefetch.
_MAX_PREFETCH_KEY_BYTES = 1024


class Engine:
    """Fill `inbox`. Then, while it `has_work`: `allow_memory`, `step`, and store the batch."""

    def __init__(
        self, rules: Rules, vehicles: VehicleCache, inbox: Inbox, source: Source | None = None
    ) -> None:
        settings = rules.engine
        self.inbox = inbox
        self.vehicles = vehicles
        self._batch_events = settings.batch_events
        self._cuts = rules.vehicles.cut is not None
        self._source = source
        self._formats = source.formats if source else None
        self._reader = RecordReader(rules.events, self._formats)
        self._sequencer = Sequencer(inbox, vehicles, settings)
        self.held = self._sequencer.held
        self._budget = MemoryBudget(vehicles, self.held)
        self.erasures = Erasures(vehicles, self.held)
        self._privacy = Privacy(rules, vehicles, self.held, self.erasures)
        self._publisher = Publisher(settings.learn_before_us or 0, source, self._privacy.may_quote)
        self._fleet = Fleet(
            rules, vehicles, inbox, source, self.erasures, self._publisher, self._budget
        )
        self.seeds = SeedQueue(vehicles, self.erasures, source.keying if source else None)
        self._sweep = IdleSweep(vehicles, inbox, settings.expire_idle_days)
        # A file is as old as it is, and a run on it keeps no state.
        keep_days = None if rules.input_is_finite else settings.keep_days
        self._old_trips = OldTripSweep(vehicles, self.erasures, keep_days)
        self._unreadable_held: list[tuple[Kind, Record, Rejection]] = []
        for kind, record in stored_records(vehicles.store):
            self._restore_held(kind, record)
        self._batch: Batch  # Of the step under way.

    @property
    def is_idle(self) -> bool:
        """Whether nothing more would come of the input that it has taken."""
        return not self.held and not self._fleet.has_timers

    def forget(
        self, erasures: Iterable[tuple[str, Erasure]], read_to: ErasureOffsets | None = None
    ) -> None:
        """Erase these trips, and drop their events from now on. The store then notes `read_to`."""
        self.erasures.add(erasures, read_to)

    def has_work(self, now_s: float) -> bool:
        if self.erasures.are_due or self.seeds or self._old_trips.is_due(now_s):
            return True
        return self._encoders() is not None and bool(
            self._sequencer.has_work(now_s)
            or self._unreadable_held
            or self._sweep.is_due(now_s)
            or ((lane := self.inbox.next_lane(self.held.by_offset)) and self._reader.can_take(lane))
            or ((lane := self.inbox.plans) and lane.records and self._reader.can_take(lane))
            or self._fleet.has_work(now_s)
        )

    def allow_memory(self, total_bytes: int) -> None:
        """Call before each step, once the store holds all that the last one wrote."""
        self._budget.divide(total_bytes)

    def upcoming_vehicles(self) -> list[str]:
        """Whose models to prefetch for the next step, in order. A wrong guess only costs time."""
        due = self._sequencer.likely_to_need_model(_RUN_EVENTS)
        lanes = zip_longest(*(self.inbox.by_kind[kind].records for kind in TRIP_KINDS))
        keys = (record.key for records in lanes for record in records if record)
        untaken = (
            key.decode(errors="replace")
            for key in keys
            if key and len(key) <= _MAX_PREFETCH_KEY_BYTES
        )
        distinct = dict.fromkeys(islice(chain(due, untaken), _RUN_EVENTS))
        return self.vehicles.worth_prefetching(distinct)

    @corruption_as_store_error()
    def step(self, now_s: float, handle: Handler | None = None) -> Batch:
        """Do a bounded amount of work. `handle` is given each event when its turn has come."""
        batch = self._batch = Batch()
        if self.erasures.are_due:
            self.erasures.erase_some(batch)
        elif self._old_trips.take_turn(now_s):
            self._old_trips.erase_some(batch)
        elif self._sweep.is_due(now_s):
            self._sweep.erase_some(batch, now_s, spared=self.held.queues)
        elif self.seeds.take_turn():
            self.seeds.teach_some(batch, now_s)
        elif encoders := self._encoders():
            batch.encoders = encoders
            with self._fleet.batch(batch, handle or handler_for(self.vehicles), now_s):
                self._process(now_s)
                self._fleet.on_timer()
            self._privacy.hide_held(batch)
        self._fleet.snapshot(batch, now_s)
        self.held.flush(batch.writes)
        return batch

    def _encoders(self) -> tuple[Encoder, ...] | None:
        """None until the registry has the outputs' schemas."""
        return self._formats.encoders_at_hand() if self._formats else JSON_ENCODERS

    def _process(self, now_s: float) -> None:
        while self._unreadable_held:
            kind, record, rejection = self._unreadable_held.pop()
            self._publisher.refuse(self._batch, rejection, kind, record, record.received_us)
            self._batch.writes[held_key(kind, record.offset)] = None
        self._take_plans()
        # In `cut` mode one topic drives everything, so there is nothing to merge or to hold.
        left, take = self._batch_events, self._cut_some if self._cuts else self._hold_some
        at_once = left if self._cuts else _RUN_EVENTS
        if not self._cuts and self._budget.should_buffer_backlog():
            left -= take(left)
        self._apply_released()
        while self._fleet.has_room() and (taken := take(min(left, at_once))):
            left -= taken
            self._apply_released()
        self._sequencer.advance_watermarks(now_s)
        self._apply_released()

    def _take_plans(self) -> None:
        """A plan waits with its vehicle until its time, so it needs no place in a queue."""
        lane = self.inbox.plans
        while (
            lane
            and lane.records
            and self._fleet.has_room()
            and (taken := self._reader.take_plan(lane))
        ):
            plan, record = taken
            self._batch.tally[TAKEN[Kind.PLAN]] += 1
            self._fleet.room -= 1
            if isinstance(plan, Rejection):
                self._refuse(plan, Kind.PLAN, record)
            elif self._source and (
                astray := self._source.keying.check_plan(plan.vehicle_id.encode())
            ):
                self._refuse(astray, Kind.PLAN, record)
            else:
                self._fleet.on_plan(plan, record)

    def _hold_some(self, most: int) -> int:
        room = most
        for taken in range(most):
            if self._batch.is_full or (lane := self.inbox.next_lane(self.held.by_offset)) is None:
                return taken
            if (events := self._reader.take_events(lane)) is None:
                return taken  # Its schema is still being fetched.
            self._batch.tally[TAKEN[lane.kind]] += 1
            for event, record in events:
                self._take(lane.kind, event, record)
            if (room := room - len(events)) <= 0:
                return most  # Lists of fixes have filled the batch.
        return most

    def _take(self, kind: Kind, event: TripEvent | Fix | Rejection, record: Record) -> None:
        if isinstance(event, Rejection):
            self._refuse(event, kind, record)
        elif (screened := self._privacy.fit_to_hold(event, record)) is None:
            self._batch.tally["erased_events"] += 1
        else:
            if self._source and kind is Kind.START:
                self._source.keying.see_start(cast(bytes, record.key))
            self._sequencer.add(*screened)

    def _refuse(self, rejection: Rejection, kind: Kind, record: Record) -> None:
        if self._privacy.came_before_erasure(record):
            self._batch.tally["erased_events"] += 1
        else:
            self._publisher.refuse(self._batch, rejection, kind, record, record.received_us)

    def _cut_some(self, most: int) -> int:
        lane = self.inbox.by_kind[Kind.POSITION]
        most = self.inbox.takeable(lane, most)
        count, refused, runs = take_runs(self._reader, lane, most, self._budget.loads_at_once())
        self._batch.tally[TAKEN[Kind.POSITION]] += count
        for rejection, record in refused:
            self._refuse(rejection, Kind.POSITION, record)
        self._fleet.on_fixes(runs)
        return count

    def _restore_held(self, kind: Kind, record: Record) -> None:
        event = self._reader.read(kind, record)
        if isinstance(event, Rejection):  # A limit was lowered while it waited.
            self._unreadable_held.append((kind, record, event))
        else:
            self._sequencer.add(event, record, is_stored=True)

    def _apply_released(self) -> None:
        fleet, gathered = self._fleet, GatheredFixes()
        for wave in self._sequencer.release(lambda: fleet.room_left() - gathered.count):
            others = []
            for event, record in wave:
                if type(event) is Fix and not self._cuts and fleet.can_wait(event):
                    event.trip_id = None  # It belongs to the open trip, whatever it says.
                    gathered.add(event, record)
                    continue
                if gathered.count and (earlier := gathered.take(event.vehicle_id)):
                    fleet.on_fixes(earlier)
                others.append((event, record))
            fleet.on_events(others)
            if gathered.vehicle_count >= self._budget.loads_at_once():
                fleet.on_fixes(gathered.take_all())
        if gathered.count:
            fleet.on_fixes(gathered.take_all())
