"""Standing, and forecasts that do not jump about."""

import json
from base64 import b64decode
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from tests.model.en_route.streets import TO_GYM, TO_WORK, Van, degrees, fixes_along, miss_m
from tripcast.model import VehicleModel


def parked_at(corner, since_s, seconds, interval_s=10, noise_m=0):
    random = np.random.default_rng(3)
    for after_s in range(interval_s, seconds + 1, interval_s):
        yield since_s + after_s, *degrees(*(corner + random.normal(0, noise_m, 2)))


def drive_and_park(van, corners, seconds, noise_m=0, **pace):
    fixes = list(fixes_along(corners, van.now_s + 12 * 3600, **pace))
    van.model.start_trip(*fixes[0])
    driving = [van.model.update(*fix) for fix in fixes]
    still = parked_at(corners[-1], fixes[-1][0], seconds, pace.get("interval_s", 10), noise_m)
    standing = [van.model.update(*fix) for fix in still]
    return [each for each in driving if each], [each for each in standing if each], fixes[-1][0]


@pytest.mark.parametrize(
    ("speed_m_s", "interval_s", "noise_m"), [(10, 10, 0), (10, 1, 8), (30, 30, 15), (1.4, 5, 5)]
)
def test_updates_cease_two_minutes_after_stopping(speed_m_s, interval_s, noise_m):
    pace = {"speed_m_s": speed_m_s, "interval_s": interval_s}
    driving, standing, _ = drive_and_park(Van(), TO_WORK[:2], 900, noise_m, **pace)
    assert {update["stopped_s"] for update in driving} == {0}
    assert 2 <= len(standing) <= 5
    assert 85 <= standing[-1]["stopped_s"] <= 120


def test_they_resume_when_it_moves_on():
    van = Van()
    *_, stopped_s = drive_and_park(van, TO_WORK[:2], 600)
    onward = [van.model.update(*fix) for fix in fixes_along(TO_WORK[1:], stopped_s + 610)]
    assert any(onward[:4])
    assert {update["stopped_s"] for update in onward if update} == {0}


def test_a_speed_that_sticks_while_parked_is_not_believed():
    van = Van()
    *_, stopped_s = drive_and_park(van, TO_WORK[:2], 0)
    still = parked_at(TO_WORK[1], stopped_s, 600)
    assert not any([van.model.update(*fix, speed_kmh=36) for fix in still][15:])


@pytest.mark.parametrize("days", [0, 12])
def test_where_it_stands_becomes_a_destination_that_is_reached_already(days):
    _, standing, _ = drive_and_park(Van().commute(days), TO_WORK[:2], 300)
    chances = []
    for update in standing[1:]:
        (here,) = (each for each in update["destinations"] if miss_m(each, TO_WORK[1]) < 50)
        assert (here["remaining_m"], here["eta"]["p50_s"]) == (0, 200)
        listed = sum(each["probability"] for each in update["destinations"])
        rest = update["other_probability"] + update["new_place_probability"]
        assert listed + rest == pytest.approx(1)
        chances.append(here["probability"])
    assert chances == sorted(chances)
    assert chances[-1] > (0.2 if days else 0.7)


def test_a_van_that_is_parked_at_work_is_not_still_on_its_way_there():
    _, standing, _ = drive_and_park(Van().commute(12), TO_WORK, 300)
    for update in standing[1:]:
        pick = update["destinations"][0]
        assert miss_m(pick, TO_WORK[-1]) < 50
        assert pick["arrival_time"] < update["time"]


def test_a_vehicle_whose_fixes_go_on_when_parked_is_sooner_taken_to_have_arrived():
    lingering, prompt = Van(), Van()
    for van, seconds in (lingering, 200), (prompt, 0):
        for corners in [TO_GYM, TO_GYM[::-1]] * 4:
            *_, stopped_s = drive_and_park(van, corners, seconds)
            van.model.end_trip(stopped_s, *degrees(*corners[-1]))
            van.now_s += 12 * 3600

    def chance_here(van):
        listed = drive_and_park(van, TO_WORK[:2], 70)[1][-1]["destinations"]
        return sum(each["probability"] for each in listed if miss_m(each, TO_WORK[1]) < 50)

    assert chance_here(lingering) > 2 * chance_here(prompt) > 0


@pytest.mark.parametrize("speed_m_s", [1.4, 10])
def test_stop_and_go_does_not_throw_the_arrival_about(speed_m_s):
    van = Van().commute(6, speed_m_s=speed_m_s, interval_s=200 / speed_m_s)
    start_s = van.now_s + 12 * 3600
    fixes = list(fixes_along(TO_WORK, start_s, speed_m_s=speed_m_s))
    updates = van.follow([(s + 20 * np.sin((s - start_s) / 25), *at) for s, *at in fixes])
    picks = [update["destinations"][0] for update in updates]
    durations_s = [pick["eta"]["p50_s"] for pick in picks if miss_m(pick, TO_WORK[-1]) < 50]
    assert len(durations_s) > 0.7 * len(updates)
    assert max(abs(after - before) for before, after in pairwise(durations_s)) < 120
    for update in updates:
        chances = [each["probability"] for each in update["destinations"]]
        assert chances == sorted(chances, reverse=True)


def test_a_trip_that_format_1_stored_goes_on():
    stored = json.loads(Path(__file__).with_name("synthetic-open-trip-format-1.json").read_text())
    model = VehicleModel.from_bytes("van", b64decode(stored["vehicle"]))
    updates = [update for fix in stored["later_fixes"] if (update := model.update(*fix))]
    assert [update["travelled_m"] for update in updates] == stored["travelled_m"]
    assert miss_m(updates[-1]["destinations"][0], TO_WORK[-1]) < 50
    assert model.end_trip(*stored["later_fixes"][-1])["en_route"]["three_quarters"]
