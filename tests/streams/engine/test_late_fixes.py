"""However a vehicle's fixes arrive, it ends up with the trips of those fixes in order of time."""

import random
from datetime import timedelta
from itertools import chain, zip_longest

import pytest

from tests.support.deliveries import deliveries, real_routes, standing_trips
from tests.support.driver import Driver
from tests.support.outcomes import assert_same, direct_outcome, rules_with
from tests.support.records import GYM, HOME, WORK, at, drive, fix, live, tracked_commute
from tests.trips.cutting.journeys import unruly_fixes
from tripcast.model.relearning.past import past_of
from tripcast.streams.engine import reviews
from tripcast.streams.state.keys import REVIEW_PREFIX, fix_chunk_key, late_fixes_key
from tripcast.streams.state.rewriting import StoredVehicle
from tripcast.streams.state.store import MemoryStore

# Longer than the cutter waits for a moving vehicle that says nothing of its ignition.
LONG_SILENCE_S = 11_000


def cutting(**settings):
    return Driver(positions="cut", **settings)


def learned(entries, vehicle_id="a"):
    """The trips that the vehicle's model holds, in order of time."""
    store = MemoryStore()
    store.write(entries)
    past = past_of(StoredVehicle(vehicle_id, rules_with(positions="cut").vehicles, store).tracked)
    return sorted((trip.first_us, trip.last_us, trip.end and trip.end.position) for trip in past)


def assert_has_trips_of(driver, records):
    expected = direct_outcome(records, positions="cut")
    found = driver.idle(LONG_SILENCE_S)
    assert standing_trips(found) == standing_trips(expected)
    for vehicle_id in expected.regret:
        assert learned(driver.store.entries, vehicle_id) == learned(expected.state, vehicle_id)
        assert not list(driver.store.scan(late_fixes_key(vehicle_id)))
    assert found.dead_letters == expected.dead_letters
    assert driver.engine.is_idle
    assert not list(driver.store.scan(REVIEW_PREFIX))
    return found


def test_a_stall_of_the_whole_feed_gives_the_events_of_a_direct_run():
    vans = [drive(f"van-{n}", at(0, 8), HOME, WORK, minutes=40, ignition=True) for n in range(3)]
    at_a_light = drive("waiting", at(0, 8), HOME, GYM) + drive("waiting", at(0, 8, 11), GYM, WORK)
    before = [*chain(*(van[:30] for van in vans)), *at_a_light[:31], at_a_light[30]]
    driver = cutting()
    driver.work(live(before))
    assert not driver.idle(LONG_SILENCE_S).regret
    after = [*chain(*(van[30:] for van in vans)), *at_a_light[31:]]
    driver.work(after)
    assert_same(driver.idle(LONG_SILENCE_S), direct_outcome(before + after, positions="cut"))


def test_silence_ends_a_moving_vans_trip_while_others_are_heard_and_else_after_a_day():
    driver = cutting(gap=900)
    driver.work(live(drive("a", at(0, 8), HOME, WORK) + drive("b", at(0, 8), HOME, WORK)))
    for minute in range(20):
        driver.work(live([fix("b", None, at(0, 8, 11 + minute), (57.75, 12.05 + minute / 100))]))
        driver.idle(60)
    assert [each["ended_by"] for each in driver.outcome.regret["a"]] == ["silence"]
    driver.idle(1000)
    driver.now_s += 86_000
    assert "b" not in driver.idle(100).regret
    assert "b" in driver.idle(500).regret


def test_a_van_that_parks_needs_no_other_to_be_heard():
    parked = [fix("a", None, at(0, 8, 10 + minute), WORK) for minute in (1, 2, 3)]
    driver = cutting()
    driver.work(live(drive("a", at(0, 8), HOME, WORK) + parked))
    assert len(driver.idle(LONG_SILENCE_S).regret["a"]) == 1


