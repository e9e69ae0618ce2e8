"""What one vehicle has shown of how it keeps to its plans. It holds no position, time or id."""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from statistics import NormalDist, fmean
from typing import Any, NamedTuple, Self

NORMAL = NormalDist()
# The 90th percentile of a normal distribution, in standard deviations.
Z_90 = NORMAL.inv_cdf(0.9)


class PlanSituation(IntEnum):
    """Where a vehicle is in its plan."""

    IN_TURN = 0
    PASSED_ONE = 1  # Its latest stop was made out of turn. The one passed over counts as first.
    ONLY_LEFTOVERS = 2


class NextStop(IntEnum):
    """Where it goes from there."""

    FIRST = 0
    SECOND = 1
    ANOTHER = 2
    UNPLANNED = 3


class Duration(NamedTuple):
    """A length of time that is not known exactly. Those of a round's parts add up."""

    mean_s: float
    variance: float

    @classmethod
    def between(cls, p10_s: float, p50_s: float, p90_s: float) -> Self:
        return cls(0.4 * p50_s + 0.3 * (p10_s + p90_s), ((p90_s - p10_s) / (2 * Z_90)) ** 2)

    def plus(self, other: "Duration") -> "Duration":
        return Duration(self.mean_s + other.mean_s, self.variance + other.variance)


# The trips that each `NextStop` is credited with, by `PlanSituation`.
_FIRST_CHOICES = (6.0, 0.5, 0.3, 0.8), (1.5, 1.5, 0.3, 0.5), (1.0, 0.3, 0.3, 1.0)
_REMEMBERED_TRIPS = 60
# Stops this many places or more after the next one err alike.
_HORIZONS = 0, 1, 2, 4
# A little over 80%, since the stop that is thought to be next is not always so.
_NEXT_STOP_HOLDS = 0.82

# A stop's rank in a forecast, and its three percentiles in seconds since 1970.
Promise = tuple[int, list[float]]


@dataclass(slots=True)
class LogRatio:
    """What things take, over what was expected: the running mean and variance of its logarithm."""

    mean: float = 0.0
    variance: float = 0.25
    count: float = 2.0

    def learn(self, taken_s: float, expected_s: float) -> None:
        # A lunch at a customer's, or a night there, must not undo all that is known.
        reach = 3 * math.sqrt(self.variance) + 0.1
        error = min(max(math.log(max(taken_s, 1.0) / expected_s) - self.mean, -reach), reach)
        self.count = min(self.count + 1, _REMEMBERED_TRIPS)
        self.mean += error / self.count
        self.variance += (error * error * (1 - 1 / self.count) - self.variance) / self.count

    def span(self, expected_s: float) -> Duration:
        mean_s = expected_s * math.exp(self.mean + self.variance / 2)
        return Duration(mean_s, mean_s * mean_s * self.variance)

    def percentiles(self, expected_s: float, least_s: float = 0) -> list[float] | None:
        """The 10th, 50th and 90th, given that it takes over `least_s`. None if that is a freak."""
        spread = NormalDist(math.log(expected_s) + self.mean, math.sqrt(self.variance) + 0.01)
        past = spread.cdf(math.log(least_s)) if least_s > 0 else 0.0
        if past > 0.99:
            return None
        return [math.exp(spread.inv_cdf(past + (1 - past) * level)) for level in (0.1, 0.5, 0.9)]


def _first_ratios() -> dict[str, LogRatio]:
    return {
        "drive": LogRatio(variance=0.09),  # Against `drive_s`.
        "service": LogRatio(),  # Against `service_s`.
        "stop": LogRatio(math.log(300), 0.6),  # In seconds, at a stop that has no `service_s`.
        "break": LogRatio(math.log(1200), 0.8),  # In seconds, at an unplanned stop in mid-round.
    }


@dataclass(slots=True)
class Adherence:
    """Which stop a vehicle takes next, how long it drives and stays, and how forecasts err."""

    choices: list[list[float]] = field(default_factory=lambda: [[0.0] * 4 for _ in PlanSituation])
    ratios: dict[str, LogRatio] = field(default_factory=_first_ratios)
    # By horizon: the percentiles of an arrival's error, in units of its forecast's deviation.
    errors: list[list[float]] = field(
        default_factory=lambda: [[-1.8, -0.1, 2.0] for _ in _HORIZONS]
    )
    arrivals: int = 0
    # What the band of the next stop is stretched by.
    width: float = 1.0

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        ratios = {name: LogRatio(**each) for name, each in stored["ratios"].items()}
        fields: dict[str, Any] = {**stored, "ratios": ratios}
        return cls(**fields)

    def odds(self, situation: PlanSituation) -> list[float]:
        """For each `NextStop`."""
        pairs = zip(_FIRST_CHOICES[situation], self.choices[situation], strict=True)
        return [credited + made for credited, made in pairs]

    @property
    def goes_back(self) -> bool:
        """Whether a stop that it passes over is more often made next than skipped."""
        odds = self.odds(PlanSituation.PASSED_ONE)
        return odds[NextStop.FIRST] >= odds[NextStop.SECOND]

    def learn_choice(self, situation: PlanSituation, choice: NextStop) -> None:
        faded = [count * (1 - 1 / _REMEMBERED_TRIPS) for count in self.choices[situation]]
        faded[choice] += 1
        self.choices[situation] = faded

    def band(self, rank: int, span: Duration) -> list[float]:
        """The three percentiles for the stop that lies `rank` places after the next."""
        deviation_s = math.sqrt(span.variance)
        return [span.mean_s + z * deviation_s for z in sorted(self.errors[_horizon(rank)])]

    def learn_errors(self, forecasts: list[Promise], time_s: float) -> None:
        """One arrival, against what was forecast for it at each earlier departure.

        Each percentile moves until it is passed as often as it should be. So the bands come to
        hold whatever the driver does that no part of the forecast knows of.
        """
        self.arrivals += 1
        rate = max(1.5 / math.sqrt(self.arrivals + 20), 0.08)
        for horizon, percentiles in enumerate(self.errors):
            if own := [band for rank, band in forecasts if _horizon(rank) == horizon]:
                for at, level in enumerate((0.1, 0.5, 0.9)):
                    below = fmean(time_s <= band[at] for band in own)
                    percentiles[at] += rate * (level - below) * max(abs(percentiles[at]), 0.5)

    def learn_width(self, bands: list[list[float]], time_s: float) -> None:
        """One arrival, against the bands that were published on the way to it."""
        held = fmean(band[0] <= time_s <= band[-1] for band in bands)
        self.width = min(max(self.width * math.exp(0.15 * (_NEXT_STOP_HOLDS - held)), 0.2), 4.0)


def _horizon(rank: int) -> int:
    return sum(rank >= least for least in _HORIZONS) - 1
