"""Trips cut from a topic of fixes, and the timers that close a silent tracker's."""

import json
import random
from datetime import timedelta

import pytest

from tests.support.driver import Driver
from tests.support.outcomes import assert_same, direct_outcome
from tests.support.records import HOME, WORK, at, commute, drive, fix, tracked_commute
from tripcast.model.en_route.open_trip import OpenTrip
from tripcast.model.vehicle import Vehicle
from tripcast.schemas.events import FileRecord, Kind
from tripcast.streams.state.keys import TIMER_PREFIX, vehicle_prefix

# By default the cutter waits three hours for a moving vehicle, which is slow to tick through.
GAP_S, LONG_SILENCE_S = 900, 1000


def cutting(gap=GAP_S, **settings):
    return Driver(positions="cut", gap=gap, **settings)


def test_fixes_alone_give_predictions_updates_and_regret():
    found = direct_outcome(tracked_commute("a", range(5)), positions="cut")
    assert len(found.predictions["a"]) == len(found.regret["a"]) == 10
    last = found.regret["a"][-1]
    assert (last["time"], last["duration_s"]) == ("2024-03-08T17:10:00+00:00", 600)
    assert (last["lat"], last["lon"]) == HOME
    assert last["en_route"] == {"quarter": True, "half": True, "three_quarters": True}
    updates = [each for each in found.updates["a"] if each["trip_id"] == last["trip_id"]]
    # Fixes come every 20 s, so every second one is 30 s or more after the last update.
    assert [each["elapsed_s"] for each in updates] == list(range(40, 601, 40))
    assert {each["prediction_event_id"] for each in updates} == {last["prediction_event_id"]}


@pytest.mark.parametrize("seed", range(6))
def test_it_gives_the_same_however_it_is_batched_and_interrupted(seed):
    rng = random.Random(seed)
    records = [*tracked_commute("a", range(3)), *tracked_commute("b", range(3))]
    records.insert(40, FileRecord(Kind.POSITION, b"a", b"junk", 1))
    driver = cutting(batch_events=rng.choice([1, 7, 100]), cache_mib=rng.choice([0, 64]))
    driver.publish(records)
    for _ in range(100):
        driver.fetch([rng.randrange(9)])
        driver.step()
        if rng.random() < 0.3:
            driver.restart()
    driver.work()
    assert_same(driver.idle(LONG_SILENCE_S), direct_outcome(records, positions="cut"))
    assert driver.engine.is_idle
    assert not list(driver.store.scan(TIMER_PREFIX))


def test_silence_closes_a_trip_just_as_the_next_fix_would():
    morning, evening = drive("a", at(0, 8), HOME, WORK), drive("a", at(0, 17), WORK, HOME)
    driver = cutting()
    driver.work(morning)
    assert "a" not in driver.idle(120).regret
    assert len(driver.idle(LONG_SILENCE_S).regret["a"]) == 1
    driver.work(evening)
    assert_same(driver.idle(LONG_SILENCE_S), direct_outcome(morning + evening, positions="cut"))


def test_a_vehicle_that_falls_silent_at_road_speed_gets_three_hours_to_cross_a_dead_zone():
    driver = cutting(gap=None)
    driver.work(drive("a", at(0, 8), HOME, WORK))
    assert "a" not in driver.idle(10_700).regret
    assert [each["ended_by"] for each in driver.idle(200).regret["a"]] == ["silence"]


def test_an_ignition_off_that_is_in_doubt_closes_a_trip_in_about_a_minute():
    off = fix("a", None, at(0, 8, 10) + timedelta(seconds=5), WORK, ignition=False)
    driver = cutting()
    driver.work([*drive("a", at(0, 8), HOME, WORK, ignition=True), off])
    assert "a" not in driver.idle(50).regret
    assert len(driver.idle(30).regret["a"]) == 1


@pytest.mark.parametrize("trouble", ["down", "stalled", "behind", "cut off"])
def test_a_workers_own_trouble_is_not_silence(trouble):
    fixes = drive("a", at(0, 8), HOME, WORK)
    driver = cutting()
    driver.work(fixes[:15])
    driver.idle(10)
    if trouble == "behind":
        driver.publish(drive("busy", at(0, 8), HOME, WORK, minutes=60, every_s=1))
    if trouble in ("behind", "cut off"):
        for _ in range(LONG_SILENCE_S):
            driver.now_s += 2
            if trouble == "behind":
                driver.fetch([1])
            driver.step()
    else:
        driver.now_s += 86_400
        if trouble == "down":
            driver.restart()
    assert "a" not in driver.idle(10).regret
    driver.work(fixes[15:])
    expected = direct_outcome(fixes, positions="cut")
    assert driver.idle(LONG_SILENCE_S).regret["a"] == expected.regret["a"]


