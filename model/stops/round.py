"""A vehicle's plans, how far it has got through them, and what it has learned from them."""

import math
import struct
from dataclasses import dataclass, field
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple, Self

import numpy as np
import orjson

from ...jit.rows import Floats, Rows
from ...schemas.events import Plan, PlannedStop
from ...schemas.fix_rows import FixRow
from ...schemas.outputs import Prediction
from ...schemas.plans import LAPSES_AFTER_US
from ...schemas.times import HOUR_US, SECOND_US
from ..en_route.parts import Read, StoredInParts, unseal
from ..geo import EARTH_RADIUS_M, Point, distance_m, to_point, to_points
from .adherence import Adherence, NextStop, PlanSituation, Promise
from .legs import Pace

# Plans that are dated ahead of the vehicle's events, as all are while a backlog is read.
MAX_WAITING_PLANS, MAX_WAITING_BYTES = 2000, 8 * 2**20
# After this long with no planned stop, a plan that follows a finished one is a new day's round.
_NEW_ROUND_AFTER_US = 8 * HOUR_US
# An unplanned stop this soon after a planned one is a break in the round.
_MID_ROUND_US = 2 * HOUR_US
_MOST_DONE = 2000
_PROGRESS, _TIMES, _EXPECTED = b"n", b"nt", b"nx"
# A short stop ends a trip at any of this many next stops.
_EXPECTED_STOPS = 10
# Times near a stop are noted in steps of this length, and kept for as long as fixes may come late.
_EXPECTED_FOR_US, _MOST_EXPECTED = 10 * 60 * SECOND_US, 400


class StoredPlan:
    """One plan. It is kept as JSON, and read only once it is in force."""

    def __init__(self, time_us: int, packed: bytes) -> None:
        self.time_us, self.packed = time_us, packed

    @cached_property
    def all(self) -> list[PlannedStop]:
        return [PlannedStop(*fields) for fields in orjson.loads(self.packed)]

    @cached_property
    def points(self) -> Floats:
        return to_points([stop.lat for stop in self.all], [stop.lon for stop in self.all])

    @cached_property
    def least_cosines(self) -> Floats:
        """A point whose product with a stop's is less is surely outside that stop."""
        angles: Floats = np.array([stop.radius_m + 5 for stop in self.all]) / EARTH_RADIUS_M
        return np.cos(angles)

    @cached_property
    def numbers(self) -> dict[str | None, int]:
        return {stop.stop_id: number for number, stop in enumerate(self.all)}

    def metres_to(self, number: int, point: Point) -> float:
        return distance_m(to_point(self.all[number].lat, self.all[number].lon), point)

    def holds(self, number: int, point: Point) -> bool:
        return self.metres_to(number, point) <= self.all[number].radius_m


class Options(NamedTuple):
    """The numbers of the stops that are left, in the order that the plan suggests."""

    situation: PlanSituation
    numbers: list[int]


class Visit(NamedTuple):
    """An arrival. Its stay is a multiple of `expected_s`, by the `Adherence` ratio so named."""

    time_us: int
    stop_id: str | None = None
    ratio: str | None = None
    expected_s: float = 1.0


class Expected(NamedTuple):
    """A time in which the vehicle was at a planned stop that it had yet to make."""

    from_us: int
    until_us: int
    lat: float
    lon: float
    radius_m: float


@dataclass(slots=True)
class RoundProgress:
    """What changes as a vehicle drives. Stops go by their ids, which outlast a plan."""

    plan_us: int = 0
    # When each stop was reached, the latest last.
    done: dict[str, int] = field(default_factory=dict)
    # The latest stop that was reached, and the first that was passed over on the way to it.
    reached: str | None = None
    passed: str | None = None
    visit: Visit | None = None
    left_us: int = 0
    # In a trip that has not ended: a stop at which the vehicle has stood, since when and until.
    halt: tuple[str, int, int] | None = None
    # For each stop, what was forecast at each departure.
    forecasts: dict[str, list[Promise]] = field(default_factory=dict)
    # The latest prediction as it was published, if a plan had a part in it.
    prediction: Prediction | None = None
    adherence: Adherence = field(default_factory=Adherence)


