"""How long a vehicle takes between two stops that it may never have driven between."""

import math
from typing import NamedTuple, Self

import numpy as np

from ...jit.rows import Floats, Rows
from ...schemas.times import SECOND_US
from ..geo import EARTH_RADIUS_M
from ..state.records import HAS_START, OVERLONG, OWN_ORIGIN, Trip
from .adherence import Duration

# Roads in towns are about this much longer than the straight line.
DETOUR = 1.35
_LATEST_TRIPS = 150
# A car in town counts as this many of the vehicle's own trips: for the level, and for the slope.
_TRUST = 1.0, 3.0


class Pace(NamedTuple):
    """A line through the logarithm of a vehicle's durations over a car's, by that of distance."""

    level: float
    slope: float
    variance: float

    @classmethod
    def of(cls, history: Rows[Trip]) -> Self:
        trips = history[-_LATEST_TRIPS:]
        is_whole = trips["traits"] & (HAS_START | OWN_ORIGIN | OVERLONG) == HAS_START | OWN_ORIGIN
        trips = trips[is_whole]
        chords2 = sum((trips[f"end_{axis}"] - trips[f"start_{axis}"]) ** 2 for axis in "xyz")
        straight_m = EARTH_RADIUS_M * np.sqrt(chords2)
        taken_s = (trips["end_us"] - trips["start_us"]) / SECOND_US
        # A round trip says nothing of the pace.
        is_telling = (straight_m > 150) & (taken_s > 0)
        straight_m, taken_s = straight_m[is_telling], taken_s[is_telling]
        logs = np.log(taken_s / _by_car_s(straight_m))
        terms = np.column_stack([np.ones(len(logs)), np.log((straight_m + 100) / 2000)])
        line = np.linalg.solve(terms.T @ terms + np.diag(_TRUST), terms.T @ logs)
        errors = np.minimum(np.abs(logs - terms @ line), 1.0)
        level, slope = line.tolist()
        return cls(level, slope, float(errors @ errors + 3 * 0.12) / (len(errors) + 3))

    def span(self, straight_m: float) -> Duration:
        logarithm = self.level + self.slope * math.log((straight_m + 100) / 2000)
        mean_s = float(_by_car_s(straight_m)) * math.exp(logarithm + self.variance / 2)
        return Duration(mean_s, mean_s * mean_s * self.variance)


def _by_car_s(straight_m: Floats | float) -> Floats | float:
    """Longer ways are driven on faster roads."""
    road_m = DETOUR * straight_m
    return 60 + road_m / (8 + 17 * road_m / (road_m + 25_000))
