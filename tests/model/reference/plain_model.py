"""The paper's predictors and regret, written slowly and plainly, with no replay and no bounds."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass

from tests.model.reference.plain_model_places import (
    PlainPlaces,
    clearly_nearest,
    haversine_m,
    plain_dbscan,
)

ALL = -1


@dataclass(eq=False)
class PlainTrip:
    """What was served at a trip's start, kept whole so that any later oracle can score it."""

    start: tuple | None
    source: int
    served: dict
    pick: int | None
    holders: list
    end: tuple | None = None
    label: int = -1
    is_overlong: bool = False


class PlainModel:
    def __init__(self, settings):
        self.settings, self.places = settings, PlainPlaces(settings)
        self.wins, self.rounds = defaultdict(Counter), defaultdict(Counter)
        self.under_way, self.learned = [], []

    def start(self, point=None):
        point = point or (self.learned[-1].end if self.learned else None)
        source = self.places.source(point) if point else -1
        served, pick = self._serve(ALL if self.settings.predictor == "unconditioned" else source)
        self.under_way.append(PlainTrip(point, source, served, pick, list(self.places.holders)))
        return self.under_way[-1]

    def end(self, trip, point, time_s, is_overlong=False):
        for gone, into in self.places.learn(point, time_s):
            self._merge(gone, into)
        trip.end, trip.label, trip.is_overlong = point, self.places.holders[-1], is_overlong
        for row in () if is_overlong else {trip.source, ALL}:
            self.wins[row][trip.label] += 1
            self.rounds[row].update([-1, *self.places.ids()])
        self.under_way.remove(trip)
        self.learned.append(trip)

    def _merge(self, gone, into):
        for table, combine in ((self.wins, sum), (self.rounds, max)):
            for row in table.values():
                row[into] = combine((row[into], row.pop(gone, 0)))
            table[into].update(table.pop(gone, {}))
        for trip in self.under_way:
            trip.source = into if trip.source == gone else trip.source

    def _serve(self, row):
        name, prior = self.settings.predictor, self.settings.prior
        states, wins, rounds = [-1, *self.places.ids()], self.wins[row], self.rounds[row]

        def merit(place):
            if name != "expert":
                return wins[place]
            return wins[place] / rounds[place] if rounds[place] else -1

        def weight(state):
            if name == "expert":
                return (wins[state] + prior) / (rounds[state] + 1)
            if name == "exp-weights":
                rate = math.sqrt(8 * math.log(len(states)) / max(1, wins.total()))
                return math.exp(rate * wins[state])
            if name == "greedy":
                return float(state == (-1 if pick is None else pick))
            return wins[state] + prior

        pick = max(states[1:], key=lambda k: (merit(k), self.wins[ALL][k], -k), default=None)
        total = sum(map(weight, states))
        return {state: weight(state) / total for state in states}, pick


class PlainOracle:
    def __init__(self, trips, settings, first_trip=0):
        self.settings, self.first_trip = settings, first_trip
        self.ends = [trip.end for trip in trips]
        self.labels = plain_dbscan(self.ends, settings.eps_m, settings.min_points)
        self.counts = defaultdict(Counter)
        for trip, label in zip(trips, self.labels, strict=True):
            for row in () if trip.is_overlong else {self.source(trip.start), ALL}:
                self.counts[row][label] += 1

    def source(self, point):
        if point is None:
            return -1
        pairs = zip(self.labels, self.ends, strict=True)
        distances = [(label, haversine_m(end, point)) for label, end in pairs if label != -1]
        return clearly_nearest(distances, self.settings.source_ratio)

    def regret(self, trip):
        row = self.counts.get(self.source(trip.start)) or self.counts.get(ALL) or Counter([-1])
        truth = {state: row[state] / row.total() for state in {-1, *self.labels}}
        votes = defaultdict(Counter)
        for label, holder in zip(self.labels, trip.holders[self.first_trip :], strict=False):
            if -1 not in (label, holder):
                votes[label][holder] += 1
        image = {label: max(sorted(held), key=held.get) for label, held in votes.items()}
        return plain_hellinger(truth, trip.served, image | {-1: -1})


def plain_hellinger(truth, served, image):
    """`(total, distribution part)`, term by term as the paper has them."""
    total = sum(mass for state, mass in truth.items() if state not in image) / 2
    distribution = 0
    for online, mass in served.items():
        offline = [state for state in image if image[state] == online]
        if not offline:
            total += mass / 2
            continue
        share = math.sqrt(mass / len(offline))
        total += sum((math.sqrt(truth[state]) - share) ** 2 for state in offline) / 2
        together = sum(truth[state] for state in offline)
        distribution += (math.sqrt(together) - math.sqrt(mass)) ** 2 / 2
    return total, distribution
