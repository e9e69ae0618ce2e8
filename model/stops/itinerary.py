"""Which planned stop comes next, and when the vehicle will reach it and those after it."""

import math
from datetime import UTC
from typing import NamedTuple, cast

import numpy as np

from ...schemas.events import PlannedStop
from ...schemas.outputs import Destination, PlannedArrival, Prediction
from ...schemas.stops import Stay
from ...schemas.times import SECOND_US, format_time, parse_time
from ...schemas.updates import DestinationAhead, Update
from ..en_route.blending import blend, listed_at
from ..en_route.model import EnRouteModel
from ..en_route.open_trip import OpenTrip
from ..en_route.routes import Routes
from ..en_route.standing import TELLING_HALT_S
from ..en_route.steadying import steadied_left_s
from ..en_route.targets import judge_targets
from ..geo import Point, to_point
from .adherence import NORMAL, Z_90, Duration, NextStop, PlanSituation
from .legs import DETOUR, Pace
from .round import Options, Round, StoredPlan, following

MAX_PLANNED = 10
# A vehicle that stands this long at a planned stop has made it.
STOP_S = 60
# Beside the first ten, the nearest of the others may be next.
_NEAREST_TRIED = 3
_MOST_DESTINATIONS, _LEAST_DESTINATION_CHANCE = 3, 0.05
# Chances are averaged over this share of the way so far. The next stop stays while it has this
# much of the leader's chance.
_CHANCE_MEMORY, _KEEP_NEXT = 0.06, 0.85


class Leg(NamedTuple):
    """The way to a stop: three percentiles of the seconds from now, and its length."""

    band: list[float]
    remaining_m: float


