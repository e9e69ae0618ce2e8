"""Whether forecasts are fit to show: how often arrivals are on time, and how steady they are."""

from collections import Counter, defaultdict
from datetime import UTC
from itertools import pairwise

import numpy as np

from ...model.en_route.blending import apart_m
from ...model.en_route.scoring.candidates import HIT_RADIUS_M
from ...model.geo import chord2_of, to_point
from ...schemas.outputs import Destination, Prediction
from ...schemas.times import SECOND_US, parse_time
from ...schemas.updates import Update
from .replay import Drive

# The ETA Accuracy Benchmark (github.com/TransitApp/ETA-Accuracy-Benchmark): with under this many
# seconds to go, a vehicle may come this many early, and this many late.
_BUCKETS = (180, 30, 90), (360, 60, 150), (600, 60, 210), (900, 90, 270)
_JUMP_S = 120

MEASURES = {
    "arrival_score": "Arrival score, where an update lists the true end",
    "true_end_listed": "Updates that list the true end",
    "pick_changes": "Changes of pick, a trip",
    "pick_returns": "Changes straight back to the pick before, a trip",
    "arrival_jumps": "Steps in which the arrival moves by over 2 minutes",
    "stay_coverage": "Stays inside their band",
    "planned_arrival_score": "Arrival score for the next planned stop",
    "first_visit_arrival_score": "The same, on a first visit",
    "planned_coverage": "Arrivals at the next planned stop inside their band",
    "later_planned_coverage": "The same, for the stops after it",
}


class ArrivalScores:
    """Give it each vehicle's trips in order, once they are followed to their ends."""

    def __init__(self) -> None:
        # By measure, and for a score by bucket too.
        self._counted: Counter[object] = Counter()
        self._out_of: Counter[object] = Counter()
        self._vehicle_id = ""
        # By stop id: when each forecast was made, its rank, and its three times.
        self._promised: dict[str, list[tuple[int, int, list[int]]]] = defaultdict(list)
        self._stay: tuple[int, int] | None = None

    def add_trip(self, drive: Drive) -> None:
        said: list[tuple[int, Prediction | Update]] = [(drive.trip.start_us, drive.prediction)]
        said += drive.updates
        if drive.route.vehicle_id != self._vehicle_id:
            self._vehicle_id, self._stay = drive.route.vehicle_id, None
            self._promised.clear()
        self._add_steadiness([each["destinations"][0] for _, each in said if each["destinations"]])
        self._add_arrivals(drive)
        for time_us, forecast in said:
            for rank, stop in enumerate(forecast["planned"]):
                times = stop["earliest_time"], stop["arrival_time"], stop["latest_time"]
                self._promised[stop["stop_id"]].append((time_us, rank, list(map(_instant, times))))
        self._add_stops(drive)

    def summary(self) -> dict[str, float | None]:
        """None where nothing could be measured."""

        def share(*keys: object) -> float | None:
            shares = [self._counted[key] / self._out_of[key] for key in keys if self._out_of[key]]
            return sum(shares) / len(shares) if shares else None

        return {name: share(name, *((name, each) for each in _BUCKETS)) for name in MEASURES}

    def _count(self, key: object, amount: float) -> None:
        self._counted[key] += int(amount)
        self._out_of[key] += 1

    def _score(self, name: str, said_us: int, expected_us: int, true_us: int) -> None:
        for bucket in _BUCKETS:
            within_s, early_s, late_s = bucket
            if true_us - said_us < within_s * SECOND_US:
                self._count(
                    (name, bucket), -early_s <= (true_us - expected_us) / SECOND_US <= late_s
                )
                return

    def _add_steadiness(self, picks: list[Destination]) -> None:
        changes, returns, former = 0, 0, None
        for before, after in pairwise(picks):
            if apart_m(before, after) > HIT_RADIUS_M:
                changes += 1
                returns += former is not None and apart_m(former, after) <= HIT_RADIUS_M
                former = before
            elif before["eta"] and after["eta"]:
                moved_s = abs(after["eta"]["p50_s"] - before["eta"]["p50_s"])
                self._count("arrival_jumps", moved_s > _JUMP_S)
        self._count("pick_changes", changes)
        self._count("pick_returns", returns)

    def _add_arrivals(self, drive: Drive) -> None:
        last = drive.fixes[-1]
        end = {"lat": last.lat, "lon": last.lon}
        for time_us, update in drive.updates:
            hits = (each for each in update["destinations"] if apart_m(each, end) <= HIT_RADIUS_M)
            hit = next(hits, None)
            self._count("true_end_listed", hit is not None)
            if hit and hit["arrival_time"]:
                self._score("arrival_score", time_us, _instant(hit["arrival_time"]), last.time_us)

    def _add_stops(self, drive: Drive) -> None:
        for _, event in drive.vehicle.take_told():
            if event["type"] == "arrived":
                self._stay = event["stay"] and (event["stay"]["p10_s"], event["stay"]["p90_s"])
            elif event["stayed_s"] is not None and self._stay:
                self._count("stay_coverage", self._stay[0] <= event["stayed_s"] <= self._stay[1])
        done = drive.vehicle.round.progress.done if drive.vehicle.round else {}
        for stop_id in self._promised.keys() & done.keys():
            true_us, is_first_visit = done[stop_id], _is_first_visit(drive)
            for said_us, rank, (earliest_us, expected_us, latest_us) in self._promised.pop(stop_id):
                if said_us >= true_us:
                    continue
                is_inside = earliest_us <= true_us <= latest_us
                self._count("later_planned_coverage" if rank else "planned_coverage", is_inside)
                if rank == 0:
                    self._score("planned_arrival_score", said_us, expected_us, true_us)
                if rank == 0 and is_first_visit:
                    self._score("first_visit_arrival_score", said_us, expected_us, true_us)


def _is_first_visit(drive: Drive) -> bool:
    last, earlier = drive.fixes[-1], drive.vehicle.model.history[:-1]
    ends = zip("xyz", to_point(last.lat, last.lon), strict=True)
    chords2 = sum((earlier[f"end_{axis}"] - at) ** 2 for axis, at in ends)
    return not np.any(chords2 <= chord2_of(HIT_RADIUS_M))


def _instant(time: str) -> int:
    return parse_time(time, UTC)[0]


def arrivals_as_text(summary: dict[str, float | None]) -> str:
    """A line for the terminal for each measure that has a value."""
    return "\n".join(
        f"{name:28}{value:.4f}" for name, value in summary.items() if value is not None
    )
