"""Fixes that update the trips of the start and end topics."""

import random
from datetime import timedelta

import pytest

from tests.support.driver import Driver
from tests.support.outcomes import assert_same, direct_outcome
from tests.support.records import HOME, WORK, at, commute, drive, fix, tracked_commute, trip
from tripcast.schemas.events import Kind


def following(**settings):
    return Driver(positions="follow", **settings)


def direct(records):
    return direct_outcome(records, positions="follow")


def untidy_fleet(rng):
    """Lost and repeated records, parked fixes, and one vehicle each with no fixes and no trips."""
    records = [*commute("no fixes", range(2)), *tracked_commute("no trips", range(1))]
    for car in "ab":
        for day in range(3):
            records += [fix(car, None, at(day, 7, minute), HOME) for minute in range(3)]
            for record in tracked_commute(car, [day], with_trips=True):
                records += [record] * rng.choices([0, 1, 2], [1, 12, 1])[0]
    return records


def finish(driver):
    driver.work()
    outcome = driver.work(after_s=2)
    assert driver.engine.is_idle
    return outcome


def test_every_fix_of_a_trip_counts_and_the_starts_predictions_stay():
    records = tracked_commute("a", range(3), with_trips=True)
    found = direct(records)
    assert [each["elapsed_s"] for each in found.updates["a"]] == list(range(40, 601, 40)) * 6
    plain = direct_outcome([each for each in records if each.kind is not Kind.POSITION])
    for name in ("hit", "miss_distance_m", "step", "cumulative"):
        assert [each[name] for each in found.regret["a"]] == [e[name] for e in plain.regret["a"]]
    assert {each["en_route"] for each in plain.regret["a"]} == {None}


@pytest.mark.parametrize("seed", range(10))
def test_a_backlog_gives_the_same_however_it_is_fetched_batched_and_interrupted(seed):
    rng = random.Random(seed)
    records = untidy_fleet(rng)
    for _ in range(10):
        at_index = rng.randrange(len(records) - 1)
        records[at_index : at_index + 2] = records[at_index + 1], records[at_index]
    driver = following(batch_events=rng.choice([1, 7, 100]), cache_mib=rng.choice([0, 64]))
    driver.publish(records)
    for _ in range(150):
        driver.fetch(rng.choice([(0, 9, 0), (9, 0, 0), (0, 0, 90), (1, 1, 1), (1, 1, 30)]))
        driver.step()
        driver.now_s += rng.choice([0, 5])
        if rng.random() < 0.1:
            driver.restart()
    assert_same(finish(driver), direct(records))


@pytest.mark.parametrize("seed", range(10))
def test_live_events_in_time_order_give_the_same_as_their_backlog(seed):
    rng = random.Random(seed)
    records = untidy_fleet(rng)
    driver, unsent = following(), records.copy()
    while unsent:
        count = rng.choice([1, 2, 9])
        driver.publish(unsent[:count])
        del unsent[:count]
        for _ in range(rng.randrange(3)):
            driver.fetch([rng.randrange(5), rng.randrange(5), rng.randrange(20)])
            driver.step()
            driver.now_s += rng.choice([0, 5])
    assert_same(finish(driver), direct(records))


def test_a_fix_that_overtakes_its_start_waits_for_it():
    start, *fixes, end = tracked_commute("a", [0], with_trips=True)[:33]
    driver = following()
    assert driver.work(fixes).count() == 0
    assert len(driver.work([start], after_s=1).updates["a"]) == 15
    assert_same(driver.work([end]), direct([start, *fixes, end]))


def test_a_fix_never_goes_after_its_end():
    driver = following()
    before = driver.work(trip("a", "t", at(0, 8), HOME, WORK, minutes=10))
    driver.work(drive("a", at(0, 8), HOME, WORK))
    assert_same(finish(driver), before)
    assert driver.tally["parked_fixes"] == 31


def test_a_fix_with_a_wrong_clock_starves_no_other():
    records = tracked_commute("a", range(3), with_trips=True)
    misdated = fix("a", None, at(0, 8) + timedelta(days=200), WORK)
    assert_same(direct([*records[:9], misdated, *records[9:]]), direct(records))
