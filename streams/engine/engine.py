"""One partition's work with no broker in sight: decode, order, apply, and hand back a batch.

A worker commits each batch to Kafka and RocksDB, and a direct run to files and memory. Both run
this same engine, which is why they cannot disagree.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice, zip_longest
from typing import cast

from ...schemas.dead_letters import Rejection
from ...schemas.erasures import Erasure
from ...schemas.events import TRIP_KINDS, Fix, FixRun, Input, Kind, Silence, TripEvent
from ...schemas.fix_rows import fixes_in
from ...schemas.times import DAY_S, SECOND_US
from ..kafka.receipts import ErasureOffsets
from ..registry.formats import JSON_ENCODERS, Encoder
from ..state.cache import VehicleCache
from ..state.keys import held_key, timer_key
from ..state.store import corruption_as_store_error
from ..state.vehicle import Outcome
from .applying import GuardedHandler, Handler, handler_for
from .batch import TAKEN, Batch
from .budget import MemoryBudget
from .clocks import Clocks
from .forgetting import Erasures, IdleSweep, OldTripSweep
from .held import stored_records
from .inbox import Inbox, Record
from .privacy import Privacy
from .publishing import Publisher, Source
from .reading import RecordReader
from .rules import Rules
from .runs import take_runs
from .seeding import SeedQueue
from .sequencer import Sequencer
from .signals import SignalWatch
from .silence import FeedPulse
from .timers import Timers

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
        self._cutter = rules.vehicles.cut.cutter if rules.vehicles.cut else None
        self._source = source
        # A whole file is a backlog, and its run must end with every vehicle stored.
        self._is_live = not rules.input_is_finite
        self._formats = source.formats if source else None
        self._reader = RecordReader(rules.events, self._formats)
        self._sequencer = Sequencer(inbox, vehicles, settings)
        self.held = self._sequencer.held
        self._budget = MemoryBudget(vehicles, self.held)
        self.erasures = Erasures(vehicles, self.held)
        self._privacy = Privacy(rules, vehicles, self.held, self.erasures)
        self._publisher = Publisher(settings.learn_before_us or 0, source, self._privacy.may_quote)
        pulse, fleet = source.pulse if source else FeedPulse(), rules.vehicles.fleet
        self._timers = Timers(rules, vehicles, inbox, pulse)
        watches = rules.tells_stops and fleet.follows_trips and not rules.input_is_finite
        self._signals = SignalWatch(fleet, vehicles, inbox, pulse) if watches else None
        self._clocks = None if rules.input_is_finite else Clocks(vehicles)
        self.seeds = SeedQueue(vehicles, self.erasures, source.keying if source else None)
        self._sweep = IdleSweep(vehicles, inbox, settings.expire_idle_days)
        # A file is as old as it is, and a run on it keeps no state.
        keep_days = None if rules.input_is_finite else settings.keep_days
        self._old_trips = OldTripSweep(vehicles, self.erasures, keep_days)
        self._unreadable_held: list[tuple[Kind, Record, Rejection]] = []
        for kind, record in stored_records(vehicles.store):
            self._restore_held(kind, record)
        # These last for one step.
        self._batch: Batch
        self._handle: GuardedHandler
        self._room = self._now_us = 0

    @property
    def is_idle(self) -> bool:
        """Whether nothing more would come of the input that it has taken."""
        return not self.held and not self._timers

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
            or self._timers.has_work(now_s)
            or self.vehicles.journal.has_work(now_s)
            or (self._signals and self._signals.has_work(now_s))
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
            handle = handle or handler_for(self.vehicles)
            self._handle = GuardedHandler(handle, self.vehicles, batch.tally)
            self._room, self._now_us = self._batch_events, int(now_s * SECOND_US)
            with self._counting_left_out_fixes():
                self._process(now_s)
                self._apply_timers(now_s)
            self._tell_of_lost_signals(now_s)
            self._privacy.hide_held(batch)
            for vehicle_id in self.vehicles.journal.due_for_snapshots(now_s):
                self.vehicles.snapshot(vehicle_id)
        self.vehicles.flush(batch.writes, int(now_s // DAY_S), self.erasures.latest)
        self.held.flush(batch.writes)
        for vehicle_id in batch.erased:
            if timer_key(vehicle_id) in batch.writes:
                self._timers.stop(vehicle_id)
        self._timers.flush(batch.writes)
        return batch

    def _encoders(self) -> tuple[Encoder, ...] | None:
        """None until the registry has the outputs' schemas."""
        return self._formats.encoders_at_hand() if self._formats else JSON_ENCODERS

    @contextmanager
    def _counting_left_out_fixes(self) -> Iterator[None]:
        """All partitions share one cutter, but they step one at a time."""
        before = self._cutter.left_out if self._cutter else {}
        yield
        for cause, count in (self._cutter.left_out if self._cutter else {}).items():
            self._batch.tally[f"{cause}_fixes"] += count - before[cause]

    def _process(self, now_s: float) -> None:
        while self._unreadable_held:
            kind, record, rejection = self._unreadable_held.pop()
            self._publisher.refuse(self._batch, rejection, kind, record, record.received_us)
            self._batch.writes[held_key(kind, record.offset)] = None
        self._take_plans()
        # In `cut` mode one topic drives everything, so there is nothing to merge or to hold.
        left, take = self._batch_events, self._cut_some if self._cutter else self._hold_some
        at_once = left if self._cutter else _RUN_EVENTS
        if not self._cutter and self._budget.should_buffer_backlog():
            left -= take(left)
        self._apply_released()
        while self._has_room() and (taken := take(min(left, at_once))):
            left -= taken
            self._apply_released()
        self._sequencer.advance_watermarks(now_s)
        self._apply_released()

    def _has_room(self) -> bool:
        return self._room > 0 and not self._batch.is_full and self._budget.can_load_vehicle()

    def _take_plans(self) -> None:
        """A plan waits with its vehicle until its time, so it needs no place in a queue."""
        lane = self.inbox.plans
        while (
            lane and lane.records and self._has_room() and (taken := self._reader.take_plan(lane))
        ):
            plan, record = taken
            self._batch.tally[TAKEN[Kind.PLAN]] += 1
            self._room -= 1
            if isinstance(plan, Rejection):
                self._refuse(plan, Kind.PLAN, record)
            elif record.received_us < self.erasures.latest_us(plan.vehicle_id):
                self._batch.tally["erased_events"] += 1
            elif self._source and (
                astray := self._source.keying.check_plan(plan.vehicle_id.encode())
            ):
                self._refuse(astray, Kind.PLAN, record)
            else:
                self._hand_over(plan, record, plan.time_us)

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
        count, refused, runs = take_runs(self._reader, lane, self.inbox.takeable(lane, most))
        self._batch.tally[TAKEN[Kind.POSITION]] += count
        for rejection, record in refused:
            self._refuse(rejection, Kind.POSITION, record)
        for run, records, is_sound in self._beyond_the_ordinary(runs):
            if self._source:
                self._source.keying.see_start(cast(bytes, records[0].key))
            if isinstance(run, Fix):
                self._apply(run, *records)
            elif not ((is_sound or self._is_sound(run, records)) and self._apply_run(run, records)):
                for fix, record in zip(fixes_in(run), records, strict=True):
                    self._apply(fix, record)
        return count

    def _beyond_the_ordinary(
        self, runs: list[tuple[FixRun | Fix, list[Record]]]
    ) -> list[tuple[FixRun | Fix, list[Record], bool]]:
        """Offer each vehicle's first run to the live table. Returns what is left, in order.

        Each comes with whether it is known to be sound.
        """
        offered, others, previous = [], [], None
        for run, records in runs:
            is_first, previous = run.vehicle_id != previous, run.vehicle_id
            if self._is_live and is_first and type(run) is FixRun and self._is_sound(run, records):
                offered.append((run, records))
            else:
                others.append((run, records, False))
        if not offered:
            return others
        taken = self.vehicles.take_ordinary([run for run, _ in offered], self._batch.tally)
        now_s, refused = self._now_us / SECOND_US, []
        for run, records in offered:
            if advanced := taken.get(run.vehicle_id):
                is_replayed = records[-1].line > 0
                self._timers.note_ordinary(run.vehicle_id, advanced, now_s, is_replayed=is_replayed)
                self._note_applied(run, records, advanced.outcomes)
            else:
                refused.append((run, records, True))
        return [*refused, *others]

    def _is_sound(self, run: FixRun, records: list[Record]) -> bool:
        """False if the fixes must go one by one, since some are erased or misdated."""
        erasure_us = self.erasures.latest_us(run.vehicle_id)
        if erasure_us and any(record.received_us < erasure_us for record in records):
            return False
        clocks = self._clocks
        return clocks is None or clocks.believes(run, records, self._now_us, self._batch.tally)

    def _apply_run(self, run: FixRun, records: list[Record]) -> bool:
        """False if the model fails on one of its fixes."""
        outcomes = self._handle(run)
        if isinstance(outcomes, Rejection):
            return False
        self._timers.note_heard(run.vehicle_id, is_replayed=records[-1].line > 0)
        self._note_applied(run, records, outcomes)
        return True

    def _note_applied(self, run: FixRun, records: list[Record], outcomes: list[Outcome]) -> None:
        self._room -= len(records)
        if self._signals:
            self._signals.note_heard(run.vehicle_id, self._now_us / SECOND_US)
        if outcomes:
            self._publish(outcomes, run, records[-1])

    def _restore_held(self, kind: Kind, record: Record) -> None:
        event = self._reader.read(kind, record)
        if isinstance(event, Rejection):  # A limit was lowered while it waited.
            self._unreadable_held.append((kind, record, event))
        else:
            self._sequencer.add(event, record, is_stored=True)

    def _apply_released(self) -> None:
        for event, record in self._sequencer.release(max(0, self._room), self._has_room):
            self._apply(event, record)

    def _apply(self, event: TripEvent | Fix, record: Record) -> None:
        self._room -= 1
        # Whatever its date, since a vehicle's own clock may run ahead.
        event.private |= record.received_us < self.erasures.latest_us(event.vehicle_id)
        if rejection := self._misrouted(event, record):
            self._publisher.refuse(self._batch, rejection, event.kind, record, event.time_us)
        elif self._is_believed(event, record):
            self._hand_over(event, record, event.time_us)
            if self._cutter or self.vehicles[event.vehicle_id].metadata.has_waiting_seeds:
                self._timers.note_heard(event.vehicle_id, is_replayed=record.line > 0)
            if self._signals and event.kind is Kind.POSITION:
                self._signals.note_heard(event.vehicle_id, self._now_us / SECOND_US)

    def _is_believed(self, event: TripEvent | Fix, record: Record) -> bool:
        # A private event has more to say than its time, and a replayed one is as old as its file.
        if self._clocks is None or event.private or record.line:
            return True
        verdict = self._clocks.judge(event, record, self._now_us, self._batch.tally)
        if isinstance(verdict, Rejection):
            self._publisher.refuse(self._batch, verdict, event.kind, record, record.received_us)
        return verdict is True

    def _apply_timers(self, now_s: float) -> None:
        self._timers.wind_up(now_s)
        for event in self._timers.due(now_s, self._batch.tally):
            # A review may be what a vehicle's records wait for, so they cannot crowd it out.
            if self._batch.is_full or (isinstance(event, Silence) and not self._has_room()):
                return
            self._room -= 1
            no_record = Record(-1, event.vehicle_id.encode(), None, self._now_us)
            self._hand_over(event, no_record, self._now_us)

    def _tell_of_lost_signals(self, now_s: float) -> None:
        for told in self._signals.lost(now_s) if self._signals else ():
            self._room -= 1
            if told:
                fix, _ = told
                self._publish([told], fix, Record(-1, fix.vehicle_id.encode(), None, self._now_us))
            if not self._has_room():
                return

    def _hand_over(self, event: Input, record: Record, time_us: int) -> None:
        outcomes = self._handle(event)
        if isinstance(outcomes, Rejection):
            self._publisher.refuse(self._batch, outcomes, event.kind, record, time_us)
        elif outcomes:
            self._publish(outcomes, event, record)

    def _publish(self, outcomes: list[Outcome], cause: Input, record: Record) -> None:
        error_min = self.vehicles.metadata_of(cause.vehicle_id).clock_error_min
        for outcome in outcomes:
            self._publisher.publish(self._batch, outcome, cause.kind, record, error_min)

    def _misrouted(self, event: TripEvent | Fix, record: Record) -> Rejection | None:
        if self._source is None or event.kind is Kind.START:
            return None
        if isinstance(event, Fix):
            return self._source.keying.check_followed_fix(cast(bytes, record.key))
        if self.vehicles.model_of(event.vehicle_id).has_start_for(event):
            return None
        return self._source.keying.check_lone_end(cast(bytes, record.key))
