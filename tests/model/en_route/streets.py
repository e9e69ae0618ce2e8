"""A synthetic van on a grid of streets, driven through the public API. Corners are in metres."""

import json
import math

import numpy as np

from tripcast.model import ModelSettings, VehicleModel

DEGREE_M = 111_195
LAT, LON = 57.7, 11.97
MONDAY_S = 1_772_409_600
HOME = (0, 0)
# Both leave home by the same street, and part at its end.
TO_WORK = [HOME, (2000, 0), (2000, 4000), (4000, 4000)]
TO_GYM = [HOME, (2000, 0), (2000, -3000), (5000, -3000)]
ELSEWHERE = [HOME, (-3000, 0), (-3000, 3000), (-9000, 3000)]


def degrees(east_m, north_m):
    return LAT + north_m / DEGREE_M, LON + east_m / DEGREE_M / math.cos(math.radians(LAT))


def miss_m(position, corner):
    lat, lon = degrees(*corner)
    east = (position["lon"] - lon) * math.cos(math.radians(LAT))
    return DEGREE_M * math.hypot(position["lat"] - lat, east)


def length_m(corners):
    return sum(map(math.dist, corners, corners[1:]))


def fixes_along(corners, start_s, interval_s=10, speed_m_s=10):
    along_m = np.cumsum([0, *map(math.dist, corners, corners[1:])])
    duration_s = along_m[-1] / speed_m_s
    for time_s in [*np.arange(0, duration_s, interval_s).tolist(), float(duration_s)]:
        east, north = (np.interp(time_s * speed_m_s, along_m, axis) for axis in np.array(corners).T)
        yield start_s + time_s, *degrees(float(east), float(north))


def zones_file(folder, *features):
    path = folder / "zones.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def circle(name, corner, radius_m=150):
    geometry = {"type": "Point", "coordinates": degrees(*corner)[::-1]}
    properties = {"name": name, "radius_m": radius_m}
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def polygon(name, *rings):
    rings = [[degrees(*corner)[::-1] for corner in [*ring, ring[0]]] for ring in rings]
    geometry = {"type": "Polygon", "coordinates": rings}
    return {"type": "Feature", "properties": {"name": name}, "geometry": geometry}


class Van:
    """Makes a trip every twelve hours. `prediction` and `regret` are those of the latest."""

    def __init__(self, **settings):
        self.model, self.now_s = VehicleModel("van", ModelSettings(**settings)), MONDAY_S

    def drive(self, corners, *, sends_fixes=True, **pace):
        self.now_s += 12 * 3600
        return self.follow(list(fixes_along(corners, self.now_s, **pace)), sends_fixes)

    def follow(self, fixes, sends_fixes=True):
        self.prediction = self.model.start_trip(*fixes[0])
        updates = [self.model.update(*fix) for fix in fixes if sends_fixes]
        self.regret = self.model.end_trip(*fixes[-1])
        return [update for update in updates if update]

    def commute(self, days=24, **how):
        """To work on two days of three, at random, and else to the gym."""
        for draw in np.random.default_rng(1).random(days):
            corners = TO_WORK if draw < 2 / 3 else TO_GYM
            self.drive(corners, **how)
            self.drive(corners[::-1], **how)
        return self


def halfway(updates):
    return updates[len(updates) // 2]
