"""Make up trips, and drive a vehicle along them."""

import math
import random
from collections import Counter
from functools import cache

from tripcast.model.settings import ModelSettings
from tripcast.model.spec import ModelSpec
from tripcast.model.vehicle import Vehicle
from tripcast.schemas.events import Kind, TripEvent

MINUTE, HOUR, DAY = 60, 3600, 86_400
YEAR = 365 * DAY
MONDAY_S = 1_577_664_000  # Times in these tests are seconds since this one.
METRES_A_DEGREE = 111_195.08


def spot(east_m, north_m=0.0):
    """A position near the equator, where a degree is the same length both ways."""
    return 0.5 + north_m / METRES_A_DEGREE, 10 + east_m / METRES_A_DEGREE


HOME, WORK, SHOP = spot(0), spot(5000), spot(0, 3000)


@cache
def spec_of(**settings):
    return ModelSpec(ModelSettings(**{"predictor": "bayes", **settings}))


def event(kind, time_s, at=None, trip_id=None, fault=None, offset_s=0):
    lat, lon = at or (math.nan, math.nan)
    return TripEvent(
        kind, "car", trip_id, round((MONDAY_S + time_s) * 1e6), offset_s, lat, lon, fault
    )


class Car:
    """A vehicle with its tally, and a clock for tests that do not care about times."""

    def __init__(self, **settings):
        self.spec = spec_of(**settings)
        self.vehicle, self.tally = Vehicle("car", self.spec), Counter()
        self.now_s, self.at, self.parts = 0, HOME, {}

    def apply(self, happening):
        return self.vehicle.apply(happening, self.tally)

    def start(self, *details, **more):
        return self.apply(event(Kind.START, *details, **more))

    def end(self, *details, **more):
        return self.apply(event(Kind.END, *details, **more))

    def drive(self, *stops, rest_s=6 * HOUR):
        """Drive to each stop in turn, and return the last trip's prediction and regret."""
        prediction = regret = None
        for stop in stops:
            trip_id = f"at-{self.now_s}"
            prediction = self.start(self.now_s, self.at, trip_id)
            regret = self.end(self.now_s + 10 * MINUTE, stop, trip_id)
            self.now_s, self.at = self.now_s + rest_s, stop
        return prediction, regret

    def save(self):
        changed = self.vehicle.changed_parts()
        self.parts = {name: part for name, part in (self.parts | changed).items() if part}
        return changed

    def restart(self):
        self.save()
        self.vehicle = Vehicle.load("car", self.spec, self.read)

    def read(self, names):
        return [self.parts.get(name) for name in names]

    def place_ids(self):
        return [place["place_id"] for place in self.vehicle.places()]


def untidy_events(seed, trips, haunts=14, spread_m=900):
    """Synthetic events in time order, at spots so crowded that places keep merging.

    Trips overlap, lose their start, their end or their start's position, or take over a day.
    """
    chance = random.Random(seed)
    spots = [(chance.uniform(0, spread_m), chance.uniform(0, spread_m)) for _ in range(haunts)]

    def near(east_m, north_m, scatter_m):
        return spot(chance.gauss(east_m, scatter_m), chance.gauss(north_m, scatter_m))

    events, time_s, here = [], 0, spots[0]
    for number in range(trips):
        there = spots[int(haunts * chance.random() ** 2)]
        if chance.random() < 0.2:
            there = chance.uniform(-5000, 5000), chance.uniform(-5000, 5000)
        time_s += chance.expovariate(1 / (9 * HOUR))
        length_s = chance.choices([15 * MINUTE, 14 * HOUR, 30 * HOUR], [84, 12, 4])[0]
        if chance.random() > 0.06:
            origin = near(*here, 60) if chance.random() > 0.1 else None
            events.append(event(Kind.START, time_s, origin, f"t{number}", offset_s=HOUR))
        if chance.random() > 0.06:
            events.append(event(Kind.END, time_s + length_s, near(*there, 45), f"t{number}"))
        here = there
    return sorted(events, key=lambda happening: happening.time_us)
