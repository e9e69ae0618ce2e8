"""A synthetic van with plans, driven as the engine drives one. Corners are in metres."""

import math
from collections import Counter
from datetime import datetime

from tests.model.en_route.streets import MONDAY_S, degrees, fixes_along
from tripcast.model import ModelSettings
from tripcast.model.spec import ModelSpec
from tripcast.model.tracking import FleetModel, TrackedVehicle
from tripcast.schemas.events import Fix, Kind, Plan, PlannedStop, TripEvent

DEPOT = (0, 0)
ADDRESSES = {"a": (4000, 0), "b": (4000, 3000), "c": (0, 3000), "d": (-3000, 3000)}
CANTEEN = (4000, -4000)


def seconds(time):
    return datetime.fromisoformat(time).timestamp()


def ids(event):
    return [stop["stop_id"] for stop in event["planned"]]


class Courier:
    """`events` has all that it has published. With `restarts`, it is stored after each input."""

    def __init__(self, *, restarts=False, **settings):
        spec = ModelSpec(ModelSettings(**settings))
        self.fleet = FleetModel(spec, follows_trips=True, tells_stops=True, follows_plans=True)
        self.vehicle, self.restarts, self.parts = TrackedVehicle("van", self.fleet), restarts, {}
        self.now_s, self.at, self.tally, self.events = MONDAY_S + 8 * 3600, DEPOT, Counter(), []

    def plan(self, names, after_s=0, suffix="", **fields):
        stops = [PlannedStop(name + suffix, *degrees(*ADDRESSES[name]), **fields) for name in names]
        self.vehicle.add_plan(Plan("van", self._us(self.now_s + after_s), tuple(stops)), self.tally)
        self._keep(None)

    def send(self, kind, corner=None, trip_id=None, after_s=0):
        position = degrees(*corner) if corner else (math.nan, math.nan)
        event = TripEvent(kind, "van", trip_id, self._us(self.now_s + after_s), 0, *position)
        return self._keep(self.vehicle.apply(event, self.tally))

    def follow(self, corners, **pace):
        for time_s, lat, lon in list(fixes_along(corners, self.now_s, **pace)):
            self.now_s = time_s
            self._fix(lat, lon)
        self.at = corners[-1]

    def stand(self, for_s):
        for _ in range(for_s // 10):
            self.now_s += 10
            self._fix(*degrees(*self.at))

    def drive(self, to, stay_s=300, sends_fixes=True, **pace):
        """East or west first. Gives the trip's events."""
        to, first = ADDRESSES.get(to, to), len(self.events)
        corners = [self.at, (to[0], self.at[1]), to]
        self.send(Kind.START, self.at)
        if sends_fixes:
            self.follow(corners, **pace)
        else:
            self.now_s, self.at = list(fixes_along(corners, self.now_s, **pace))[-1][0], to
        self.send(Kind.END, to)
        self.now_s += stay_s
        return self.events[first:]

    def next_morning(self):
        self.drive(DEPOT, sends_fixes=False)
        self.now_s += (8 * 3600 - self.now_s) % 86_400

    def told(self, *types):
        return [each for each in self.events if each.get("type") in types]

    def _fix(self, lat, lon):
        fix = Fix("van", None, self._us(self.now_s), 0, lat, lon)
        self._keep(self.vehicle.follow(fix, self.tally))

    def _us(self, time_s):
        return round(time_s * 1e6)

    def _keep(self, result):
        self.events += [result] if isinstance(result, dict) else []
        self.events += [event for _, event in self.vehicle.take_told()]
        if self.restarts:
            self.parts |= self.vehicle.changed_model_parts() | self.vehicle.changed_track_parts()
            self.vehicle = TrackedVehicle("van", self.fleet, self._read, self._read)
        return result

    def _read(self, names):
        return [self.parts.get(name) for name in names]


def updates_in(events):
    return [each for each in events if "elapsed_s" in each]
