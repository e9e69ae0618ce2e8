"""Where a synthetic driver goes, day by day. Positions are metres east and north of the centre."""

import math
from collections.abc import Iterator
from itertools import accumulate
from random import Random
from typing import NamedTuple

# Gothenburg and the towns around it: east, north and radius in km, and a share of the homes.
_TOWNS = {
    "Gothenburg": (1, 0, 4.0, 40),
    "Mölndal": (2, -6, 2.0, 8),
    "Partille": (8, 3, 2.0, 6),
    "Kungsbacka": (6, -25, 2.5, 12),
    "Kungälv": (0, 18, 2.0, 7),
    "Lerum": (17, 7, 2.0, 7),
    "Alingsås": (33, 25, 2.0, 6),
    "Borås": (57, 1, 3.0, 7),
    "Trollhättan": (19, 64, 2.5, 7),
}
_COAST_EAST_M = -9000
_FAVOURITES = 26
_ONE_OFF_SHARE = 0.31
_HABIT_CHANGES_A_DAY = 1 / 60
_JOB_CHANGES_A_DAY = 1 / 1500
_MOVES_A_DAY = 1 / 2500


class ParkingSpot(NamedTuple):
    """Somewhere that a driver parks."""

    east_m: float
    north_m: float
    # How widely the car is parked around it: a driveway, or a shopping centre's car park.
    scatter_m: float


class Errand(NamedTuple):
    """A wish to leave for `to` at this hour of this day, and to stay there at least `stay_s`."""

    day: int
    hour: float
    stay_s: float
    to: ParkingSpot


class Habit(NamedTuple):
    """An errand that a driver runs at about the same time each week."""

    weekday: int
    hour: float
    to: ParkingSpot


class Driver:
    """A steady driver keeps the same home, job and habits, and makes no one-off trips."""

    _habits: list[Habit]
    _favourites: list[ParkingSpot]

    def __init__(self, random: Random, steady: bool) -> None:
        self._random = random
        self._steady = steady
        self._range_m = random.lognormvariate(math.log(5250), 0.45)
        self._restlessness = random.uniform(0.55, 1.45)
        self._commuting_share = random.uniform(0.35, 0.9) if random.random() < 0.72 else 0.0
        if steady:
            self._commuting_share = 0.95
        self._work_hour = random.gauss(7.4, 0.7)
        self._favourite_count = 4 if steady else _FAVOURITES
        self._liking = list(accumulate(1 / (rank + 4) for rank in range(self._favourite_count)))
        self._settle(self._in_a_town())
        self.first_home = self._home

    def legs(self, days: int, move_day: int | None) -> Iterator[Errand]:
        """Day 0 is a Monday."""
        for day in range(days):
            if day == move_day:
                self._move()
            elif not self._steady:
                self._drift()
            yield from self._day(day)

    def _day(self, day: int) -> Iterator[Errand]:
        random, weekday = self._random, day % 7
        works = weekday < 5 and random.random() < self._commuting_share
        outings: list[tuple[float, ParkingSpot]] = [
            (random.gauss(habit.hour, 0.15), habit.to)
            for habit in self._habits
            if habit.weekday == weekday and random.random() < 0.7
        ]
        if random.random() < (0.13 if works else 0.48) * self._restlessness:
            outings.append(
                (random.uniform(18, 20) if works else random.uniform(9, 18), self._pick())
            )
        if works:
            hour = random.gauss(self._work_hour, 0.25)
            if random.random() < 0.15:
                yield Errand(day, hour - 0.3, 300, self._favourites[0])
            yield Errand(day, hour, 3600, self._work)
            yield from self._way_home(day, random.gauss(hour + 8.8, 0.6))
        for hour, to in sorted(outings):
            yield Errand(day, hour, random.uniform(1200, 6000), to)
            yield from self._way_home(day, hour)

    def _way_home(self, day: int, hour: float) -> Iterator[Errand]:
        while self._random.random() < (0.1 if self._steady else 0.47):
            yield Errand(day, hour, self._random.uniform(360, 2700), self._pick())
        yield Errand(day, hour, 900, self._home)

    def _pick(self) -> ParkingSpot:
        random = self._random
        if self._steady or random.random() > _ONE_OFF_SHARE:
            return random.choices(self._favourites, cum_weights=self._liking)[0]
        return self._near(self._home, self._range_m * (9 if random.random() < 0.06 else 1.3))

    def _drift(self) -> None:
        random = self._random
        if random.random() < _HABIT_CHANGES_A_DAY:
            self._habits[random.randrange(len(self._habits))] = self._new_habit()
            self._favourites[random.randrange(_FAVOURITES)] = self._near(self._home, self._range_m)
        if random.random() < _JOB_CHANGES_A_DAY:
            self._work = self._near(self._home, 1.7 * self._range_m)
        if random.random() < _MOVES_A_DAY:
            self._move()

    def _move(self) -> None:
        """A new home, well away from the old, brings a new job, new shops and new habits."""
        while math.dist((home := self._in_a_town())[:2], self._home[:2]) < 5000:
            pass
        self._settle(home)

    def _settle(self, home: ParkingSpot) -> None:
        self._home = home
        self._work = self._near(home, 1.7 * self._range_m)
        self._favourites = [self._near(home, self._range_m) for _ in range(self._favourite_count)]
        self._habits = [self._new_habit() for _ in range(self._random.randint(1, 3))]

    def _new_habit(self) -> Habit:
        weekday = self._random.randrange(7)
        hour = self._random.uniform(17.5, 19.5) if weekday < 5 else self._random.uniform(9, 16)
        return Habit(weekday, hour, self._near(self._home, self._range_m))

    def _in_a_town(self) -> ParkingSpot:
        random, towns = self._random, list(_TOWNS.values())
        east, north, radius, _ = random.choices(towns, [town[3] for town in towns])[0]
        east_m, north_m = (1000 * random.gauss(centre, radius) for centre in (east, north))
        return ParkingSpot(_ashore(east_m), north_m, random.uniform(5, 20))

    def _near(self, spot: ParkingSpot, median_m: float) -> ParkingSpot:
        random = self._random
        distance_m = min(600 + random.lognormvariate(math.log(median_m), 0.8), 350_000)
        bearing = random.uniform(0, math.tau)
        east_m = _ashore(spot.east_m + distance_m * math.sin(bearing))
        return ParkingSpot(
            east_m, spot.north_m + distance_m * math.cos(bearing), random.uniform(8, 40)
        )


def _ashore(east_m: float) -> float:
    return _COAST_EAST_M + abs(east_m - _COAST_EAST_M)
