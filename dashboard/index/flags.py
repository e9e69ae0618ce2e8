"""Has a vehicle changed? Its latest trips are compared with those before them, in two ways.

A fall in the served model's hit rate is what its users feel. A rise in regret concerns the paper's
model, and also comes when a driver's habits change but stay easy to predict.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import comb, sqrt
from statistics import fmean
from typing import Literal, NamedTuple

from .rows import UNIT, Row
from .sphere import are_near

# A short window sees a change soon, and a long one keeps seeing it for some weeks.
_RECENT_TRIPS = (20, 40, 80)
_LEAST_PAST_TRIPS = 30
_MOST_PAST_TRIPS = 160
# A model that has seen so few trips rarely hits, and its oracle agrees with almost anything.
_FIRST_TRIPS_LEFT_OUT = 5

_LEAST_FALL = 0.15
# For each window. Three windows overlap, and one day's trips are alike; docs/dashboard.md has the
# share of checks that this flags in error.
_FALL_P_VALUE = 0.005

# Regret wanders as the oracle ages between refits, so a small rise counts only with new places.
_CLEAR_RISE = 0.15
_CLEAR_STANDARD_ERRORS = 5
_SMALL_RISE = 0.02
_MANY_MORE_NEW_ENDS = 0.4
_MORE_NEW_ENDS = 0.2

# A shift between places only explains a flag that is raised already, so it needs less proof.
_LEAST_SHIFT = 0.15
_SHIFT_P_VALUE = 0.05

TRIPS_COMPARED = max(_RECENT_TRIPS) + _MOST_PAST_TRIPS

Cause = Literal["new_places", "shifted_places"]


class PlaceShare(NamedTuple):
    """How many of a window's past and recent trips ended at a place, and its change in share."""

    place_id: int
    past: int
    recent: int
    change: float


@dataclass(frozen=True)
class TripWindow:
    """A vehicle's recent trips and those before them, oldest first."""

    past: Sequence[Row]
    recent: Sequence[Row]

    @cached_property
    def ends_are_new(self) -> list[bool]:
        """For each recent trip, whether it ended where no past trip did."""
        return [not near.any() for near in are_near(self.recent, self.past)]

    @cached_property
    def usual_new_share(self) -> float:
        """The share of past trips that ended where no other did, which is its usual rate."""
        return float((are_near(self.past, self.past).sum(axis=1) == 1).mean())

    @property
    def new_share_rise(self) -> float:
        return fmean(self.ends_are_new) - self.usual_new_share

    @cached_property
    def shares(self) -> list[PlaceShare]:
        """Of each place, the largest change first."""
        past, recent = (Counter(t["end_place"] for t in half) for half in (self.past, self.recent))
        found = [
            PlaceShare(
                n, past[n], recent[n], recent[n] / len(self.recent) - past[n] / len(self.past)
            )
            for n in past | recent
            if n is not None
        ]
        return sorted(found, key=lambda share: (-abs(share.change), share.change, share.place_id))

    @property
    def clear_shift(self) -> PlaceShare | None:
        """The largest change, if chance would rarely give it."""
        if not self.shares or abs((largest := self.shares[0]).change) < _LEAST_SHIFT:
            return None
        halves = [
            [int(trip["end_place"] == largest.place_id) for trip in half]
            for half in (self.recent, self.past)
        ]
        fewer, more = halves if largest.change < 0 else halves[::-1]
        return largest if _chance_of_so_few(fewer, more) <= _SHIFT_P_VALUE else None


@dataclass(frozen=True)
class Trend:
    """A figure's mean over the two halves of a window, and whether the change counts."""

    window: TripWindow
    past: float
    recent: float
    is_flagged: bool = False
    has_new_places: bool = False
    # Orders the windows of one figure.
    strength: float = 0.0

    @property
    def cause(self) -> Cause | None:
        if self.has_new_places:
            return "new_places"
        return "shifted_places" if self.is_flagged and self.window.clear_shift else None


def hit_rate_trend(trips: Sequence[Row]) -> Trend | None:
    """`trips` are in the order of learning. With too few of them there is no trend."""
    scored = [trip for trip in trips if trip["hit"] is not None]
    return _clearest([_compare_hits(window) for window in _windows(scored)])


def regret_trend(trips: Sequence[Row]) -> Trend | None:
    return _clearest([_compare_regret(window) for window in _windows(trips)])


def leading_flag(*trends: Trend | None) -> Trend | None:
    return next((trend for trend in trends if trend and trend.is_flagged), None)


def _windows(trips: Sequence[Row]) -> Iterator[TripWindow]:
    trips = [t for t in trips[-TRIPS_COMPARED:] if t["trip_number"] > _FIRST_TRIPS_LEFT_OUT]
    for count in _RECENT_TRIPS:
        if len(trips) >= count + _LEAST_PAST_TRIPS:
            yield TripWindow(trips[-count - _MOST_PAST_TRIPS : -count], trips[-count:])


def _clearest(trends: list[Trend]) -> Trend | None:
    """The strongest change that counts, or else the plain comparison over the shortest window."""
    # Some weeks after a move, only a longer window still has a past without the new places.
    return max(
        (trend for trend in trends if trend.is_flagged),
        key=lambda trend: (trend.has_new_places, trend.strength),
        default=trends[0] if trends else None,
    )


def _compare_hits(window: TripWindow) -> Trend:
    past, recent = ([trip["hit"] for trip in half] for half in (window.past, window.recent))
    means = fmean(past), fmean(recent)
    fall = means[0] - means[1]
    if fall < _LEAST_FALL or (p_value := _chance_of_so_few(recent, past)) > _FALL_P_VALUE:
        return Trend(window, *means)
    return Trend(window, *means, True, window.new_share_rise >= fall / 2, -p_value)


def _chance_of_so_few(recent: list[int], past: list[int]) -> float:
    """Fisher's exact test: were the hits dealt out at random, would `recent` get this few?"""
    trips, hits, drawn = len(recent) + len(past), sum(recent) + sum(past), len(recent)
    ways = sum(comb(hits, k) * comb(trips - hits, drawn - k) for k in range(sum(recent) + 1))
    return ways / comb(trips, drawn)


def _compare_regret(window: TripWindow) -> Trend:
    (past, past_noise), (recent, recent_noise) = map(_mean_regret, (window.past, window.recent))
    rise = recent - past
    is_clear = rise >= max(_CLEAR_RISE, _CLEAR_STANDARD_ERRORS * sqrt(past_noise + recent_noise))
    if is_clear or (rise >= _SMALL_RISE and window.new_share_rise >= _MANY_MORE_NEW_ENDS):
        return Trend(window, past, recent, True, window.new_share_rise >= _MORE_NEW_ENDS, rise)
    return Trend(window, past, recent)


def _mean_regret(trips: Sequence[Row]) -> tuple[float, float]:
    """The mean, and the square of its standard error."""
    steps = [trip["step"] / UNIT for trip in trips]
    mean = fmean(steps)
    return mean, sum((step - mean) ** 2 for step in steps) / len(steps) ** 2
