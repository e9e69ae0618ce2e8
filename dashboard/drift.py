"""Has a vehicle's regret risen against its own past, and why?

Regret alone is a blunt signal. It wanders as the oracle ages between refits, and a move raises
its distribution part as much as its state-space part, since the oracle takes the new places for
no place. So a small rise counts too if the trips also end in unfamiliar places.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from math import sqrt
from typing import Literal, NamedTuple

# A short window sees a change soon, and a long one keeps seeing it for some weeks.
_RECENT_TRIPS = (20, 40, 80)
_LEAST_PAST_TRIPS = 30
_MOST_PAST_TRIPS = 160
# An oracle fitted on so few trips agrees with almost anything.
_FIRST_TRIPS_LEFT_OUT = 5

_CLEAR_RISE = 0.15
_CLEAR_STANDARD_ERRORS = 5
_SMALL_RISE = 0.02
_UNFAMILIAR_SHARE_RISE = 0.4

TRIPS_COMPARED = max(_RECENT_TRIPS) + _MOST_PAST_TRIPS

Cause = Literal["new_places", "new_habits"]


class Trip(NamedTuple):
    number: int
    end_place: int | None
    regret: float
    state_space: float


class Drift(NamedTuple):
    """Mean regret a trip. All is None with too few trips, and `cause` unless it has risen."""

    past: float | None = None
    recent: float | None = None
    recent_trips: int | None = None
    cause: Cause | None = None


@dataclass(frozen=True, slots=True)
class _Window:
    trips: int
    regret: float
    state_space: float
    squared_standard_error: float

    @classmethod
    def of(cls, trips: Sequence[Trip]) -> "_Window":
        count = len(trips)
        mean = sum(trip.regret for trip in trips) / count
        squares = sum((trip.regret - mean) ** 2 for trip in trips)
        return cls(count, mean, sum(trip.state_space for trip in trips) / count, squares / count**2)


def measure_drift(newest_first: Sequence[Trip]) -> Drift:
    """The largest rise that counts, or else the plain comparison over the shortest window."""
    trips = list(takewhile(lambda trip: trip.number > _FIRST_TRIPS_LEFT_OUT, newest_first))
    drifts = [
        _compare(trips[:count], trips[count : count + _MOST_PAST_TRIPS])
        for count in _RECENT_TRIPS
        if len(trips) >= count + _LEAST_PAST_TRIPS
    ]
    risen = [drift for drift in drifts if drift.cause]
    if not risen:
        return drifts[0] if drifts else Drift()
    largest = max(risen, key=lambda drift: (drift.recent or 0) - (drift.past or 0))
    # Some weeks after a move, only a longer window still has a past without the new places.
    moved = any(drift.cause == "new_places" for drift in risen)
    return largest._replace(cause="new_places") if moved else largest


def _compare(recent_trips: Sequence[Trip], past_trips: Sequence[Trip]) -> Drift:
    recent, past = _Window.of(recent_trips), _Window.of(past_trips)
    rise = recent.regret - past.regret
    noise = sqrt(recent.squared_standard_error + past.squared_standard_error)
    unfamiliar = _unfamiliar_rise(recent_trips, past_trips)
    cause: Cause | None = None
    if rise >= _SMALL_RISE and unfamiliar >= _UNFAMILIAR_SHARE_RISE:
        cause = "new_places"
    elif rise >= max(_CLEAR_RISE, _CLEAR_STANDARD_ERRORS * noise):
        mostly_state_space = recent.state_space - past.state_space > rise / 2
        elsewhere = mostly_state_space or unfamiliar >= _UNFAMILIAR_SHARE_RISE / 2
        cause = "new_places" if elsewhere else "new_habits"
    return Drift(past.regret, recent.regret, recent.trips, cause)


def _unfamiliar_rise(recent: Sequence[Trip], past: Sequence[Trip]) -> float:
    """How much more often trips now end where no past trip did than such trips used to."""
    visits = Counter(trip.end_place for trip in past)
    one_offs = visits.pop(None, 0) + sum(count == 1 for count in visits.values())
    return sum(trip.end_place not in visits for trip in recent) / len(recent) - one_offs / len(past)
