"""Made-up journeys, what a tracker reports of them, and the trips that are cut from that."""

import math
from dataclasses import replace
from itertools import pairwise
from random import Random
from typing import NamedTuple

from tripcast.schemas.events import Fix, Kind, TripEvent
from tripcast.schemas.fix_rows import fix_at, run_of
from tripcast.trips.cutting.live import CutState, LiveCutter
from tripcast.trips.cutting.settings import CutSettings

T0, DEGREE_M = 1_709_540_000, 111_195.08


class Trip(NamedTuple):
    start_s: float
    end_s: float
    end_m: float
    distance_m: float


class Journey:
    """A vehicle on a road due north from the equator, with a tracker that reports `every_s`."""

    def __init__(self, every_s=10, *, speed=True, jitter_m=0, seed=1):
        self.fixes, self.second, self.metres = [], 0, 0
        self._every_s, self._speed, self._jitter_m = every_s, speed, jitter_m
        self._random = Random(seed)

    def drive(self, seconds, m_s=10, *, noise_kmh=0, **fields):
        """Fixes fall on the tracker's own beat, whenever the vehicle starts or stops."""
        for _ in range(seconds):
            if self.second % self._every_s == 0:
                self.report(3.6 * abs(m_s) + self._random.uniform(0, noise_kmh), **fields)
            self.second, self.metres = self.second + 1, self.metres + m_s
        return self

    def park(self, seconds, **fields):
        return self.drive(seconds, 0, **fields)

    def silence(self, seconds, m_s=0):
        self.second, self.metres = self.second + seconds, self.metres + m_s * seconds
        return self

    def report(self, kmh=0, **fields):
        north_m, east_m = (self._random.gauss(mean, self._jitter_m) for mean in (self.metres, 0))
        fix = Fix("a", None, (T0 + self.second) * 10**6, 0, north_m / DEGREE_M, east_m / DEGREE_M)
        self.fixes.append(replace(fix, speed_kmh=kmh if self._speed else math.nan, **fields))
        return self

    def trips(self, **settings):
        return trips_of(events_of(self.fixes, **settings))


class OneByOne(LiveCutter):
    """Takes one fix at a time, and gives a trip's fixes one by one."""

    def push(self, state, fix):
        return spelled_out(super().push(state, run_of(fix)), state)

    def fall_silent(self, state):
        return spelled_out(super().fall_silent(state), state)


def spelled_out(pieces, state):
    events = []
    for piece in pieces:
        if isinstance(piece, TripEvent | Fix):
            events.append(piece)
            continue
        for at, trip in enumerate(piece["trip"]):
            trip_id = state.trip_ids[trip] if trip >= 0 else None
            events.append(fix_at(piece, at, state.vehicle_id, trip_id))
    return events


def events_of(fixes, **settings):
    cutter, state = OneByOne(CutSettings(**settings)), CutState()
    events = [event for fix in fixes for event in cutter.push(state, fix)]
    return [*events, *cutter.fall_silent(state)]


def events_with_timers(fixes, **settings):
    """As a worker gives them: it saves the state, and notices a silence before the next fix."""
    cutter, state, events = OneByOne(CutSettings(**settings)), CutState(), []
    for fix, following in pairwise([*fixes, replace(fixes[-1], time_us=2**60)]):
        events += cutter.push(state, fix)
        if (silence_us := following.time_us - fix.time_us) < 2 * 10**6:
            continue
        state = CutState.from_bytes(state.to_bytes())
        patience_s = cutter.patience_s(state)
        if patience_s is not None and silence_us >= patience_s * 1e6:
            events += cutter.fall_silent(state)
    return events


def bounds_of(events):
    return [event for event in events if isinstance(event, TripEvent)]


def trips_of(events):
    bounds = bounds_of(events)
    assert [each.kind for each in bounds] == [Kind.START, Kind.END] * (len(bounds) // 2)
    return [
        Trip(second_of(start), second_of(end), *_metres_of(end))
        for start, end in zip(bounds[::2], bounds[1::2], strict=True)
    ]


def _metres_of(end):
    return (None, None) if end.fault else (round(end.lat * DEGREE_M), round(end.distance_m))


def second_of(event):
    return event.time_us / 10**6 - T0


def unruly_fixes(seed):
    """Hours of any kind of tracker, with all that can go wrong but the order."""
    random = Random(seed)
    journey = Journey(
        random.choice([2, 10, 30, 120, 300]),
        speed=random.random() < 0.6,
        jitter_m=random.choice([0, 5, 25]),
        seed=seed,
    )
    ignitions = random.choice([[None], [True, False], [True, False, None]])
    trip_ids = random.choice([[None], [None], ["x", "y", "z"], ["x", "y", None]])
    for _ in range(40):
        seconds = random.choice([5, 40, 60, 130, 300, 700, 900, 1000])
        m_s = random.choice([0, 0, 1.4, 12, 30])
        if random.random() < 0.3:
            journey.silence(seconds, m_s)
        else:
            fields = {"ignition": random.choice(ignitions), "trip_id": random.choice(trip_ids)}
            journey.drive(seconds, m_s, noise_kmh=2, odometer_m=journey.metres, **fields)
    for fix in random.sample(journey.fixes, len(journey.fixes) // 25):
        fix.lat += random.choice([0, 0.003, 0.5, math.nan])
        fix.lon = math.nan if math.isnan(fix.lat) else fix.lon
        fix.accuracy_m = random.choice([5, 100, 2500])
    return journey.fixes
