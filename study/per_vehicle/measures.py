"""What is measured on one vehicle, in a form that adds up over a fleet."""

from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from ...trips.columns import Flags, Floats, Integers

FINDERS = ("v1", "v2")
OUTLIER = -1
# The paper's last figure shows the sources with this many trips.
MIDDLING_TRIPS = range(41, 101)

# A measure's section, subject and name, which is its path in summary.json.
Key: TypeAlias = tuple[str, str, str]


class Ratio(NamedTuple):
    """Kept undivided, so that vehicles can be pooled as well as averaged."""

    total: float
    out_of: float = 1

    @classmethod
    def mean_of(cls, values: Flags | Floats) -> "Ratio":
        return cls(float(values.sum()), len(values))


class Picks(NamedTuple):
    """One model's picks for a vehicle's trips, and how each trip ended."""

    is_right: Flags  # The pick's label is the end's.
    in_place: Flags
    miss_m: Floats  # NaN where there was no pick.

    def accuracy(self, first: int, hit_radius_m: float) -> dict[str, Ratio]:
        """Over the trips from number `first` on."""
        is_right, in_place, miss_m = (
            self.is_right[first:],
            self.in_place[first:],
            self.miss_m[first:],
        )
        return {
            "all": Ratio.mean_of(is_right),
            "in_place": Ratio.mean_of(is_right[in_place]),
            "hit_200m": Ratio.mean_of(miss_m <= 200),
            "hit": Ratio.mean_of(miss_m <= hit_radius_m),
        }


class BusySource(NamedTuple):
    """A place that many of a vehicle's trips leave, and the regret of those trips."""

    vehicle_id: str
    place: int
    trips: int
    # By model: the cumulative total regret, and under it the distribution part.
    curves: dict[str, Floats]


@dataclass
class VehicleResult:
    """All that the experiments found for one vehicle."""

    vehicle_id: str
    trips: int
    measures: dict[Key, Ratio] = field(default_factory=dict)
    # Sums by bin, a row each. `agreement` and `forecasts` say what the bins and columns are.
    binned: dict[tuple[str, str], Floats] = field(default_factory=dict)
    busiest_source: BusySource | None = None
    # The cumulative regret of v1+bayes, for each source with MIDDLING_TRIPS.
    middling_curves: list[Floats] = field(default_factory=list)

    def record(self, section: str, subject: str, ratios: dict[str, Ratio]) -> None:
        self.measures |= {(section, subject, name): ratio for name, ratio in ratios.items()}


def is_slowing(cumulative: Floats) -> bool:
    """Whether a source's second half of trips has less regret a trip than its first."""
    half = len(cumulative) // 2
    first, second = cumulative[half - 1], cumulative[-1] - cumulative[half - 1]
    return bool(second / (len(cumulative) - half) < first / half)


def sums_by_bin(bins: Integers, count: int, *columns: Flags | Floats) -> Floats:
    """A row for each bin: how many fell in it, then the sum of each column."""
    sums = [np.bincount(bins, column, count) for column in (None, *columns)]
    return np.column_stack(sums).astype(np.float64)
