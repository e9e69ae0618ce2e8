import time
from datetime import UTC, datetime

import numpy as np
import pytest
from sklearn.cluster import DBSCAN

from tests.support.commands import tripcast
from tests.support.files import Read
from tripcast.schemas.times import DAY_US
from tripcast.trips.columns import EARTH_RADIUS_M, distances_m
from tripcast.trips.simulation import first_day, simulate_trips


def offline_places(trips):
    ends = np.radians(np.column_stack([trips.end_lat, trips.end_lon]))
    return DBSCAN(100 / EARTH_RADIUS_M, min_samples=2, metric="haversine").fit(ends).labels_


def test_a_fleet_of_the_papers_size_comes_near_its_statistics():
    trips = simulate_trips(473, 60, seed=1)
    places = [offline_places(own) for own in trips.by_vehicle()]
    assert len(trips) == pytest.approx(74_453, rel=0.05)
    assert np.mean([each.max() + 1 for each in places]) == pytest.approx(15.5, rel=0.05)
    assert np.mean([np.mean(each >= 0) for each in places]) == pytest.approx(0.754, rel=0.05)
    assert trips.distance_m.mean() == pytest.approx(15_570, rel=0.05)
    assert (trips.end_us - trips.start_us).mean() / 60e6 == pytest.approx(17.05, rel=0.05)


def test_trips_follow_one_another_in_the_past_and_in_swedish_time():
    trips = simulate_trips(1, 3000, seed=2)
    assert (trips.start_us[1:] > trips.end_us[:-1]).all()
    assert trips.end_us.max() < time.time() * 1e6
    assert set(trips.start_offset_s) == {3600, 7200}
    missed_m = distances_m(
        trips.end_lat[:-1], trips.end_lon[:-1], trips.start_lat[1:], trips.start_lon[1:]
    )
    assert 100 < np.median(missed_m) < missed_m.max() < 500


def test_a_vehicle_depends_on_the_seed_but_not_on_its_fleet():
    alone = simulate_trips(1, 20, seed=3).events()
    assert next(simulate_trips(5, 20, seed=3).by_vehicle()).events() == alone
    assert simulate_trips(1, 20, seed=4).events() != alone


def test_a_steady_driver_meets_new_places_only_on_moving_house():
    stayer, mover = simulate_trips(2, 120, seed=1, steady=True, moves={1: 60}).by_vehicle()
    moved_us = datetime.combine(first_day(120), datetime.min.time(), UTC).timestamp() * 1e6
    moved_us += 60 * DAY_US
    for trips, least, most in ((stayer, 0, 0.05), (mover, 0.95, 1)):
        places, after = offline_places(trips), trips.start_us > moved_us
        assert least <= np.mean(~np.isin(places[after], places[~after])) <= most


def test_the_command_writes_a_labelled_file_in_a_new_folder(tmp_path):
    out = tmp_path / "new" / "trips.csv"
    done = tripcast("simulate", "--vehicles", 3, "--days", 9, "--seed", 5, "--out", out)
    read = Read(out)
    assert read.events == simulate_trips(3, 9, seed=5).events()
    assert read.file.synthetic
    assert "synthetic" in done.stderr
