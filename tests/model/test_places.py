"""The checks that every place finder must pass, and the limits on places."""

import random
from typing import get_args

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.model.driving import DAY, HOME, SHOP, WORK, Car, spot
from tests.model.reference.plain_model_places import haversine_m, plain_dbscan
from tripcast.model.settings import ModelSettings
from tripcast.model.state.tables import tables_in
from tripcast.study.per_vehicle.hindsight import offline_places

FINDERS = get_args(ModelSettings.model_fields["places"].annotation)
every_finder = pytest.mark.parametrize("places", FINDERS)


def tables_of(car):
    return tables_in(car.vehicle._state.buffer)


def scattered(seed, count, side_m):
    chance = random.Random(seed)
    return [spot(chance.uniform(0, side_m), chance.uniform(0, side_m)) for _ in range(count)]


def position(place):
    return place["lat"], place["lon"]


@every_finder
@pytest.mark.parametrize("min_points", [1, 2, 3, 5])
def test_a_spot_becomes_a_place_on_visit_m(places, min_points):
    car = Car(places=places, min_points=min_points)
    labels = [car.drive(WORK)[1]["end_place"] for _ in range(min_points + 1)]
    assert labels == [None] * (min_points - 1) + [0, 0]
    [place] = car.vehicle.places()
    assert haversine_m(position(place), WORK) < 0.02
    assert place["visits"] == min_points + 1


@every_finder
@pytest.mark.parametrize(("days", "label"), [(27.9, 0), (28.1, None)])
def test_a_lone_point_expires(places, days, label):
    car = Car(places=places)
    car.drive(SHOP, rest_s=days * DAY)
    car.drive(WORK)
    assert car.drive(SHOP)[1]["end_place"] == label


@every_finder
@pytest.mark.parametrize(
    ("visits", "middle"),
    [
        ([(-16.5, 179.9998), (-16.5, -179.9998), (-16.5, 180), (-16.5, -180)], (-16.5, 180)),
        ([(89.9998, lon) for lon in (0, 180, 90, -90)], (90, 0)),
        ([(-89.9998, lon) for lon in (0, 180, 90, -90)], (-90, 0)),
    ],
)
def test_one_place_across_the_date_line_or_around_a_pole(places, visits, middle):
    car = Car(places=places)
    _, regret = car.drive(*visits * 3)
    [place] = car.vehicle.places()
    assert haversine_m(position(place), middle) < 25
    assert regret["hit"]
    assert list(offline_places(*np.transpose(visits), car.spec.settings)[0]) == [0] * 4


@every_finder
def test_a_spot_that_creeps_keeps_its_id(places):
    car = Car(places=places)
    car.drive(HOME, HOME, WORK)
    for week in range(52):
        for _ in range(2):
            assert car.drive(spot(30 * week), rest_s=DAY)[1]["end_place"] == 0
            car.drive(WORK, rest_s=2.5 * DAY)


@every_finder
def test_a_merge_keeps_the_lowest_id_and_relabels_a_trip_under_way(places):
    car = Car(places=places)
    car.drive(HOME, HOME, spot(260), spot(260), WORK, WORK)
    assert car.start(car.now_s, spot(260), "under way")["source_place"] == 1
    assert car.drive(spot(130))[1]["merged_places"] == [{"from": 1, "into": 0}]
    assert car.end(car.now_s, WORK, "under way")["source_place"] == 0
    assert car.drive(SHOP, SHOP)[1]["end_place"] == 3
    assert car.place_ids() == [0, 2, 3]


@every_finder
@given(seed=st.integers(0, 10**6), predictor=st.sampled_from(["bayes", "expert"]))
@settings(max_examples=15)
def test_merges_keep_the_counts(places, seed, predictor):
    car = Car(places=places, predictor=predictor)
    labels, from_a_place, known = [], 0, set()
    for stop in scattered(seed, 120, 1200):
        _, regret = car.drive(stop)
        for merge in regret["merged_places"]:
            assert merge["into"] < merge["from"]
            labels = [merge["into"] if label == merge["from"] else label for label in labels]
        labels.append(regret["end_place"])
        from_a_place += regret["source_place"] is not None
        known |= set(car.place_ids())
    assert known > set(car.place_ids()), "there were merges"
    tables = tables_of(car)
    links = tables.links[: tables.head[0].links]
    overall = links[links["source"] == 0]
    counted = dict(zip(tables.places["id"][overall["target"]], overall["trips"], strict=True))
    assert counted == {-1 if each is None else each: labels.count(each) for each in labels}
    assert links["trips"].sum() == 120 + from_a_place
    held = np.count_nonzero(tables.ends["place"])
    assert sum(place["visits"] for place in car.vehicle.places()) == held


def agreement_with_dbscan(stops, radius_fraction):
    """The share of pairs of ends that V1 and DBSCAN both put together, or both keep apart."""
    car = Car(radius_fraction=radius_fraction, expiry_days=100_000)
    car.drive(*stops)
    online = tables_of(car).ends["place"][: len(stops)]
    offline = np.array(plain_dbscan(stops, 100, 2)) + 1
    together = [(each == each[:, None]) & (each > 0) for each in (online, offline)]
    return np.mean(together[0] == together[1])


@given(seed=st.integers(0, 10**6))
@settings(max_examples=10)
def test_v1_approaches_dbscan_as_its_centroids_shrink(seed):
    stops = scattered(seed, 100, 1200)
    assert agreement_with_dbscan(stops, 1) < agreement_with_dbscan(stops, 1e-6) == 1


@given(
    seed=st.integers(0, 10**6),
    min_points=st.integers(1, 6),
    side_m=st.sampled_from([80, 400, 900]),
)
@settings(max_examples=40)
def test_offline_places_equal_a_plain_dbscan(seed, min_points, side_m):
    stops = scattered(seed, 70, side_m)
    labels, _ = offline_places(*np.transpose(stops), ModelSettings(min_points=min_points))
    assert list(labels) == plain_dbscan(stops, 100, min_points)


@every_finder
def test_beyond_500_places_the_least_recently_used_goes(places):
    car = Car(places=places)
    for number in range(500):
        car.drive(spot(1000 * number), spot(1000 * number))
    car.drive(HOME)
    car.start(car.now_s, spot(1000), "under way")
    assert car.drive(SHOP, SHOP)[1]["dropped_places"] == [1]
    assert car.place_ids() == [0, *range(2, 501)]
    assert car.end(car.now_s, HOME, "under way")["source_place"] is None
    assert car.drive(spot(1000), spot(1000))[1]["end_place"] == 501


@every_finder
def test_beyond_500_lone_points_the_least_recently_used_goes(places):
    car = Car(places=places)
    car.drive(*[spot(1000 * number) for number in range(501)], rest_s=1000)
    assert car.drive(spot(1000), rest_s=1000)[1]["end_place"] == 0
    assert car.drive(spot(0))[1]["end_place"] is None


def test_beyond_the_centroids_a_place_shrinks_and_then_goes():
    car = Car(max_centroids=4)
    car.drive(HOME, spot(80), spot(160), WORK, WORK)
    assert haversine_m(position(car.vehicle.places()[0]), spot(120)) < 0.1
    assert car.drive(SHOP, SHOP)[1]["dropped_places"] == [0]
    assert car.place_ids() == [1, 2]