@pytest.mark.parametrize("order", ["buffer first", "fresh first", "newest first"])
def test_a_buffer_that_comes_hours_later_replaces_the_false_end(order):
    history = tracked_commute("a", range(3))
    out, on = drive("a", at(3, 8), HOME, WORK, minutes=30), drive("a", at(3, 9), WORK, GYM)
    fresh = drive("a", at(3, 9, 40), GYM, HOME)
    driver = cutting()
    driver.work(history + out[:40])
    *earlier, false_end = driver.idle(LONG_SILENCE_S).regret["a"]
    buffer = out[40:] + on
    driver.restart()
    for record in {
        "buffer first": buffer + fresh,
        "fresh first": fresh[:10] + buffer + fresh[10:],
        "newest first": fresh[:10] + buffer[::-1] + fresh[10:],
    }[order]:
        driver.work([record], after_s=0.1)
    found = assert_has_trips_of(driver, history + out + on + fresh)
    true_end, second, last = found.regret["a"][7:]
    assert (true_end["lat"], true_end["lon"]) == WORK
    assert [each["replaces"] for each in found.regret["a"][7:]] == [[false_end["event_id"]], [], []]
    assert true_end["end_place"] == earlier[-2]["end_place"]
    assert true_end["trip_number"] == false_end["trip_number"]
    is_late = order != "buffer first"
    for event in (true_end, second):
        assert (event["late"], event["hit"] is None) == (is_late, is_late)
    assert (last["late"], last["hit"] is None) == (False, False)
    for events in (found.predictions["a"], found.updates["a"]):
        assert len({each["event_id"] for each in events}) == len(events)


def test_last_week_behind_a_live_trip_is_learned_as_late_and_the_trip_goes_on():
    week, today = tracked_commute("a", range(7)), drive("a", at(8, 8), HOME, WORK)
    driver = cutting()
    driver.work(today[:15])
    driver.work(week)
    found = driver.idle(20)
    assert [(each["late"], each["hit"]) for each in found.regret["a"]] == [(True, None)] * 14
    assert {each["prediction_event_id"] for each in found.regret["a"]} == {None}
    assert driver.tally["relearned_trips"] == 0
    driver.work(today[15:])
    found = assert_has_trips_of(driver, week + today)
    assert len(found.predictions["a"]) == 1
    assert [each["elapsed_s"] for each in found.updates["a"]] == list(range(40, 601, 40))
    vehicle = StoredVehicle("a", driver.rules.vehicles, driver.store).tracked
    assert (vehicle.routes().rows["points"] > 0).sum() == 15


def test_fixes_that_overtake_each_other_still_give_live_trips():
    records = tracked_commute("a", range(2))
    swapped = [records[0], *chain(*zip(records[2::2], records[1::2], strict=False)), records[-1]]
    driver = cutting()
    for record in [each for each in swapped if each]:
        driver.work([record], after_s=1)
    found = assert_has_trips_of(driver, records)
    assert len(found.predictions["a"]) >= 3


def test_a_stretch_from_before_max_age_days_is_one_dead_letter():
    driver = cutting()
    driver.work(tracked_commute("a", [0, 40]))
    driver.work(drive("a", at(1, 8), HOME, WORK) + drive("a", at(13, 8), HOME, WORK))
    found = driver.idle(LONG_SILENCE_S)
    assert [letter["reason"] for letter in found.dead_letters] == ["too_old"]
    assert (driver.tally["late_fixes"], driver.tally["late_trips"]) == (31, 1)


def test_the_log_keeps_max_age_days_of_fixes():
    def chunks(days):
        state = direct_outcome(tracked_commute("a", range(days)), positions="cut", batch_events=31)
        return sum(key.startswith(fix_chunk_key("a")) for key in state.state)

    assert 15 < chunks(60) <= chunks(31)


def test_a_flood_is_reviewed_at_the_limit_and_none_of_it_is_lost(monkeypatch):
    monkeypatch.setattr(reviews, "MAX_HELD_FIXES", 200)
    records = tracked_commute("a", range(12))
    driver = cutting(batch_events=50)
    driver.work(records[-62:])
    assert len(driver.work(records[:-62]).regret["a"]) > 15
    assert_has_trips_of(driver, records)


