"""A partition's vehicles, and all that happens to them: events, fixes, timers and snapshots."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import cast

from ...schemas.dead_letters import Rejection
from ...schemas.events import Fix, FixRun, Input, Kind, Plan, Silence, TripEvent
from ...schemas.fix_rows import fixes_in
from ...schemas.times import DAY_S, SECOND_US
from ..state.cache import VehicleCache
from ..state.keys import timer_key
from ..state.live_table import Advanced
from ..state.vehicle import Outcome
from .applying import GuardedHandler, Handler, with_starts_foreseen
from .batch import Batch
from .budget import MemoryBudget
from .clocks import Clocks
from .forgetting import Erasures
from .inbox import Inbox, Record
from .publishing import Publisher, Source
from .rules import Rules
from .runs import Run
from .signals import SignalWatch
from .silence import FeedPulse
from .timers import Timers


class Fleet:
    """Takes what the engine has decoded and put in order, and adds what comes of it to a batch.

    with fleet.batch(batch, handle, now_s):
        fleet.on_events([(start, record)])
        fleet.on_fixes(runs)
        fleet.on_timer()
    fleet.snapshot(batch, now_s)
    """

    def __init__(
        self,
        rules: Rules,
        vehicles: VehicleCache,
        inbox: Inbox,
        source: Source | None,
        erasures: Erasures,
        publisher: Publisher,
        budget: MemoryBudget,
    ) -> None:
        self._vehicles, self._erasures = vehicles, erasures
        self._publisher, self._budget = publisher, budget
        self._keying = source.keying if source else None
        self._batch_events = rules.engine.batch_events
        self._cutter = rules.vehicles.cut.cutter if rules.vehicles.cut else None
        # A whole file has no clock, and its run must end with every vehicle stored.
        self._is_live = not rules.input_is_finite
        self._clocks = Clocks(vehicles) if self._is_live else None
        pulse, model = source.pulse if source else FeedPulse(), rules.vehicles.fleet
        self._timers = Timers(rules, vehicles, inbox, pulse)
        watches = self._is_live and rules.tells_stops and model.follows_trips
        self._signals = SignalWatch(model, vehicles, inbox, pulse) if watches else None
        self._foreseeing = model.spec.learner.foreseeing
        # These last for one batch. It has `room` for so many more events.
        self.room = self._now_us = 0
        self._now_s = 0.0
        self._batch: Batch
        self._handle: GuardedHandler

    @property
    def has_timers(self) -> bool:
        return bool(self._timers)

    def has_work(self, now_s: float) -> bool:
        """Whether anything falls due with no record to cause it."""
        has_signals = self._signals is not None and self._signals.has_work(now_s)
        return has_signals or self._timers.has_work(now_s) or self._vehicles.journal.has_work(now_s)

    def has_room(self) -> bool:
        return self.room > 0 and not self._batch.is_full and self._budget.can_load_vehicle()

    def room_left(self) -> int:
        return self.room if self.has_room() else 0

    @contextmanager
    def batch(self, batch: Batch, handle: Handler, now_s: float) -> Iterator[None]:
        self._batch, self._handle = batch, GuardedHandler(handle, self._vehicles, batch.tally)
        self.room, self._now_s, self._now_us = self._batch_events, now_s, int(now_s * SECOND_US)
        self._timers.begin_batch(now_s)
        # All partitions share one cutter, but they step one at a time.
        before = self._cutter.left_out if self._cutter else {}
        yield
        for cause, count in (self._cutter.left_out if self._cutter else {}).items():
            batch.tally[f"{cause}_fixes"] += count - before[cause]

    def on_plan(self, plan: Plan, record: Record) -> None:
        if record.received_us < self._erasures.latest_us(plan.vehicle_id):
            self._batch.tally["erased_events"] += 1
        else:
            self._report(self._handle(plan), plan, record, plan.time_us)

    def on_events(self, events: list[tuple[TripEvent | Fix, Record]]) -> None:
        """At most one of each vehicle.

        Each stage is done for all before the next, so that the processor has its code cached.
        """
        self.room -= len(events)
        admitted = [each for each in events if self._admits(*each)]
        admitted.sort(key=lambda each: each[0].kind, reverse=True)  # Starts last.
        in_turn = with_starts_foreseen([e for e, _ in admitted], self._vehicles, self._foreseeing)
        results = list(map(self._handle, in_turn))
        for (event, record), result in zip(admitted, results, strict=True):
            self._report(result, event, record, event.time_us)
            if self._cutter or self._vehicles[event.vehicle_id].metadata.has_waiting_seeds:
                self._timers.note_heard(event.vehicle_id, is_replayed=record.line > 0)
            if self._signals and event.kind is Kind.POSITION:
                self._signals.note_heard(event.vehicle_id, self._now_s)

    def can_wait(self, fix: Fix) -> bool:
        """In `follow` mode, whether it changes nothing that decides its vehicle's next event."""
        vehicle = self._vehicles.glance_at(fix.vehicle_id)
        return not (fix.private or vehicle.may_hide or vehicle.metadata.has_waiting_seeds)

    def on_fixes(self, runs: list[Run]) -> None:
        """The live table is offered each vehicle's first run, and takes most."""
        sound, later, previous = dict[str, list[Record]](), list[Run](), None
        offered, unfit = list[FixRun](), list[FixRun]()
        for run, records in runs:
            is_first, previous = run.vehicle_id != previous, run.vehicle_id
            if self._is_live and is_first and type(run) is FixRun and self._is_sound(run, records):
                sound[run.vehicle_id] = records
                (offered if self._vehicles.reserve_row(run) else unfit).append(run)
            else:
                later.append((run, records))
        taken: Iterable[Advanced] = ()
        if offered:
            refused, taken = self._vehicles.table.advance(offered, self._batch.tally)
            unfit += refused
        for run in unfit:  # While a second core scores the others.
            self._apply_run(run, sound[run.vehicle_id], is_sound=True)
        for advanced in taken:
            self._note_advanced(advanced, sound[advanced.run.vehicle_id])
        for run, records in later:
            is_sound = isinstance(run, FixRun) and self._is_sound(run, records)
            self._apply_run(run, records, is_sound=is_sound)

    def on_timer(self) -> None:
        """Call once the batch's records are applied."""
        self._timers.wind_up(self._now_s)
        for event in self._timers.due(self._now_s, self._batch.tally):
            # A review may be what a vehicle's records wait for, so they cannot crowd it out.
            if self._batch.is_full or (isinstance(event, Silence) and not self.has_room()):
                break
            self.room -= 1
            self._report(self._handle(event), event, self._no_record(event), self._now_us)
        for told in self._signals.lost(self._now_s) if self._signals else ():
            self.room -= 1
            if told:
                self._publish([told], told[0], self._no_record(told[0]))
            if not self.has_room():
                break
        for vehicle_id in self._vehicles.journal.due_for_snapshots(self._now_s):
            self._vehicles.snapshot(vehicle_id)

    def snapshot(self, batch: Batch, now_s: float) -> None:
        """End any batch with this. It writes the vehicles that changed, the journal and timers."""
        self._vehicles.flush(batch.writes, int(now_s // DAY_S), self._erasures.latest)
        for vehicle_id in batch.erased:
            if timer_key(vehicle_id) in batch.writes:
                self._timers.stop(vehicle_id)
        self._timers.flush(batch.writes)

    def _is_sound(self, run: FixRun, records: list[Record]) -> bool:
        """False if the fixes must each be judged, since some are misrouted, erased or misdated."""
        keying = None if self._cutter else self._keying
        if keying and keying.check_followed_fix(cast(bytes, records[0].key)):
            return False
        erasure_us = self._erasures.latest_us(run.vehicle_id)
        if erasure_us and any(record.received_us < erasure_us for record in records):
            return False
        clocks = self._clocks
        return clocks is None or clocks.believes(run, records, self._now_us, self._batch.tally)

    def _admits(self, event: TripEvent | Fix, record: Record) -> bool:
        # Whatever its date, since a vehicle's own clock may run ahead.
        event.private |= record.received_us < self._erasures.latest_us(event.vehicle_id)
        if rejection := self._misrouted(event, record):
            self._publisher.refuse(self._batch, rejection, event.kind, record, event.time_us)
            return False
        return self._is_believed(event, record)

    def _is_believed(self, event: TripEvent | Fix, record: Record) -> bool:
        # A private event has more to say than its time, and a replayed one is as old as its file.
        if self._clocks is None or event.private or record.line:
            return True
        verdict = self._clocks.judge(event, record, self._now_us, self._batch.tally)
        if isinstance(verdict, Rejection):
            self._publisher.refuse(self._batch, verdict, event.kind, record, record.received_us)
        return verdict is True

    def _misrouted(self, event: TripEvent | Fix, record: Record) -> Rejection | None:
        if self._keying is None or event.kind is Kind.START:
            return None
        if isinstance(event, Fix):
            return self._keying.check_followed_fix(cast(bytes, record.key))
        if self._vehicles.model_of(event.vehicle_id).has_start_for(event):
            return None
        return self._keying.check_lone_end(cast(bytes, record.key))

    def _apply_run(self, run: FixRun | Fix, records: list[Record], *, is_sound: bool) -> None:
        """If the model fails on a run, each fix goes by itself, so that only one is refused."""
        if self._keying and self._cutter:
            self._keying.see_start(cast(bytes, records[0].key))
        if is_sound and not isinstance(outcomes := self._handle(run), Rejection):
            if self._cutter:
                self._timers.note_heard(run.vehicle_id, is_replayed=records[-1].line > 0)
            self._note_applied(run, records, outcomes)
            return
        fixes = fixes_in(run) if isinstance(run, FixRun) else [run]
        for fix, record in zip(fixes, records, strict=True):
            self.on_events([(fix, record)])

    def _note_advanced(self, advanced: Advanced, records: list[Record]) -> None:
        if advanced.outcomes is None:
            self._vehicles.drop(advanced.run.vehicle_id)
            self._apply_run(advanced.run, records, is_sound=True)
            return
        self._vehicles.note_advanced(advanced)
        self._timers.note_ordinary(advanced, self._now_s, records[-1].line > 0)
        self._note_applied(advanced.run, records, advanced.outcomes)

    def _note_applied(self, run: FixRun | Fix, records: list[Record], gave: list[Outcome]) -> None:
        self.room -= len(records)
        if self._signals:
            self._signals.note_heard(run.vehicle_id, self._now_s)
        if gave:
            self._publish(gave, run, records[-1])

    def _report(
        self, result: list[Outcome] | Rejection, event: Input, record: Record, time_us: int
    ) -> None:
        if isinstance(result, Rejection):
            self._publisher.refuse(self._batch, result, event.kind, record, time_us)
        elif result:
            self._publish(result, event, record)

    def _publish(self, outcomes: list[Outcome], cause: Input, record: Record) -> None:
        error_min = self._vehicles.glance_at(cause.vehicle_id).metadata.clock_error_min
        for outcome in outcomes:
            self._publisher.publish(self._batch, outcome, cause.kind, record, error_min)

    def _no_record(self, event: Input) -> Record:
        return Record(-1, event.vehicle_id.encode(), None, self._now_us)
