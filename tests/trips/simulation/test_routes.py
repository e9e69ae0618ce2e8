"""The GPS log of a synthetic fleet, and its zones."""

import json
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

from tests.support.commands import tripcast
from tests.support.files import Read
from tripcast.trips.columns import distances_m
from tripcast.trips.simulation import simulate_fixes, simulate_trips
from tripcast.trips.simulation.roads import find_route


def test_a_route_joins_its_ends_without_jumps_or_long_detours():
    random = np.random.default_rng(1)
    for straight_m in (30, 600, 3000, 20_000, 200_000):
        for _ in range(10):
            start = complex(*random.uniform(-2e4, 2e4, 2))
            end = start + straight_m * np.exp(1j * random.uniform(0, 7))
            points = find_route(start, end, "habit").points
            steps_m = np.abs(np.diff(points))
            assert np.abs(points[[0, -1]] - [start, end]).max() < 1
            assert steps_m.max() < 80
            assert steps_m.sum() < 2 * straight_m + 600


def test_a_habit_keeps_to_its_way_and_other_drivers_share_its_roads():
    def shared(start, habit):
        usual, other = (
            set(find_route(at, 14_000 + 11_000j, way).points.round().tolist())
            for at, way in ((start, "a"), (start + 60 + 40j, habit))
        )
        return len(usual & other) / len(usual)

    starts = range(0, 5000, 170)
    assert np.mean([shared(start, "a") for start in starts]) > 0.8
    assert 0.2 < np.mean([shared(start, f"b{start}") for start in starts]) < 0.7


def test_speeds_are_those_of_roads_and_agree_with_the_odometer():
    log = pa.Table.from_batches(simulate_fixes(simulate_trips(1, 20, seed=1), seed=1))
    on = log["ignition"].to_numpy()
    speed_kmh, odometer_m = log["speed_kmh"].to_numpy(), log["odometer_m"].to_numpy()
    assert 30 < np.median(speed_kmh[on]) < 80
    assert speed_kmh.max() < 150
    assert 0.02 < np.mean(speed_kmh[on] == 0) < 0.25
    assert not speed_kmh[~on].any()
    assert speed_kmh.sum() / 3.6 == pytest.approx(odometer_m[-1] - odometer_m[0], rel=0.01)


def test_the_slowest_tracker_gives_back_its_trips_and_zones_hold_many_ends(tmp_path):
    log, zones = tmp_path / "log.csv", tmp_path / "zones.geojson"
    fleet = "--vehicles", 4, "--days", 20, "--seed", 1
    tripcast(
        "simulate", *fleet, "--points", "--fix-interval-s", 300, "--out", log, "--zones-out", zones
    )
    truth, found = simulate_trips(4, 20, seed=1), Read(log).file.complete_trips()
    assert Counter(found.end_us) == Counter(truth.end_us)

    features = json.loads(zones.read_text())["features"]
    assert len({each["properties"]["name"] for each in features}) == 24
    lon, lat = np.array([each["geometry"]["coordinates"] for each in features]).T
    inside = distances_m(truth.end_lat[:, None], truth.end_lon[:, None], lat, lon) <= 200
    assert inside.sum(axis=1).max() == 1
    assert inside.any(axis=1).mean() > 0.5