class Itinerary:
    """One forecast of a plan's stops, made at `now_us`."""

    def __init__(
        self, round_: Round, plan: StoredPlan, pace: Pace, now_us: int, utc_offset_s: int
    ) -> None:
        self._round, self._plan, self._pace = round_, plan, pace
        self._now_us, self._offset_s = now_us, utc_offset_s
        self._adherence = round_.progress.adherence
        self._options = round_.options(plan)
        self._chances, self._unplanned = _priors(self._options, round_)

    def from_stop(self, at: Point, leaving: Stay, stood_s: float) -> list[PlannedArrival]:
        """For a vehicle that is parked, with the band of its whole stay."""
        first = self._likeliest()
        stay = Duration.between(*(cast(int, each) - stood_s for each in leaving.values()))
        straight_m = self._plan.metres_to(first, at)
        before = self._round.progress.visit
        is_in_turn = first == 0 or (before and before.stop_id == self._plan.all[first - 1].stop_id)
        span = stay.plus(self._drive(self._plan.all[first], straight_m, bool(is_in_turn)))
        # A long stay's band is lopsided, and the drive only widens it a little.
        drive_s, drive_variance = span.mean_s - stay.mean_s, span.variance - stay.variance
        p10_s, p50_s, p90_s = (cast(int, each) - stood_s for each in leaving.values())
        early_s, late_s = (
            math.hypot(half_s, Z_90 * math.sqrt(drive_variance))
            for half_s in (p50_s - p10_s, p90_s - p50_s)
        )
        band = [p50_s + drive_s - early_s, p50_s + drive_s, p50_s + drive_s + late_s]
        return self._listed(first, Leg([max(each, 0) for each in band], DETOUR * straight_m))

    def revise(
        self, forecast: Prediction | Update, trip: OpenTrip, routes: Routes, model: EnRouteModel
    ) -> None:
        """Fill in `planned`, and make destinations of the stops that may well be next."""
        if trip.plane is None:  # Nothing says where a new vehicle is.
            return
        plan, update = self._plan, cast(Update, forecast) if "elapsed_s" in forecast else None
        here = to_point(update["lat"], update["lon"]) if update else trip.plane.up
        tried = self._worth_trying(here)
        prepared = trip.prepared_for(trip.path.first_point, lambda: routes, model.zones)
        targets = judge_targets(trip, prepared, plan.points[tried], model.weights)
        legs, halted, width = dict[int, Leg](), None, self._adherence.width
        width = width if update else max(width, 1.0)  # It is learned mostly from updates.
        for number, (evidence, *band, remaining_m) in zip(tried, targets.tolist(), strict=True):
            self._chances[number] *= math.exp(evidence)
            p10_s, p50_s, p90_s = self._with_planned_drive(number, band, remaining_m, trip, update)
            band = [max(p50_s + width * (each - p50_s), 0.0) for each in (p10_s, p50_s, p90_s)]
            legs[number] = Leg(band, remaining_m)
            if update and halted is None and _stands_at(update, plan, number, here, trip):
                self._chances[number] *= 1 + (update["stopped_s"] / 10) ** 2
                legs[halted := number] = Leg([-update["stopped_s"]] * 3, 0)
        self._normalise()
        first = self._steady(update, trip.latest_update, legs) if update else None
        first = max(tried, key=self._chances.__getitem__) if first is None else first
        if update and halted is not None and update["stopped_s"] >= STOP_S:
            since_us = self._now_us - update["stopped_s"] * SECOND_US
            self._round.progress.halt = plan.all[halted].stop_id, since_us, self._now_us
            self._round.note_change()

        forecast["planned"] = self._listed(first, legs[first], remember=update is None)
        if first != halted:
            trip.note_band(plan.all[first].stop_id, self._since_1970(legs[first].band))
        likely = sorted(tried, key=lambda number: (number != first, -self._chances[number]))
        added = []
        for number in likely[:_MOST_DESTINATIONS]:
            destination = self._destination(number, legs[number], trip, update)
            if destination["probability"] >= _LEAST_DESTINATION_CHANCE:
                added.append(destination)
            elif same := listed_at(forecast, destination):
                same["stop_id"] = same["stop_id"] or destination["stop_id"]
        if added:
            blend(forecast, added, model.zones)

    def _likeliest(self) -> int:
        return max(self._options.numbers, key=self._chances.__getitem__)

    def _worth_trying(self, here: Point) -> list[int]:
        first, others = self._options.numbers[:MAX_PLANNED], self._options.numbers[MAX_PLANNED:]
        nearest = np.argsort(-(self._plan.points[others] @ here), kind="stable")[:_NEAREST_TRIED]
        return first + [others[at] for at in nearest]

    def _normalise(self) -> None:
        total = self._unplanned + sum(self._chances.values())
        self._chances = {number: weight / total for number, weight in self._chances.items()}
        self._unplanned /= total

    def _with_planned_drive(
        self, number: int, band: list[float], left_m: float, trip: OpenTrip, update: Update | None
    ) -> list[float]:
        """Weigh the dispatcher's estimate for what is left against ours, each by its precision."""
        drive_s = self._round.planned_drive_s(self._plan, number)
        if drive_s is None or self._round.progress.left_us != trip.start_us:
            return band
        ratio, travelled_m = self._adherence.ratios["drive"], update["travelled_m"] if update else 0
        share = (left_m + 1) / (left_m + travelled_m + 1)
        # A part of the way is less like the average than all of it is.
        their_variance = ratio.variance * (1 + 1 / ratio.count) / share + 0.2 * (1 - share) + 1e-3
        p10, p50, p90 = (math.log(each + 15) for each in band)
        variance = ((p90 - p10) / (2 * Z_90)) ** 2
        weight = variance / (variance + their_variance)
        middle = p50 + weight * (math.log(share * drive_s * math.exp(ratio.mean) + 15) - p50)
        # Both miss the same traffic, so together they are no surer than the better one.
        narrowing = math.sqrt(min(their_variance / (variance + 1e-9), 1.0))
        return [math.exp(middle + narrowing * (each - p50)) - 15 for each in (p10, p50, p90)]

    def _steady(self, update: Update, last: Update | None, legs: dict[int, Leg]) -> int | None:
        """Smooth the chances and the arrival. Gives the last update's next stop, if that stays."""
        if last is None or not last["planned"] or update["stopped_s"] >= STOP_S:
            return None
        was = {self._plan.numbers.get(each["stop_id"]): each for each in last["planned"]}
        number, entry = next(iter(was.items()))
        if number not in legs:
            return None
        step_m = update["travelled_m"] - last["travelled_m"]
        kept = math.exp(-step_m / (_CHANCE_MEMORY * (update["travelled_m"] + 1)))
        for each, chance in self._chances.items():
            before = was[each]["probability"] if each in was else chance
            self._chances[each] += kept * (before - chance)
        self._unplanned = max(1 - sum(self._chances.values()), 1e-3)
        self._normalise()

        leg, step_s = legs[number], update["elapsed_s"] - last["elapsed_s"]
        was_left_s = (parse_time(entry["arrival_time"], UTC)[0] - self._now_us) / SECOND_US
        if leg.band[1] > 0 and sum(each["probability"] for each in was.values()) >= 0.5:
            left_s = steadied_left_s(was_left_s, leg.band[1], step_s, last["elapsed_s"])
            legs[number] = Leg([each * left_s / leg.band[1] for each in leg.band], leg.remaining_m)
        leader = max(legs, key=self._chances.__getitem__)
        if self._chances[number] < _KEEP_NEXT * self._chances[leader]:
            return None
        self._chances[number] = self._chances[leader] = (
            self._chances[number] + self._chances[leader]
        ) / 2
        return number

    def _listed(self, first: int, leg: Leg, *, remember: bool = False) -> list[PlannedArrival]:
        """`remember` keeps the forecasts, to learn from when the stops are reached."""
        plan, adherence = self._plan, self._adherence
        span, band, remaining_m = Duration.between(*leg.band), leg.band, leg.remaining_m
        if self._unplanned > 0.25 and leg.remaining_m:  # It may be on its way to a break.
            pause = adherence.ratios["break"].span(1)
            band = [*band[:2], band[2] + pause.mean_s]
            if self._unplanned > 0.5:
                span = span.plus(pause)
                band = [band[0], *adherence.band(0, span)[1:]]
                band = [band[0], max(band[:2]), max(band)]
        listed, before = [self._arrival(first, band, remaining_m)], first
        for rank, number in enumerate(self._order_after(first)[: MAX_PLANNED - 1], 1):
            stop, origin = plan.all[number], plan.all[before]
            straight_m = plan.metres_to(number, to_point(origin.lat, origin.lon))
            stay = self._service(origin)
            if rank == 1:  # The stay may be under way, and even overdue.
                stay = stay._replace(mean_s=max(stay.mean_s, stay.mean_s / 4 - span.mean_s))
            span = span.plus(stay).plus(self._drive(stop, straight_m, number == before + 1))
            band = [max(*pair, 0) for pair in zip(adherence.band(rank, span), band, strict=True)]
            remaining_m, before = remaining_m + DETOUR * straight_m, number
            listed.append(self._arrival(number, band, remaining_m))
            if remember:
                made = rank, self._since_1970(band)
                earlier = self._round.progress.forecasts.get(stop.stop_id, [])
                self._round.progress.forecasts[stop.stop_id] = [*earlier[-MAX_PLANNED:], made]
        return listed

    def _order_after(self, first: int) -> list[int]:
        situation, numbers = self._options
        order = following([number for number in numbers if number != first], first)
        overtakes = situation is PlanSituation.IN_TURN and numbers[1:2] == [first]
        if overtakes and self._adherence.goes_back:
            order.remove(numbers[0])
            order.insert(0, numbers[0])
        return order

    def _service(self, stop: PlannedStop) -> Duration:
        ratios = self._adherence.ratios
        return ratios["service"].span(stop.service_s) if stop.service_s else ratios["stop"].span(1)

    def _drive(self, stop: PlannedStop, straight_m: float, is_in_turn: bool) -> Duration:
        if straight_m <= stop.radius_m:
            return Duration(0.0, 0.0)
        if stop.drive_s and is_in_turn:
            return self._adherence.ratios["drive"].span(stop.drive_s)
        return self._pace.span(straight_m)

    def _arrival(self, number: int, band: list[float], remaining_m: float) -> PlannedArrival:
        stop, late = self._plan.all[number], None
        if stop.planned_us is not None:
            slack_s = (stop.planned_us - self._now_us) / SECOND_US - band[1]
            half_s = band[2] - band[1] if slack_s > 0 else band[1] - band[0]
            late = 1 - NORMAL.cdf(Z_90 * slack_s / max(half_s, 1.0))
        earliest, arrival, latest = (self._time(each) for each in band)
        return {
            "stop_id": stop.stop_id,
            "lat": stop.lat,
            "lon": stop.lon,
            "planned_time": format_time(stop.planned_us, self._offset_s)
            if stop.planned_us
            else None,
            "probability": self._chances[number],
            "arrival_time": arrival,
            "earliest_time": earliest,
            "latest_time": latest,
            "remaining_m": round(remaining_m),
            "late_probability": late,
        }

    def _destination(
        self, number: int, leg: Leg, trip: OpenTrip, update: Update | None
    ) -> Destination:
        stop, elapsed_s = self._plan.all[number], (self._now_us - trip.start_us) / SECOND_US
        p10_s, p50_s, p90_s = (max(math.ceil(elapsed_s + each), 0) for each in leg.band)
        destination: Destination = {
            "place_id": None,
            "lat": stop.lat,
            "lon": stop.lon,
            "probability": self._chances[number],
            "hit_probability": None,
            "eta": {"p10_s": p10_s, "p50_s": p50_s, "p90_s": p90_s},
            "arrival_time": format_time(trip.start_us + p50_s * SECOND_US, self._offset_s),
            "distance_m": round(leg.remaining_m) + (update["travelled_m"] if update else 0),
            "zone": None,
            "stop_id": stop.stop_id,
        }
        if update:
            cast(DestinationAhead, destination)["remaining_m"] = round(leg.remaining_m)
        return destination

    def _since_1970(self, band: list[float]) -> list[float]:
        return [round(self._now_us / SECOND_US + each) for each in band]

    def _time(self, after_s: float) -> str:
        return format_time(self._now_us + math.ceil(after_s) * SECOND_US, self._offset_s)


def _priors(options: Options, round_: Round) -> tuple[dict[int, float], float]:
    """Each stop's chance of being next before the route says anything, and that of none."""
    odds, numbers = round_.progress.adherence.odds(options.situation), options.numbers
    each_other = odds[NextStop.ANOTHER] / max(len(numbers) - 2, 1)
    weights = dict.fromkeys(numbers, each_other) | dict(zip(numbers, odds[:2], strict=False))
    total = sum(weights.values()) + odds[NextStop.UNPLANNED]
    return {n: weight / total for n, weight in weights.items()}, odds[NextStop.UNPLANNED] / total


def _stands_at(update: Update, plan: StoredPlan, number: int, here: Point, trip: OpenTrip) -> bool:
    is_under_way = trip.plane is not None and not plan.holds(number, trip.plane.up)
    return update["stopped_s"] >= TELLING_HALT_S and is_under_way and plan.holds(number, here)
