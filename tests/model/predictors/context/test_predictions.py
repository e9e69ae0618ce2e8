import math
import random
from collections import Counter
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from tests.model.driving import untidy_events
from tests.model.predictors.context.journeys import (
    DAY,
    GYM,
    HOME,
    HOUR,
    SHOP,
    WORK,
    Driver,
    metres,
    results_of,
    spec_of,
)
from tripcast.jit.scratch import workspace
from tripcast.model.predictors.recent import WINDOW_TRIPS
from tripcast.model.vehicle import Vehicle, packed_event
from tripcast.schemas.events import Kind
from tripcast.study.fitting.work_vehicles import work_vehicle


def pick(prediction):
    return prediction["destinations"][0]


def assert_keeps_the_contract(prediction):
    listed = prediction["destinations"]
    shares = [each["probability"] for each in listed]
    rest = [prediction["other_probability"], prediction["new_place_probability"]]
    assert sum(shares + rest) == pytest.approx(1)
    assert min(shares + rest) >= 0
    assert shares == sorted(shares, reverse=True)
    assert (1 <= len(listed) <= 5) == (prediction["trips_seen"] > 0)
    assert all(metres(one, other) > 200 for one, other in combinations(listed, 2))
    for each in listed:
        assert 0 <= each["hit_probability"] <= 1
        assert 0 <= each["eta"]["p10_s"] <= each["eta"]["p50_s"] <= each["eta"]["p90_s"]
    if listed:
        assert 0 <= prediction["area"]["probability"] <= 1


def test_it_is_the_default_and_regret_is_that_of_bayes():
    events = untidy_events(1, 80)
    pairs = zip(results_of(events), results_of(events, predictor="bayes"), strict=True)
    regrets = [pair for pair in pairs if "cumulative" in pair[0]]
    assert len(regrets) > 60
    for ours, theirs in regrets:
        assert (ours["model"], ours["regret_model"]) == ("v1+context", "v1+bayes")
        assert ours["cumulative"] == theirs["cumulative"]
        assert ours["regret_model_hit"] == theirs["hit"]


def test_a_first_trip_lists_nothing_and_a_spot_becomes_a_place():
    driver = Driver()
    first, _ = driver.go(8 * HOUR, WORK)
    assert (first["destinations"], first["area"], first["new_place_probability"]) == ([], None, 1)

    driver.go(16 * HOUR, HOME)
    third, regret = driver.go(DAY + 8 * HOUR, WORK)
    assert metres(pick(third), WORK) < 1
    assert pick(third)["place_id"] is None
    assert regret["hit"]

    driver.go(DAY + 16 * HOUR, HOME)
    assert pick(driver.ask(2 * DAY + 8 * HOUR))["place_id"] == regret["end_place"] == 0


@pytest.mark.parametrize(
    "home, work, gym",
    [
        (HOME, WORK, GYM),
        ((-16.8, 179.97), (-16.8, -179.9999), (-16.85, 179.97)),
        ((90.0, 0.0), (89.95, 40.0), (89.95, -140.0)),
        ((-89.97, 10.0), (-90.0, 0.0), (-89.97, -170.0)),
        ((48.0, 11.0), (40.4, -3.7), (59.3, 18.1)),
    ],
    ids=["ordinary", "across 180", "from a pole", "to a pole", "across a continent"],
)
def test_the_time_of_day_tells_two_trips_from_home_apart(home, work, gym):
    driver = Driver(home)
    driver.routine(range(15), home, work, gym)
    morning, _ = driver.go(15 * DAY + 8 * HOUR, work)
    driver.go(15 * DAY + 16 * HOUR, home)
    evening = driver.ask(15 * DAY + 19 * HOUR)
    for prediction, end in ((morning, work), (evening, gym)):
        assert metres(pick(prediction), end) < 1
        assert metres(prediction["area"], end) < prediction["area"]["radius_m"]
        assert prediction["area"]["probability"] >= pick(prediction)["hit_probability"] > 0.7
        assert_keeps_the_contract(prediction)


def test_a_car_park_across_180_gets_one_point():
    driver = Driver((0.05, 180.0))
    for day in range(10):
        driver.go(day * DAY + 8 * HOUR, (0.0, 179.9997 if day % 2 else -179.9997))
        driver.go(day * DAY + 16 * HOUR, (0.05, 180.0))
    assert metres(pick(driver.ask(10 * DAY + 8 * HOUR)), (0.0, 180.0)) < 10


def test_a_routine_keeps_its_local_hour_when_the_clocks_change():
    summer, winter = Driver(), Driver()
    for driver, offset_s in ((summer, HOUR), (winter, 0)):
        for day in range(20):
            for hour, to in ((8, WORK), (8.5, HOME), (9, GYM), (9.5, HOME)):
                driver.go(day * DAY + hour * HOUR - offset_s, to, offset_s=offset_s)
    ours, theirs = (pick(driver.ask(20 * DAY + 8 * HOUR)) for driver in (summer, winter))
    assert metres(ours, WORK) < 1
    assert ours["probability"] == pytest.approx(theirs["probability"], abs=0.02)


