"""What a predictor is given, and what it returns."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

from ...jit.compiling import inner
from ...jit.rows import Row, Rows
from ..geo import Point, to_degrees
from ..state.memory import State
from ..state.records import DestinationRow, Event
from ..state.sections import SectionSchema

MOST_FORESEEN = 8


class LikelyArea(NamedTuple):
    """A disc in which the trip is likely to end."""

    lat: float
    lon: float
    radius_m: float
    probability: float


NO_AREA = LikelyArea(math.nan, math.nan, math.nan, math.nan)


class Forecast(NamedTuple):
    """Where a trip may end. Its destinations' probabilities and the other two add up to 1."""

    # The pick first, and at most MAX_LISTED.
    destinations: Rows[DestinationRow]
    other_probability: float
    new_place_probability: float
    area: LikelyArea = NO_AREA
    # If not, the caller fills in the destinations' durations.
    has_durations: bool = False


class ForecastNumbers(Row):
    """What a kernel tells of a forecast, beside its `listed` destinations."""

    listed: int
    other_probability: float
    new_place_probability: float
    area_lat: float
    area_lon: float
    area_probability: float


class Predictor(Protocol):
    """Built once per process, and shared by all vehicles. Its methods get one vehicle's state.

    - `state.history` has a `Trip` row for each remembered trip, in the order they were learned.
    - `state.table("open_trips")[slot]` is the trip in question.
    - `state.table(NAME)[0]` and `state.table("NAME.trips")[slot]` are the rows of its own section
      NAME. It may write those, and nothing else. They are stored with the vehicle.
    - In a kernel, `tables_in(state.buffer)` gives the places and the counts.
    """

    sections: tuple[SectionSchema, ...]
    # Of the weights in use, if it has any. It becomes part of `model_version`.
    fingerprint: str | None

    def predict(self, state: State, slot: int, start: Event) -> Forecast:
        """Forecast a trip that has just started. Its own row still holds an earlier trip's."""

    def learn(self, state: State, slot: int) -> None:
        """Learn from `state.history[-1]`, just ended. `slot` is -1 if its start never came."""


@runtime_checkable
class Foreseeing(Protocol):
    """A predictor that can do its work on a start beforehand, and on another core."""

    def foresee(self, starts: Sequence[tuple[State, Event]]) -> None:
        """For up to `MOST_FORESEEN` vehicles, which no other thread may change meanwhile.

        It changes no result, whichever events follow.
        """


@inner
def fill_destination(
    destination: DestinationRow,
    place_id: int,
    at: Point,
    probability: float,
    hit_probability: float,
) -> None:
    destination.place_id = place_id
    destination.lat, destination.lon = to_degrees(at)
    destination.probability, destination.hit_probability = probability, hit_probability
