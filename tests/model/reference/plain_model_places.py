"""The paper's clusterings, written slowly and plainly, to check the compiled ones against."""

import math
from dataclasses import dataclass

DAY_S = 86_400


def haversine_m(a, b):
    lat_a, lon_a, lat_b, lon_b = map(math.radians, (*a, *b))
    half = math.sin((lat_b - lat_a) / 2) ** 2
    half += math.cos(lat_a) * math.cos(lat_b) * math.sin((lon_b - lon_a) / 2) ** 2
    return 2 * 6_371_008.8 * math.asin(math.sqrt(min(half, 1)))


def mean_position(centroids):
    x = y = z = 0
    for centroid in centroids:
        lat, lon = map(math.radians, centroid.at)
        x += centroid.count * math.cos(lat) * math.cos(lon)
        y += centroid.count * math.cos(lat) * math.sin(lon)
        z += centroid.count * math.sin(lat)
    return math.degrees(math.atan2(z, math.hypot(x, y))), math.degrees(math.atan2(y, x))


def clearly_nearest(distances, ratio):
    """Algorithm 1, given (place, distance) pairs."""
    nearest = {}
    for place, distance in distances:
        nearest[place] = min(distance, nearest.get(place, math.inf))
    ranked = sorted(nearest, key=nearest.get)
    if len(ranked) < 2:
        return ranked[0] if ranked else -1
    return ranked[0] if nearest[ranked[1]] > ratio * nearest[ranked[0]] else -1


def plain_dbscan(points, eps_m, min_points):
    near = [[j for j, b in enumerate(points) if haversine_m(a, b) <= eps_m] for a in points]
    labels, count = [-1] * len(points), 0
    for seed in range(len(points)):
        if labels[seed] == -1 and len(near[seed]) >= min_points:
            waiting = [seed]
            while waiting:
                point = waiting.pop()
                if labels[point] == -1:
                    labels[point] = count
                    waiting += near[point] if len(near[point]) >= min_points else []
            count += 1
    return labels


@dataclass(eq=False)
class Centroid:
    at: tuple
    count: int
    place: int
    radius_m: float

    def gap_m(self, point):
        return haversine_m(self.at, point) - self.radius_m


@dataclass(eq=False)
class LonePoint:
    at: tuple
    neighbours: int
    time_s: float
    trip: int


class PlainPlaces:
    """Online DBSCAN, V1 or V2, with no limits."""

    def __init__(self, settings):
        self.settings, self.centroids, self.lone_points = settings, [], []
        self.holders = []  # For each end so far, the place that holds it.
        self.next_id = 0

    def ids(self):
        return sorted({centroid.place for centroid in self.centroids})

    def position(self, place):
        return mean_position([each for each in self.centroids if each.place == place])

    def source(self, point):
        def distance_m(each):
            is_disc = self.settings.places == "v2"
            return max(each.gap_m(point), 0) if is_disc else haversine_m(each.at, point)

        distances = [(each.place, distance_m(each)) for each in self.centroids]
        return clearly_nearest(distances, self.settings.source_ratio)

    def learn(self, point, time_s):
        """Return the merges, as (from, into) pairs."""
        eps_m, merges = self.settings.eps_m, []
        near = [lone for lone in self.lone_points if haversine_m(lone.at, point) < eps_m]
        for lone in near:
            lone.neighbours += 1
        nearest = min(self.centroids, key=lambda each: each.gap_m(point), default=None)
        if nearest and nearest.gap_m(point) < 0:
            nearest.count += 1
            self.holders.append(nearest.place)
        else:
            held = sum(each.count for each in self.centroids if each.gap_m(point) < eps_m)
            near.append(LonePoint(point, len(near) + held, time_s, len(self.holders)))
            self.lone_points.append(near[-1])
            self.holders.append(-1)
        for lone in near:
            if lone.neighbours >= self.settings.min_points - 1:
                self.lone_points.remove(lone)
                merges += self._promote(lone)
        oldest_s = time_s - self.settings.expiry_days * DAY_S
        self.lone_points = [lone for lone in self.lone_points if lone.time_s >= oldest_s]
        return merges

    def _promote(self, lone):
        eps_m = self.settings.eps_m
        touched = [each for each in self.centroids if each.gap_m(lone.at) < eps_m]
        place, *merged = sorted({each.place for each in touched}) or [self.next_id]
        self.next_id += not touched
        for centroid in self.centroids:
            centroid.place = place if centroid.place in merged else centroid.place
        self.holders = [place if holder in merged else holder for holder in self.holders]
        self.holders[lone.trip] = place
        if self.settings.places == "v1":
            made = Centroid(lone.at, 1, place, self.settings.radius_fraction * eps_m)
        elif touched:
            centre = mean_position(touched) if merged else touched[0].at
            reaches = [haversine_m(centre, each.at) + each.radius_m for each in touched]
            radius_m = max(*reaches, haversine_m(centre, lone.at))
            made = Centroid(centre, sum(each.count for each in touched) + 1, place, radius_m)
            self.centroids = [each for each in self.centroids if each not in touched]
        else:
            made = Centroid(lone.at, 1, place, eps_m / 2)
        self.centroids.append(made)
        return [(gone, place) for gone in merged]