@pytest.mark.parametrize("with_glitch", [False, True])
def test_a_new_job_takes_over_even_after_an_event_years_ahead(with_glitch):
    driver = Driver()
    driver.routine(range(40))
    if with_glitch:
        driver.go(1500 * DAY, HOME)
    driver.routine(range(40, 50), work=SHOP)
    best = pick(driver.ask(50 * DAY + 8 * HOUR))
    assert metres(best, SHOP) < 1
    assert best["hit_probability"] > 0.6


def test_an_end_from_before_the_window_is_not_listed():
    driver = Driver()
    driver.go(0, SHOP)
    driver.routine(range(1, WINDOW_TRIPS // 4 + 1))
    listed = driver.ask(101 * DAY + 8 * HOUR)["destinations"]
    assert sorted(each["place_id"] for each in listed) == [0, 1, 2]


def test_a_full_window_of_different_spots_fits_in_the_scratch_memory():
    driver = Driver()
    for trip in range(WINDOW_TRIPS + 1):
        driver.go(trip * HOUR, (48 + trip * 0.01, 11.0))
    assert len(driver.ask((WINDOW_TRIPS + 2) * HOUR)["destinations"]) == 5
    spec_of().learner.predictor.predict(driver.vehicle._state, 0, (0, 0, 0, 48.0, 11.0))
    assert len(workspace.scratch) / 3 < workspace.scratch[0] < len(workspace.scratch)


def test_a_start_that_is_foreseen_too_early_or_never_comes_changes_nothing():
    events, vehicle, results = untidy_events(5, 200), Vehicle("car", spec_of()), []
    chance, predictor = random.Random(1), spec_of().learner.predictor
    for number, event in enumerate(events):
        starts = [each for each in events[number : number + 4] if each.kind is Kind.START]
        if starts and chance.random() < 0.5:
            predictor.foresee([(vehicle.state, packed_event(chance.choice(starts)))])
        results.append(vehicle.apply(event, Counter()))
    assert results == results_of(events)


def test_what_the_scratch_memory_held_changes_nothing():
    events, vehicle, results = untidy_events(4, 200), Vehicle("car", spec_of()), []
    noise = np.random.default_rng(1)
    for event in events:
        workspace.scratch[:] = noise.integers(-(2**63), 2**63, len(workspace.scratch))
        results.append(vehicle.apply(event, Counter()))
    assert results == results_of(events)


@pytest.mark.parametrize(
    "events, settings",
    [
        (untidy_events(2, 600), {}),
        (untidy_events(3, 200), {"places": "v2", "max_history_trips": 10, "max_places": 2}),
        (work_vehicle("taxi", 500, 1).events(), {}),
    ],
    ids=["crowded", "tight limits", "taxi"],
)
def test_every_prediction_keeps_the_contract(events, settings):
    vehicle = Vehicle("car", spec_of(**settings))
    for event in events:
        result = vehicle.apply(event, Counter())
        if isinstance(result, dict) and "destinations" in result:
            assert_keeps_the_contract(result)
            known = {None, *(place["place_id"] for place in vehicle.places())}
            assert {each["place_id"] for each in result["destinations"]} <= known


def test_ends_all_over_the_earth_give_finite_answers():
    chance, driver = random.Random(4), Driver()
    corners = [(0.0, 10.0), (0.0, -170.0), (90.0, 0.0), (-90.0, 0.0)]
    for trip in range(150):
        anywhere = chance.uniform(-90, 90), chance.uniform(-180, 180)
        prediction, _ = driver.go(trip * DAY, chance.choice([*corners, anywhere]), trip % 3 * HOUR)
        listed = prediction["destinations"]
        assert all(
            math.isfinite(each["lat"] + each["lon"] + each["probability"]) for each in listed
        )
        assert all(each["eta"]["p10_s"] <= each["eta"]["p90_s"] for each in listed)
        assert 0 <= prediction["new_place_probability"] <= 1


def test_changing_any_later_event_changes_no_earlier_prediction():
    events = untidy_events(5, 60)
    original = results_of(events)
    for index, event in enumerate(events):
        changed = replace(event, lat=0.51, lon=10.02, time_us=event.time_us + 1_000_000)
        results = results_of([*events[:index], changed, *events[index + 1 :]])
        assert results[:index] == original[:index]
        assert results[index:] != original[index:]


def test_a_restart_after_every_event_changes_nothing():
    events, spec, stored = untidy_events(6, WINDOW_TRIPS + 100), spec_of(), {}
    results, vehicle = [], Vehicle("car", spec)
    for event in events:
        results.append(vehicle.apply(event, Counter()))
        stored.update(vehicle.changed_parts())
        vehicle = Vehicle.load("car", spec, lambda names: [stored.get(name) for name in names])
    assert results == results_of(events)


def test_a_vehicle_learns_how_far_to_trust_itself():
    steady, wanderer, chance = Driver(), Driver(), random.Random(7)
    steady.routine(range(50))
    for trip in range(200):
        wanderer.go(trip * 6 * HOUR, (chance.uniform(47, 49), chance.uniform(10, 12)))
    assert pick(steady.ask(50 * DAY + 8 * HOUR))["hit_probability"] > 0.95
    assert wanderer.ask(50 * DAY)["new_place_probability"] > 0.95
