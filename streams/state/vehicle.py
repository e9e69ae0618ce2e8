"""All that a partition keeps of one vehicle: the value of the `vehicles` table."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import cast
from weakref import proxy

from ...jit.rows import Rows
from ...model.geo import to_point
from ...model.stops.round import Round
from ...model.tracking import FleetModel
from ...schemas.dead_letters import Rejection
from ...schemas.erasures import NO_ERASURE, Erasure
from ...schemas.events import Fix, FixRun, Input, Kind, Plan, Review, Silence, TripEvent
from ...schemas.fix_rows import FixRow, fixes_in, rows_in, run_of
from ...schemas.outputs import Prediction, Regret
from ...schemas.plans import LAPSES_AFTER_US
from ...schemas.stops import StopEvent
from ...schemas.times import SECOND_US
from ...schemas.updates import Update
from ...trips.cutting.live import CutState, Piece
from .baggage import BaggageHistory
from .cutting import CutRules, Cutting
from .expected import Expectations, part_of
from .findings import Correction, Finding, Refusal
from .fix_log import FOR_EVER, times_in
from .hiding import Screened, trips_ended_before
from .history import History
from .journal import Unstored
from .keys import baggage_key
from .metadata import Metadata
from .recutting import CutTrip
from .retelling import Retelling
from .store import Store, Writes

_OBJECT_BYTES = 900

# A start gives a prediction, an end regret and a fix an update, unless it is refused. Any of them
# may give stop events too.
Outcome = tuple[TripEvent | Fix, Prediction | Regret | Update | StopEvent | Rejection]


@dataclass(frozen=True)
class VehicleRules:
    """What decides how every vehicle responds. Only `--positions cut` has `cut`."""

    fleet: FleetModel
    cut: CutRules | None


_rules_of = lru_cache(maxsize=4)(CutRules)


class VehicleState(History):
    """A vehicle's history, and in `cut` mode the cutting that makes its starts and ends."""

    __slots__ = (
        *("__weakref__", "_baggage", "_cut_rules", "_cutting", "_hidden_spans"),
        "_is_cut_changed",
    )

    def __init__(
        self,
        vehicle_id: str,
        metadata: Metadata,
        rules: VehicleRules,
        store: Store,
        erasure: Erasure = NO_ERASURE,
    ) -> None:
        super().__init__(vehicle_id, metadata, rules.fleet, store, erasure)
        self._cut_rules = rules.cut
        self._cutting: Cutting | None = None
        self._is_cut_changed = False
        self._baggage: BaggageHistory | None = None
        # Of trips that were cut before they turned out to be hidden, so that the log has them.
        self._hidden_spans: tuple[tuple[int, int], ...] = ()

    @property
    def cutting(self) -> Cutting | None:
        """None outside `cut` mode."""
        return (self._cutting or self._load_cutting(self._cut_rules)) if self._cut_rules else None

    @property
    def can_take_ordinary_fixes(self) -> bool:
        """Whether a new fix would only go on to its cutter and its path, and may give an update."""
        trip, round_, cutting = self.tracked.trip, self._round(), self._cutting
        if self.metadata.has_waiting_seeds or (round_ and round_.has_plans):
            return False
        if self._cut_rules is None:
            return trip is not None and trip.plane is not None
        if cutting is None or (round_ and round_.expected_between(cutting.newest_us, FOR_EVER)):
            return False
        return (trip is None or trip.plane is not None) and cutting.is_in_step

    def expectations(self) -> Expectations:
        # With a cycle, an evicted vehicle would keep its memory until a full collection.
        en_route, vehicle = self._fleet.en_route, proxy(self)
        if not self._fleet.stops.follows_plans:
            return Expectations(lambda: en_route.zones, lambda: None)
        return Expectations(lambda: en_route.zones, lambda: vehicle.tracked.round)

    @property
    def needs_review(self) -> bool:
        cutting = self.cutting
        return self.metadata.has_waiting_seeds or (cutting is not None and cutting.needs_review)

    @property
    def memory_bytes(self) -> int:
        own_bytes = _OBJECT_BYTES + (self._baggage.memory_bytes if self._baggage else 0)
        cutting_bytes = self._cutting.memory_bytes if self._cutting else 0
        return own_bytes + self.tracked.memory_bytes + cutting_bytes

    def apply(self, event: Input, tally: Counter[str]) -> list[Outcome]:
        """What the event gives, in order. `tally` counts why one gives nothing."""
        if isinstance(event, TripEvent):
            return self._apply_findings([event], tally)
        if isinstance(event, Plan):
            self._add_plan(event, tally)
            return []
        outcomes: list[Outcome] = []
        if cutting := self.cutting:
            outcomes = self._cut_public(cutting, event, tally)
            if self._hidden_spans:
                self._erase_hidden_fixes(cutting)
        elif isinstance(event, Fix | FixRun):
            outcomes = self._follow_public(event, tally)
        if self.metadata.has_waiting_seeds and isinstance(event, Review):
            self._restore_seeded(tally)
        return outcomes

    def is_plain(self, run: FixRun) -> bool:
        """Whether its fixes are public, and carry just what the ones before them did."""
        if self._cut_rules is None:  # An update then carries what its own fix does.
            return not self.may_hide
        if self.may_hide and self.hiding.may_hide(run):
            return False
        if self._baggage is None:
            return run.baggage is None
        return all(self._baggage.at(time_us) == run.baggage for time_us in times_in(run.packed))

    def with_baggage(self, fix: Fix | None, outcomes: list[Outcome]) -> list[Outcome]:
        """Note what `fix` carries, and give each outcome's cause what was carried at its time."""
        if self._baggage and self._cut_rules:
            self._baggage.hand_on(fix, [cause for cause, _ in outcomes])
        return outcomes

    def catch_up(self, unstored: Unstored) -> None:
        """Take the fixes that the journal has of it. Their updates are published already."""
        on_trip: Iterable[Piece] = [rows_in(unstored.run.packed)]
        if unstored.settings:
            rules = _rules_of(unstored.settings, self._fleet.spec.settings.max_age_days)
            cutting = self._cutting or self._load_cutting(self._cut_rules or rules)
            on_trip, self._is_cut_changed = cutting.redo(unstored.run, rules.recutter), True
        for fixes in on_trip:
            if trip := self.tracked.trip:
                self._fleet.en_route.retrace(trip, cast("Rows[FixRow]", fixes))

    def _load_cutting(self, rules: CutRules) -> Cutting:
        vehicle_id = self.tracked.vehicle_id
        (baggage,) = self._store.read([baggage_key(vehicle_id)])
        self._baggage = BaggageHistory.from_bytes(baggage) if baggage else None
        self._cutting = Cutting(vehicle_id, rules, self._store, self.expectations())
        return self._cutting

    def _round(self) -> Round | None:
        return self.tracked.round if self._fleet.stops.follows_plans else None

    def _add_plan(self, plan: Plan, tally: Counter[str]) -> None:
        last_us = plan.time_us + LAPSES_AFTER_US
        if self.may_hide and self.hiding.gate.erasure.covers(plan.time_us, last_us):
            tally["erased_events"] += 1
            return
        if error_us := self.metadata.clock_error_min * 60 * SECOND_US:
            # All else is dated by the vehicle's own clock, and put right as it is published.
            stops = (
                stop._replace(planned_us=stop.planned_us and stop.planned_us + error_us)
                for stop in plan.stops
            )
            plan = replace(plan, time_us=plan.time_us + error_us, stops=tuple(stops))
        self._has_public_events = True
        self.tracked.add_plan(plan, tally)

    def _flush_parts(self, writes: Writes, today: int) -> None:
        super()._flush_parts(writes, today)
        if self._cutting and self._is_cut_changed:
            self._is_cut_changed = False
            self._cutting.flush(writes)
        if self._baggage and self._baggage.is_changed:
            self._baggage.is_changed = False
            writes[baggage_key(self.tracked.vehicle_id)] = self._baggage.to_bytes()

    def _follow_public(self, event: Fix | FixRun, tally: Counter[str]) -> list[Outcome]:
        if isinstance(event, Fix):
            if not self._is_public(event, tally):
                return []
            event = run_of(event)
        elif self.may_hide:
            return [each for fix in fixes_in(event) for each in self._follow_public(fix, tally)]
        self._has_public_events = True
        outcomes = self._apply_findings([rows_in(event.packed)], tally)
        for cause, _ in outcomes:
            cause.baggage = event.baggage
        return outcomes

    def _cut_public(
        self, cutting: Cutting, event: Fix | FixRun | Silence | Review, tally: Counter[str]
    ) -> list[Outcome]:
        """The fixes of hidden trips never reach the cutter."""
        if isinstance(event, Fix) and (event.private or self.may_hide):
            fixes = [event]
        elif isinstance(event, FixRun) and self.may_hide and self.hiding.may_hide(event):
            fixes = fixes_in(event)
        else:
            return self._cut(cutting, event, tally)
        outcomes: list[Outcome] = []
        for fix in fixes:
            screened = self.hiding.screen(fix, cutting.rules.settings, tally)
            if screened is Screened.PUBLIC:
                outcomes += self._cut(cutting, fix, tally)
            elif screened is Screened.FIRST_HIDDEN:
                outcomes += self._begin_hiding(cutting, fix, tally)
        return outcomes

    def _cut(
        self, cutting: Cutting, event: Fix | FixRun | Silence | Review, tally: Counter[str]
    ) -> list[Outcome]:
        """The cutter makes starts and ends of fixes and silence."""
        self._is_cut_changed = True
        if isinstance(event, FixRun):
            # Few changes are remembered, so each fix hands its own on at once.
            if self._baggage or event.baggage:
                return [each for fix in fixes_in(event) for each in self._cut(cutting, fix, tally)]
            self._has_public_events = True
            return self._push(cutting, event, tally)
        if not isinstance(event, Fix):
            found = [cutting.review(tally)] if isinstance(event, Review) else cutting.fall_silent()
            return self.with_baggage(None, self._apply_findings(found, tally))
        self._has_public_events = True
        if event.baggage and not self._baggage:
            self._baggage = BaggageHistory()
        outcomes = self._push(cutting, run_of(event), tally)
        return self.with_baggage(event, outcomes)

    def _push(self, cutting: Cutting, run: FixRun, tally: Counter[str]) -> list[Outcome]:
        """A fix at a planned stop begins a part, since what is left to do depends on all before."""
        round_ = self._round()
        if round_ is None or not round_.has_plans:
            return self._apply_findings(cutting.push(run, tally), tally)
        fixes, outcomes = rows_in(run.packed), list[Outcome]()
        at_stops = set(round_.at_stops(fixes))
        for first, stop in pairwise(sorted({0, *at_stops, len(fixes)})):
            if first in at_stops:
                fix = fixes[first]
                cast(Round, self._round()).expect(fix.time_us, to_point(fix.lat, fix.lon))
            outcomes += self._apply_findings(cutting.push(part_of(run, first, stop), tally), tally)
        return outcomes

    def _apply_findings(self, findings: Iterable[Finding], tally: Counter[str]) -> list[Outcome]:
        outcomes: list[Outcome] = []
        for finding in findings:
            if isinstance(finding, TripEvent):
                if self._admits(finding, tally):
                    outcomes += self._recorded(finding, self._learn(finding, tally))
                    outcomes += self.tracked.take_told()
            elif isinstance(finding, Correction):
                outcomes += self._correct(finding, tally)
            elif isinstance(finding, Refusal):
                outcomes.append(finding)
            else:
                outcomes += self.tracked.follow_all(finding, tally)
                outcomes += self.tracked.take_told()
        return outcomes

    def _correct(self, correction: Correction, tally: Counter[str]) -> list[Outcome]:
        tally["recut_fixes"] += correction.fixes_cut
        retelling = Retelling(self._fleet.stops, self.tracked)
        if taken := [trip for trip in correction.disproved if trip.was_taken]:
            self._unlearn(taken, tally)
        outcomes: list[Outcome] = []
        for trip in correction.trips:
            if trip.is_late:
                for end, regret in self._apply_late(trip, tally):
                    outcomes.append((end, regret))
                    if self._fleet.watches_stops and not isinstance(regret, Rejection):
                        late = cast(TripEvent, end), cast(Regret, regret)
                        outcomes += retelling.after_late_trip(self.tracked, *late)
                continue
            for cause, result in self._apply_findings(trip.pieces, tally):
                if isinstance(result, dict) and result.get("type") in ("arrived", "departed"):
                    outcomes += retelling.passed_on(cast(TripEvent, cause), cast(StopEvent, result))
                elif correction.is_news((cause, result)):
                    outcomes.append((cause, result))
        if self._fleet.watches_stops:
            outcomes += retelling.closed(self.tracked)
        return outcomes

    def _apply_late(self, trip: CutTrip, tally: Counter[str]) -> list[Outcome]:
        start, end = (piece for piece in trip.pieces if isinstance(piece, TripEvent))
        if self.may_hide and self.hiding.hides(*trip.span):
            self._hidden_spans += (trip.span,)
            return []
        fixes = (piece for piece in trip.pieces if not isinstance(piece, TripEvent))
        return self._recorded(end, self._learn_late(start, fixes, end, tally))

    def _admits(self, event: TripEvent, tally: Counter[str]) -> bool:
        if self._is_public(event, tally):
            return True
        span = self.hiding.gate.span_of(self.tracked, event)
        if self.cutting and span and event.kind is Kind.END:
            self._hidden_spans += ((span.first_us, span.last_us),)
        return False

    def _recorded(
        self, event: TripEvent, result: Prediction | Regret | Rejection | None
    ) -> list[Outcome]:
        if result is None:
            return []
        if self._cutting:
            self._cutting.record(event, result)
        return [(event, result)]

    def _begin_hiding(self, cutting: Cutting, fix: Fix, tally: Counter[str]) -> list[Outcome]:
        outcomes = list[Outcome]()
        if cutting.is_held_up:
            outcomes = self._cut(cutting, Review(fix.vehicle_id), tally)
        drive, under_way, state = self.hiding.drive, self.tracked.trip, cutting.state
        settings = cutting.rules.settings
        reached_us = max(state.heard_us, drive.heard_us if drive else 0)
        is_current = fix.time_us >= (under_way.start_us if under_way else reached_us)
        if is_cut := is_current and state != CutState():
            ended = trips_ended_before(fix, cutting.rules.recutter, state, settings)
            outcomes += self.with_baggage(None, self._apply_findings(cutting.noted(ended), tally))
            self._baggage = self._baggage and BaggageHistory(is_changed=True)
        kept, span = self.hiding.begin(self.tracked, fix, reached_us, settings)
        if is_cut:
            cutting.break_off(span.first_us, fix.time_us)
        if is_cut or kept is not self.tracked or cutting.held_fixes:
            self._hidden_spans += ((span.first_us, span.last_us),)
            self._go_on_without_a_trip(kept)
        return outcomes

    def _erase_hidden_fixes(self, cutting: Cutting) -> None:
        for span in self._hidden_spans:
            cutting.erase(*span)
        self._hidden_spans, self._is_cut_changed = (), True
        self._go_on_without_a_trip(self.tracked)