def test_a_timer_outlives_a_restart():
    driver = cutting()
    driver.work(drive("a", at(0, 8), HOME, WORK))
    driver.restart()
    assert len(driver.idle(LONG_SILENCE_S).regret["a"]) == 1


def test_a_fix_neither_loads_nor_stores_the_model(monkeypatch):
    *before, ordinary, with_update = tracked_commute("a", range(20))[:-2]
    driver = cutting()
    published = driver.work(before)
    monkeypatch.setattr(Vehicle, "load", lambda *_: pytest.fail("the model was loaded"))
    for record in (ordinary, with_update):
        driver.restart()
        stored = dict(driver.store.entries)
        found = driver.work([record])
        changed = dict(driver.store.entries.items() - stored.items())
        assert 0 < sum(map(len, changed.values())) < 2500
    assert len(found.updates["a"]) == len(published.updates["a"]) + 1
    assert found.dead_letters == []


def test_an_erasure_takes_the_routes_the_open_trip_and_its_timer():
    driver = cutting()
    before = driver.work(tracked_commute("a", range(3)))
    driver.forget("a", at(4))
    assert_same(driver.idle(LONG_SILENCE_S), before)
    assert [key for key in driver.store.entries if key.startswith(vehicle_prefix("a"))] == []
    assert not list(driver.store.scan(TIMER_PREFIX))
    assert_same(driver.work(tracked_commute("a", range(3))), before)


def test_a_vehicle_that_was_learned_from_trips_gets_updates_from_its_first_fixes():
    learned, driver = Driver(), cutting()
    learned.work(commute("a", range(10)))
    driver.store = learned.store
    driver.restart()
    pick = driver.work(drive("a", at(10, 8), HOME, WORK)).updates["a"][5]["destinations"][0]
    assert (pick["lat"], pick["lon"]) == pytest.approx(WORK, abs=1e-4)


def test_repeated_fixes_are_counted_and_change_nothing():
    records = tracked_commute("a", range(2))
    found = direct_outcome([*records, *records[:5], records[-1]], positions="cut")
    assert_same(found, direct_outcome(records, positions="cut"))
    assert (found.tally["late_fixes"], found.tally["repeat_fixes"]) == (0, 6)


def test_a_fix_with_no_coordinates_is_a_dead_letter_but_one_with_no_fix_is_not():
    wrong_names = fix("a", None, at(0), None, latitude=57.7, longitude=11.9)
    no_fix = fix("a", None, at(0, 1), (0, 0))
    (letter,) = direct_outcome([wrong_names, no_fix], positions="cut").dead_letters
    assert (letter["reason"], "latitude" in letter["value"]) == ("bad_position", True)


@pytest.mark.parametrize("with_junk", [False, True])
def test_a_batch_of_untidy_fixes_gives_what_they_do_one_by_one(with_junk):
    rng, records = random.Random(3), []
    junk = [b"", b"[1]", b"{", b'"{"', b'{"vehicle_id": "a", "time": {}}', b" " * 70_000]
    changes = [{"lat": None, "lon": None}, {"lat": 91}, {"trip_id": 10**25}, {"speed_kmh": "30"}]
    for pair in zip(tracked_commute("a", range(3)), tracked_commute("b", range(3)), strict=True):
        for record in pair:
            change = rng.choice(changes) if rng.random() < 0.1 else {}
            value = json.dumps(json.loads(record.value) | change).encode()
            records.append(record._replace(value=value))
            if with_junk and rng.random() < 0.05:
                records.append(record._replace(value=rng.choice(junk)))
    together = direct_outcome(records, positions="cut")
    assert together.dead_letters and together.updates["a"] and together.regret["b"]
    assert_same(together, direct_outcome(records, positions="cut", batch_events=1))


def test_a_bug_at_one_fix_of_a_run_costs_only_that_fix(monkeypatch):
    records, follow = drive("a", at(0, 8), HOME, WORK), OpenTrip.follow
    fateful_us = round(at(0, 8, 5).timestamp() * 1e6)

    def follow_or_fail(trip, fixes, *rest):
        if fateful_us in fixes["time_us"]:
            raise ZeroDivisionError
        return follow(trip, fixes, *rest)

    expected = direct_outcome([*records[:15], *records[16:]], positions="cut")
    monkeypatch.setattr(OpenTrip, "follow", follow_or_fail)
    found = direct_outcome(records, positions="cut")
    assert [letter["reason"] for letter in found.dead_letters] == ["model_error"]
    assert (found.updates, found.regret) == (expected.updates, expected.regret)