def test_a_vehicle_that_is_always_corrected_rests_and_the_others_go_on(monkeypatch):
    monkeypatch.setattr(reviews, "RELEARNED_TRIPS_PER_MINUTE", 20)
    history, trip = tracked_commute("a", range(10)), drive("a", at(10, 8), HOME, WORK, every_s=5)
    driver = cutting(gap=6)
    driver.work(history + trip[:20])
    for number, record in enumerate(trip[20:40]):  # Each comes just after its trip was ended.
        driver.idle(16)
        driver.work([record, *drive(f"b-{number}", at(10, 8), HOME, WORK, every_s=5)[:20]])
        assert f"b-{number}" in driver.outcome.predictions
    assert driver.tally["relearned_trips"] <= 20 * 7


def test_a_private_trip_leaves_its_neighbours_correctable():
    first, last = drive("a", at(0, 8), HOME, WORK), drive("a", at(0, 17), GYM, HOME)
    private = drive("a", at(0, 12), WORK, GYM, private=True)
    driver = cutting()
    for records in (first[:20], private, last[:20], first[20:], last[20:]):
        driver.work(records)
        driver.idle(LONG_SILENCE_S)
    assert_has_trips_of(driver, first + last)


@pytest.fixture(scope="module", params=[False, True], ids=["by motion", "by trip id"])
def routes(request, real_data):
    return real_routes(real_data, cars=6, trips=12, with_ids=request.param)


def deliver(driver, cars, chance):
    for lists in zip_longest(*(deliveries(fixes, chance) for fixes in cars), fillvalue=[]):
        records = list(chain(*lists))
        size = chance.choice([5, 50, 1000])
        for first in range(0, len(records), size):
            driver.work(records[first : first + size], after_s=chance.choice([0, 1, 4]))
        driver.wait(chance.choice([0, 0, 0, 20, 20, 20, 400, 400, LONG_SILENCE_S]))
        if chance.random() < 0.1:
            driver.restart()


@pytest.mark.parametrize("seed", range(6))
def test_real_routes_give_the_sorted_runs_trips_however_they_are_delivered(routes, seed):
    chance = random.Random(seed)
    cars = chance.sample(list(routes.values()), 2)
    driver = cutting(cache_mib=chance.choice([0, 64]))
    deliver(driver, cars, chance)
    driver.wait(LONG_SILENCE_S)
    driver.now_s += timedelta(days=1).total_seconds()
    assert_has_trips_of(driver, list(chain(*cars)))
    assert driver.tally["reordered_fixes"] > 50


@pytest.mark.parametrize("seed", range(12))
def test_so_do_the_synthetic_fixes_of_unruly_trackers(seed):
    instants = {each.time_us: each for each in unruly_fixes(seed)[:600]}
    records = live([record_of(each) for each in instants.values()])
    driver = cutting()
    deliver(driver, [records], random.Random(seed))
    driver.wait(LONG_SILENCE_S)
    driver.now_s += timedelta(days=1).total_seconds()
    assert_has_trips_of(driver, records)


def record_of(sent):
    fields = {name: getattr(sent, name) for name in ("speed_kmh", "ignition", "accuracy_m")}
    return fix("a", sent.trip_id, sent.time_us / 1e6, (sent.lat + 50, sent.lon), **fields)


@pytest.mark.parametrize("seed", range(3, 6))
def test_a_files_last_trips_end_although_restarts_come_before_their_reviews(real_data, seed):
    cars = list(real_routes(real_data, cars=10, trips=12, with_ids=False).values())
    chance, timing = random.Random(1), random.Random(seed)
    rounds = zip_longest(*(deliveries(fixes, chance) for fixes in cars), fillvalue=[])
    driver, share_worked = Driver(positions="cut", gap=12, grace_s=0), timing.choice([0.2, 0.5, 1])
    for number, lists in enumerate(rounds, 1):
        driver.publish([each._replace(line=1) for each in chain(*lists)])
        for _ in range(timing.choice([1, 1, 3, 20]) if timing.random() < share_worked else 0):
            driver.work_quietly(after_s=timing.choice([0.1, 1]))
        if number % 6 == 0:
            driver.now_s += timing.choice([3, 10])
            driver.restart()
            driver.work_quietly(after_s=0.1)
    expected = direct_outcome(chain(*cars), positions="cut", gap=12)
    assert standing_trips(driver.idle(600)) == standing_trips(expected)
