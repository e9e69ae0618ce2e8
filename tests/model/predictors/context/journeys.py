"""Run the context predictor over events, through the real vehicle model."""

from collections import Counter
from functools import cache

from tripcast.model.geo import distance_m, to_point
from tripcast.model.settings import ModelSettings
from tripcast.model.spec import ModelSpec
from tripcast.model.vehicle import Vehicle
from tripcast.schemas.events import Kind, TripEvent

HOUR, DAY = 3600, 86_400
MONDAY_S = 1_704_067_200
HOME, WORK = (48.0, 11.0), (48.05, 11.0)
GYM, SHOP = (48.0, 11.06), (47.96, 11.0)


@cache
def spec_of(**settings):
    return ModelSpec(ModelSettings(**settings))


def results_of(events, **settings):
    vehicle = Vehicle("car", spec_of(**settings))
    return [vehicle.apply(event, Counter()) for event in events]


def metres(position, other):
    """Between a destination or area, and another or a (lat, lon) pair."""
    lat, lon = (other["lat"], other["lon"]) if isinstance(other, dict) else other
    return distance_m(to_point(position["lat"], position["lon"]), to_point(lat, lon))


class Driver:
    def __init__(self, at=HOME, **settings):
        self.vehicle, self.at = Vehicle("car", spec_of(**settings)), at

    def ask(self, time_s, offset_s=0):
        return self.vehicle.what_if(self._event(Kind.START, time_s, self.at, offset_s))

    def go(self, time_s, to, takes_s=600, offset_s=0):
        """Return the trip's prediction and regret."""
        start = self._event(Kind.START, time_s, self.at, offset_s)
        end, self.at = self._event(Kind.END, time_s + takes_s, to, offset_s), to
        return self.vehicle.apply(start, Counter()), self.vehicle.apply(end, Counter())

    def routine(self, days, home=HOME, work=WORK, gym=GYM):
        """Work in the morning and the gym in the evening, both from home."""
        for day in days:
            for hour, to in ((8, work), (16, home), (19, gym), (21, home)):
                self.go(day * DAY + hour * HOUR, to)

    def _event(self, kind, time_s, at, offset_s):
        return TripEvent(kind, "car", None, round((MONDAY_S + time_s) * 1e6), offset_s, *at)
