"""A user's own predictor: the plain values that it deals in, and how it is loaded and run."""

import math
from collections.abc import Iterable
from datetime import datetime, timedelta, timezone
from functools import lru_cache
from pkgutil import resolve_name
from typing import NamedTuple

import numpy as np

from ...jit.rows import Rows
from ...jit.scratch import workspace
from ...schemas.errors import TripcastError, UnusableInputError
from ...schemas.times import SECOND_US
from ..geo import to_degrees
from ..state.memory import State
from ..state.records import HAS_ORIGIN, HAS_START, MAX_LISTED, NO_ID, DestinationRow, Event, Trip
from ..state.sections import SectionSchema
from .naming import find_place_ids
from .protocol import Forecast


class Departure(NamedTuple):
    """The start of the trip to predict, in the vehicle's local time.

    Its position is the previous end if it came with none, and None if there is no such end.
    """

    time: datetime
    lat: float | None
    lon: float | None


class LearnedTrip(NamedTuple):
    """A trip that the vehicle remembers, in its local time. What is not known is None."""

    start_time: datetime | None
    start_lat: float | None
    start_lon: float | None
    end_time: datetime
    end_lat: float
    end_lon: float


class Guess(NamedTuple):
    """A point, and the chance that the trip ends there."""

    lat: float
    lon: float
    probability: float


class OwnPredictor:
    """Makes a `Predictor` of the class at `path`, which is "package.module:Class".

    That class is made with no arguments, and has `predict(departure, history)`, which returns
    guesses. It keeps nothing, so storing, erasing and relearning need not know of it.
    """

    sections: tuple[SectionSchema, ...] = ()

    def __init__(self, path: str) -> None:
        self._path = path
        try:
            own = resolve_name(path)()
            self._predict = own.predict
        except Exception as error:
            advice = "install it or set PYTHONPATH" if isinstance(error, ImportError) else _NEEDS
            raise UnusableInputError(
                f"cannot load the predictor {path}: {error!r}; {advice}"
            ) from error
        self.fingerprint: str | None = str(getattr(own, "version", ""))

    def predict(self, state: State, slot: int, start: Event) -> Forecast:
        trip = state.table("open_trips")[slot]
        trip.pick_lat = trip.pick_lon = trip.hit_probability = math.nan  # In case it fails.
        lat = lon = None
        if trip.traits & HAS_ORIGIN:
            lat, lon = map(float, to_degrees((trip.start_x, trip.start_y, trip.start_z)))
        departure = Departure(_local(trip.start_us, trip.utc_offset_s), lat, lon)
        try:
            guesses = _ranked(self._predict(departure, _plain(state.history)))
        except Exception as error:
            raise TripcastError(f"the predictor {self._path} failed: {error!r}") from error

        listed = DestinationRow.zeros(min(len(guesses), MAX_LISTED))
        ids = np.full(len(listed), NO_ID, np.int64)
        if len(listed) and len(state.history):
            lats, lons, _ = np.array(guesses[:MAX_LISTED]).T.copy()
            find_place_ids(workspace.scratch, state.buffer, state.history, lats, lons, ids)
        for row, guess, place_id in zip(listed, guesses, ids, strict=False):
            row.lat, row.lon, row.probability = guess
            row.hit_probability, row.place_id = guess.probability, place_id
        chances = [guess.probability for guess in guesses]
        return Forecast(listed, math.fsum(chances[MAX_LISTED:]), max(1 - math.fsum(chances), 0.0))

    def learn(self, state: State, slot: int) -> None:
        pass


_NEEDS = "it must be a class that takes no arguments, with a method predict(departure, history)"


def _ranked(given: Iterable[Guess]) -> list[Guess]:
    """Those with any chance, likeliest first. Raises ValueError unless they can be published."""
    guesses = [Guess(*map(float, each)) for each in given]
    for guess in guesses:
        if not (abs(guess.lat) <= 90 and abs(guess.lon) <= 180 and 0 <= guess.probability <= 1):
            raise ValueError("a guess needs a latitude, a longitude and a probability from 0 to 1")
    if (total := sum(guess.probability for guess in guesses)) > 1 + 1e-6:
        raise ValueError(f"the probabilities add up to {total:g}, which is over 1")
    return sorted((each for each in guesses if each.probability), key=lambda g: -g.probability)


def _plain(history: Rows[Trip]) -> list[LearnedTrip]:
    table = np.asarray(history)

    def degrees(side: str) -> list[list[float]]:
        x, y, z = (table[f"{side}_{axis}"] for axis in "xyz")
        radians = np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
        rows: list[list[float]] = np.degrees(radians).round(7).tolist()
        return rows

    rest = table[["start_us", "end_us", "utc_offset_s", "traits"]].tolist()
    return [
        LearnedTrip(
            _local(start_us, offset_s) if traits & HAS_START else None,
            start_lat if traits & HAS_ORIGIN else None,
            start_lon if traits & HAS_ORIGIN else None,
            _local(end_us, offset_s),
            end_lat,
            end_lon,
        )
        for (start_lat, start_lon), (end_lat, end_lon), (start_us, end_us, offset_s, traits) in zip(
            degrees("start"), degrees("end"), rest, strict=True
        )
    ]


def _local(time_us: int, utc_offset_s: int) -> datetime:
    return datetime.fromtimestamp(time_us / SECOND_US, _zone(int(utc_offset_s)))


@lru_cache(maxsize=256)
def _zone(utc_offset_s: int) -> timezone:
    return timezone(timedelta(seconds=utc_offset_s))
