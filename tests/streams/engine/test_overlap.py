"""A trip that two sources tell of is learned once."""

from datetime import timedelta

import pytest

from tests.streams.engine.test_rewriting import give, seed_of, settled
from tests.support.driver import Driver
from tests.support.outcomes import direct_outcome, without_place_ids
from tests.support.records import HOME, WORK, at, commute, drive, end, tracked_commute, trip
from tripcast.model.relearning.past import past_of
from tripcast.streams.state.keys import REVIEW_PREFIX
from tripcast.streams.state.rewriting import StoredVehicle
from tripcast.streams.state.vehicle import VehicleState


def errands(*, ids="seed", seconds=0, days=range(6)):
    """Each to a place that is new, and back home. They take ten minutes."""
    records = []
    for day in days:
        place, time = (57.6 + day / 50, 12.2), at(day, 8) + timedelta(seconds=seconds)
        records += trip("a", f"{ids}-{day}-out", time, HOME, place, minutes=10)
        records += trip(
            "a", f"{ids}-{day}-back", time + timedelta(hours=2), place, HOME, minutes=10
        )
    return records


def trips_in_model(driver):
    stored = StoredVehicle("a", driver.rules.vehicles, driver.store)
    vehicle = VehicleState("a", stored.metadata, driver.rules.vehicles, driver.store)
    assert len(past_of(vehicle.tracked)) == len(past_of(stored.tracked))
    return len(past_of(vehicle.tracked))


@pytest.mark.parametrize(("ids", "seconds"), [("seed", 0), ("live", 0), ("live", 7), ("live", -7)])
def test_seeded_trips_that_the_feed_then_brings_are_published_as_if_never_seeded(ids, seconds):
    driver = Driver()
    give(driver, seed_of(errands()))
    feed = errands(ids=ids, seconds=seconds, days=range(3, 6))
    found = without_place_ids(settled(driver, feed))
    expected = without_place_ids(direct_outcome(errands(days=range(3)) + feed))
    assert found.predictions["a"] == expected.predictions["a"][6:]
    assert found.regret["a"] == expected.regret["a"][6:]
    assert not any(event["hit"] for event in found.regret["a"][::2])
    driver.idle(30)
    assert trips_in_model(driver) == 12
    assert driver.tally["relearned_trips"] == 6
    assert len(settled(driver, feed).regret["a"]) == 6


def test_seeded_trips_that_the_feed_does_not_bring_are_learned_again_after_a_restart():
    driver = Driver()
    give(driver, seed_of(errands()))
    assert len(settled(driver, errands(ids="live", seconds=3, days=[2])).regret["a"]) == 2
    assert len(past_of(StoredVehicle("a", driver.rules.vehicles, driver.store).tracked)) == 12
    driver.restart()
    driver.idle(30)
    assert trips_in_model(driver) == 12
    assert not list(driver.store.scan(REVIEW_PREFIX))
    assert len(settled(driver, errands(ids="live", days=[4])).regret["a"]) == 4
    driver.idle(30)
    assert trips_in_model(driver) == 12


@pytest.mark.parametrize("taken", range(0, 24, 3))
def test_a_seed_that_overtakes_the_feed_costs_no_output(taken):
    driver, feed = Driver(), errands(ids="live", seconds=5)
    settled(driver, feed[:taken])
    give(driver, seed_of(errands()))
    found = settled(driver, feed[taken:])
    assert len(found.predictions["a"]) == len(found.regret["a"]) == 12
    assert not any(event["hit"] for event in found.regret["a"][::2])
    driver.idle(30)
    assert trips_in_model(driver) == 12


def test_a_seed_and_then_the_fixes_of_its_trips_give_each_once():
    driver = Driver(positions="cut", gap=900)
    give(driver, seed_of(tracked_commute("a", range(4)), positions="cut"))
    assert len(settled(driver, tracked_commute("a", [2, 3, 4])).regret["a"]) == 6
    assert len(settled(driver, tracked_commute("a", [0])).regret["a"]) == 6
    assert trips_in_model(driver) == 10


@pytest.mark.parametrize("seconds", [-40, 0, 40])
def test_cutting_the_trips_that_starts_and_ends_have_taught_adds_none(seconds):
    taught, driver = Driver(), Driver(positions="cut", gap=900)
    settled(taught, commute("a", range(3)))
    driver.store = taught.store
    driver.restart()
    fixes = [
        each
        for day in range(4)
        for hour, way in ((8, (HOME, WORK)), (17, (WORK, HOME)))
        for each in drive("a", at(day, hour) + timedelta(seconds=seconds), *way, minutes=20)
    ]
    found = settled(driver, fixes)
    assert [event["trip_number"] for event in found.regret["a"]] == [7, 8]
    assert len(found.predictions["a"]) == 2


@pytest.mark.parametrize("trip_id", [None, "0-back", "another"])
@pytest.mark.parametrize("seconds", [-1, 1])
def test_an_end_that_is_sent_again_a_second_off_is_a_repeat(trip_id, seconds):
    driver = Driver()
    settled(driver, commute("a", [0]))
    again = end("a", trip_id, at(0, 17, 20) + timedelta(seconds=seconds), HOME)
    found = settled(driver, [again])
    assert (len(found.regret["a"]), found.dead_letters, driver.tally["repeats"]) == (2, [], 1)


def test_two_named_trips_that_are_open_at_once_are_two():
    first = trip("a", "first", at(0, 8), HOME, WORK)
    second = trip("a", "second", at(0, 8, 5), HOME, WORK)
    found = settled(Driver(), [first[0], second[0], first[1], second[1]])
    assert [event["trip_id"] for event in found.regret["a"]] == ["first", "second"]
