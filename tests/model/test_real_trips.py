"""The reference values, on the Vehicle Energy Dataset."""

from collections import Counter

import numpy as np
import pytest
from sklearn.cluster import DBSCAN

from tests.model.driving import spec_of
from tripcast.model.geo import EARTH_RADIUS_M
from tripcast.model.settings import ModelSettings
from tripcast.model.vehicle import Vehicle
from tripcast.schemas.events import Kind, TripEvent
from tripcast.study.per_vehicle.hindsight import Hindsight, offline_places


def stream(car, spec):
    """The regret events of a car's trips, in the order that they were given."""
    events = []
    for trip in range(car.count):
        start = car.start_us[trip], 0, car.start_lat[trip], car.start_lon[trip]
        end = car.end_us[trip], 0, car.end_lat[trip], car.end_lon[trip]
        events += [TripEvent(Kind.START, "car", str(trip), *_plain(start))]
        events += [TripEvent(Kind.END, "car", str(trip), *_plain(end))]
    events.sort(key=lambda event: (event.time_us, -event.kind))
    vehicle = Vehicle("car", spec)
    outputs = [vehicle.apply(event, Counter()) for event in events]
    return sorted(
        (each for each in outputs if "hit" in each), key=lambda each: int(each["trip_id"])
    )


def _plain(values):
    return [np.asarray(value).item() for value in values]


@pytest.fixture(scope="module")
def hindsights(ved_cars):
    return [Hindsight(car, ModelSettings()) for car in ved_cars if car.count >= 30]


def test_bayes_hits_and_hindsight_agrees_with_the_stream(ved_cars):
    spec, hits, exact = spec_of(), [], 0
    for car in ved_cars:
        regrets, run = stream(car, spec), Hindsight(car, spec.settings).run(spec)
        hits += [regret["hit"] for regret in regrets]
        assert [regret["hit"] for regret in regrets] == list(run.miss_distance_m <= 200)
        labels = [-1 if each["end_place"] is None else each["end_place"] for each in regrets]
        assert labels == list(run.labels)
        last = max(regrets, key=lambda regret: regret["trip_number"])
        if last["exact"]:
            exact += 1
            assert last["cumulative"]["total"] == pytest.approx(run.total_regret.sum())
    assert exact > 20
    assert len(hits) == 32_552
    assert np.mean(hits) == pytest.approx(0.302, abs=0.0005)


@pytest.mark.parametrize(
    ("predictor", "total", "distribution"),
    [
        ("bayes", 0.290, 0.159),
        ("expert", 0.291, 0.160),
        ("unconditioned", 0.330, 0.200),
        ("exp-weights", 0.427, 0.298),
        ("greedy", 0.511, 0.380),
    ],
)
def test_mean_regret(hindsights, predictor, total, distribution):
    runs = [hindsight.run(spec_of(predictor=predictor)) for hindsight in hindsights]
    totals = np.concatenate([run.total_regret for run in runs])
    distributions = np.concatenate([run.distribution_regret for run in runs])
    assert (totals.mean(), distributions.mean()) == pytest.approx((total, distribution), abs=0.003)


def test_regret_falls_at_every_busy_source(hindsights):
    falls = []
    for hindsight in hindsights:
        regret = hindsight.run(spec_of()).total_regret
        for source in set(hindsight.sources) - {-1}:
            steps = regret[hindsight.sources == source]
            if 41 <= len(steps) <= 100:
                half = len(steps) // 2
                falls.append(steps[-half:].sum() < steps[:half].sum())
    assert falls == [True] * 51


@pytest.mark.parametrize("min_points", [2, 3, 5])
def test_offline_places_equal_scikit_learns(ved_cars, min_points):
    theirs = DBSCAN(eps=100 / EARTH_RADIUS_M, min_samples=min_points, metric="haversine")
    for car in ved_cars:
        theirs.fit(np.radians(np.column_stack((car.end_lat, car.end_lon))))
        settings = ModelSettings(min_points=min_points)
        labels, is_core = offline_places(car.end_lat, car.end_lon, settings)
        assert list(labels) == list(theirs.labels_)
        assert list(np.flatnonzero(is_core)) == list(theirs.core_sample_indices_)