class Round(StoredInParts):
    """A plan comes into force with the vehicle's first event at or after its time."""

    def __init__(self) -> None:
        super().__init__()
        self.progress = RoundProgress()
        # In order of time. The first is in force, if its time is `progress.plan_us`.
        self._plans: list[StoredPlan] = []
        self._expected: list[Expected] = []
        # Not stored: the vehicle's pace, and the number of trips that it was worked out from.
        self.pace: tuple[int, Pace] | None = None

    @property
    def memory_bytes(self) -> int:
        sizes = [len(plan.packed) for plan in self._plans]
        entries = len(self.progress.done) + len(self._expected)
        return 12_000 + 200 * entries + sum(sizes) + 8 * sum(sizes[:1])

    @property
    def has_plans(self) -> bool:
        return bool(self._plans)

    def add(self, plan: Plan) -> bool:
        """False if it is older than the plan in force, and so changes nothing."""
        if plan.time_us < self.progress.plan_us:
            return False
        plans = [each for each in self._plans if each.time_us != plan.time_us]
        plans.append(StoredPlan(plan.time_us, orjson.dumps(plan.stops, default=tuple)))
        plans.sort(key=lambda each: each.time_us)
        while (
            len(plans) > MAX_WAITING_PLANS
            or sum(len(each.packed) for each in plans) > MAX_WAITING_BYTES
        ) and len(plans) > 2:
            stands_us = np.diff([each.time_us for each in plans[1:]])
            del plans[1 + int(stands_us.argmin())]
        self._plans = plans
        self._changed.update((_TIMES, _plan_name(plan.time_us)))
        return True

    def plan_at(self, time_us: int) -> StoredPlan | None:
        """The plan that an event at this time would find in force. Nothing changes."""
        begun = list(takewhile(lambda plan: plan.time_us <= time_us, self._plans))
        return begun[-1] if begun and time_us - begun[-1].time_us <= LAPSES_AFTER_US else None

    def advance(self, time_us: int) -> StoredPlan | None:
        """Bring in the plans up to this time. Gives the one in force, if it has stops left."""
        progress = self.progress
        for plan in list(takewhile(lambda plan: plan.time_us <= time_us, self._plans)):
            if plan.time_us != progress.plan_us:
                if self._begins_new_round(plan):
                    progress.done, progress.reached, progress.passed = {}, None, None
                    progress.forecasts = {}
                del self._plans[: self._plans.index(plan)]
                progress.plan_us, known = plan.time_us, progress.forecasts
                progress.forecasts = {name: known[name] for name in known if name in plan.numbers}
                self._changed.update((_TIMES, _PROGRESS))
        in_force = self.plan_at(time_us)
        return in_force if in_force and self.options(in_force).numbers else None

    def at_stops(self, fixes: Rows[FixRow]) -> list[int]:
        """Which of these fixes lie at a stop of any plan that is in force while they come."""
        times_us = fixes["time_us"]
        first_us, last_us = int(times_us.min()), int(times_us.max())
        later = (plan for plan in self._plans if first_us < plan.time_us <= last_us)
        points, is_at = to_points(fixes["lat"], fixes["lon"]), np.zeros(len(fixes), np.bool_)
        for plan in filter(None, (self.plan_at(first_us), *later)):
            is_at |= (points @ plan.points.T >= plan.least_cosines).any(axis=1)
        return list(np.flatnonzero(is_at).tolist())

    def expect(self, time_us: int, at: Point) -> None:
        """Note a fix that is at one of the next stops, so that a short stop there ends the trip.

        The note outlasts the plan, for when the fixes are cut again.
        """
        if (plan := self.plan_at(time_us)) is None:
            return
        known = {each[2:] for each in self.expected_between(time_us, time_us)}
        for number in self.options(plan).numbers[:_EXPECTED_STOPS]:
            if (disc := plan.all[number][1:4]) not in known and plan.holds(number, at):
                self._expected.append(Expected(time_us, time_us + _EXPECTED_FOR_US, *disc))
                del self._expected[:-_MOST_EXPECTED]
                self._changed.add(_EXPECTED)

    def expected_between(self, first_us: int, last_us: int) -> list[Expected]:
        return [it for it in self._expected if it.from_us <= last_us and first_us < it.until_us]

    def drop_lapsed(self, time_us: int) -> None:
        """So that no address is kept for longer than it is of use."""
        if self._plans and time_us - self._plans[0].time_us > LAPSES_AFTER_US:
            del self._plans[0]
            self._changed.add(_TIMES)

    def options(self, plan: StoredPlan) -> Options:
        progress = self.progress
        done = {} if self._begins_new_round(plan) else progress.done
        left = [number for number, stop in enumerate(plan.all) if stop.stop_id not in done]
        reached = plan.numbers.get(progress.reached, -1) if done else -1
        numbers = following(left, reached)
        if done and (passed := plan.numbers.get(progress.passed)) in numbers:
            return Options(PlanSituation.PASSED_ONE, [passed, *(n for n in numbers if n != passed)])
        is_through = bool(numbers) and numbers[0] < reached
        return Options(
            PlanSituation.ONLY_LEFTOVERS if is_through else PlanSituation.IN_TURN, numbers
        )

    def planned_drive_s(self, plan: StoredPlan, number: int) -> float | None:
        """The dispatcher's estimate for the trip under way, if that began where it was meant to."""
        progress, visit = self.progress, self.progress.visit
        if number == 0:
            is_first = visit is None or visit.time_us <= plan.time_us
            is_as_meant = is_first and plan.time_us <= progress.left_us
        else:
            is_as_meant = visit is not None and visit.stop_id == plan.all[number - 1].stop_id
        return plan.all[number].drive_s if is_as_meant else None

    def depart(self, time_us: int) -> None:
        progress, visit = self.progress, self.progress.visit
        if visit and visit.ratio and progress.left_us <= visit.time_us < time_us:
            stayed_s = (time_us - visit.time_us) / SECOND_US
            progress.adherence.ratios[visit.ratio].learn(stayed_s, visit.expected_s)
        progress.left_us, progress.halt = time_us, None
        self.note_change()

    def arrive(self, time_us: int, at: Point, origin: Point | None, is_known_place: bool) -> Visit:
        """Mark the stops that this arrival makes, and learn from it."""
        progress, visit = self.progress, Visit(time_us)
        if plan := self.advance(time_us):
            situation, numbers = self.options(plan)
            made = _stops_made(plan, numbers, at, origin, is_known_place)
            rank = numbers.index(made[0]) if made else None
            choice = NextStop.UNPLANNED if rank is None else NextStop(min(rank, NextStop.ANOTHER))
            progress.adherence.learn_choice(situation, choice)
            if made:
                visit = self._make(plan, made, numbers, time_us)
            elif situation is not PlanSituation.ONLY_LEFTOVERS and self._is_mid_round(time_us):
                visit = Visit(time_us, ratio="break")
        progress.visit, progress.halt = visit, None
        self.note_change()
        return visit

    def pass_halt(self, here: Point) -> None:
        """A stop is made without ending the trip, once the vehicle has stood there and moved on."""
        if self.progress.halt:
            stop_id, since_us, until_us = self.progress.halt
            plan = self.plan_at(until_us)
            number = plan.numbers.get(stop_id) if plan else None
            if plan and number is not None and not plan.holds(number, here):
                stop = plan.all[number]
                self.arrive(since_us, to_point(stop.lat, stop.lon), None, is_known_place=False)
                self.depart(until_us)

    def copy(self) -> "Round":
        return Round.from_bytes(self.to_bytes())

    def note_change(self) -> None:
        """Call after any change to `progress`."""
        self._changed.add(_PROGRESS)

    def forget_trips(self, first_us: int, last_us: float) -> None:
        """Keep nothing of where the vehicle was in this period. Its plans stay."""
        progress = self.progress
        done = progress.done.items()
        progress.done = {name: at for name, at in done if not first_us <= at <= last_us}
        if progress.reached not in progress.done:
            progress.reached = progress.passed = None
        if progress.visit and first_us <= progress.visit.time_us <= last_us:
            progress.visit = None
        if first_us <= progress.left_us <= last_us:
            progress.left_us, progress.halt = 0, None
        self._expected = [
            each for each in self._expected if each.from_us > last_us or each.until_us <= first_us
        ]
        self._changed.add(_EXPECTED)
        # A prediction lists places that earlier trips have taught.
        progress.prediction, progress.forecasts = None, {}
        self.note_change()

    def erase(self, first_us: int, last_us: int) -> None:
        """As `forget_trips`, and drop each plan that was in force at any time in the period."""
        ends_us = [*(plan.time_us for plan in self._plans[1:]), math.inf]
        self._plans = [
            plan
            for plan, end_us in zip(self._plans, ends_us, strict=False)
            if plan.time_us > last_us or min(end_us, plan.time_us + LAPSES_AFTER_US) <= first_us
        ]
        self._changed.add(_TIMES)
        self.forget_trips(first_us, last_us)

    def has_traces_of(self, first_us: int, last_us: int) -> bool:
        """Whether `erase` would drop a plan or a stop."""
        erased = self.copy()
        erased.erase(first_us, last_us)
        ours, theirs = (
            (len(each._plans), each._expected, each.progress.done, each.progress.visit)
            for each in (self, erased)
        )
        return ours != theirs

    def part_names(self) -> list[bytes]:
        plans = (_plan_name(plan.time_us) for plan in self._plans)
        return [_PROGRESS, _TIMES, _EXPECTED, *plans]

    @classmethod
    def load(cls, read: Read) -> Self | None:
        """None if the vehicle never had a plan."""
        sealed, times, expected = read([_PROGRESS, _TIMES, _EXPECTED])
        if sealed is None:
            return None
        loaded, stored = cls(), orjson.loads(unseal(sealed))
        stored["visit"] = stored["visit"] and Visit(*stored["visit"])
        loaded.progress = RoundProgress(
            **stored | {"adherence": Adherence.from_json(stored["adherence"])}
        )
        times_us = np.frombuffer(unseal(times), "<i8").tolist()
        parts = read(list(map(_plan_name, times_us)))
        loaded._plans = list(map(StoredPlan, times_us, map(unseal, parts)))
        loaded._expected = [Expected(*each) for each in orjson.loads(unseal(expected))]
        loaded._stored = set(loaded.part_names())
        return loaded

    def _pack(self, name: bytes) -> bytes:
        if name == _PROGRESS:
            return orjson.dumps(self.progress, default=tuple)
        if name == _EXPECTED:
            return orjson.dumps(self._expected, default=tuple)
        if name == _TIMES:
            return struct.pack(f"<{len(self._plans)}q", *(plan.time_us for plan in self._plans))
        time_us = int(name[2:])
        return next(plan.packed for plan in self._plans if plan.time_us == time_us)

    def _is_mid_round(self, time_us: int) -> bool:
        return time_us - max(self.progress.done.values(), default=0) < _MID_ROUND_US

    def _begins_new_round(self, plan: StoredPlan) -> bool:
        """Fleets with fixed rounds send the same ids each day, and those must count again."""
        done, before = self.progress.done, self._plans[0]
        if plan.time_us == self.progress.plan_us or not done:
            return False
        if plan.time_us - max(done.values()) < _NEW_ROUND_AFTER_US:
            return False
        if before is plan or plan.time_us - before.time_us > LAPSES_AFTER_US:
            return True
        return 4 * sum(stop.stop_id not in done for stop in before.all) <= len(before.all)

    def _make(self, plan: StoredPlan, made: list[int], numbers: list[int], time_us: int) -> Visit:
        progress, adherence, first = self.progress, self.progress.adherence, plan.all[made[0]]
        if (drive_s := self.planned_drive_s(plan, made[0])) and progress.left_us:
            adherence.ratios["drive"].learn((time_us - progress.left_us) / SECOND_US, drive_s)
        if forecasts := progress.forecasts.get(first.stop_id):
            adherence.learn_errors(forecasts, time_us / SECOND_US)
        before = plan.numbers.get(progress.reached, -1)
        passed = [number for number in numbers if before < number < made[0]]
        progress.passed = plan.all[min(passed)].stop_id if passed else None
        progress.reached = plan.all[made[-1]].stop_id
        for number in made:
            progress.done[plan.all[number].stop_id] = time_us
            progress.forecasts.pop(plan.all[number].stop_id, None)
        progress.done = dict(list(progress.done.items())[-_MOST_DONE:])
        if service_s := sum(plan.all[number].service_s or 0 for number in made):
            return Visit(time_us, first.stop_id, "service", service_s)
        # The last stop is often the depot, where the stay is the vehicle's own affair.
        return Visit(time_us, first.stop_id, "stop" if made[-1] < len(plan.all) - 1 else None)


def following(numbers: list[int], after: int) -> list[int]:
    """In the plan's order from that stop on, and then those that were passed over."""
    return sorted(numbers, key=lambda number: (number <= after, number))


def with_neighbours(plan: StoredPlan, numbers: list[int], first: int, at: Point) -> list[int]:
    """A stop, and those straight after it that a vehicle parked at this point makes as well."""
    later = (number for number in sorted(numbers) if number > first)
    return [first, *takewhile(lambda number: plan.holds(number, at), later)]


def _stops_made(
    plan: StoredPlan, numbers: list[int], at: Point, origin: Point | None, is_known_place: bool
) -> list[int]:
    for rank, number in enumerate(numbers):
        if not plan.holds(number, at):
            continue
        # A round often ends at the depot, which is not made by setting out from it.
        is_depot = is_known_place and number == len(plan.all) - 1 and len(numbers) > number > 1
        if rank == 0 or not (is_depot or (origin and plan.holds(number, origin))):
            return with_neighbours(plan, numbers, number, at)
    return []


def _plan_name(time_us: int) -> bytes:
    return b"np%d" % time_us
