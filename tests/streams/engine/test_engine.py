import logging
import threading
from collections import Counter

import pytest

from tests.support.driver import Driver
from tests.support.outcomes import assert_same, direct_outcome, rules_with, vehicle_states
from tests.support.records import GYM, HOME, WORK, at, commute, start, trip
from tripcast.model.predictors.context.predictor import ContextPredictor
from tripcast.model.vehicle import Vehicle
from tripcast.schemas.errors import TripcastError
from tripcast.schemas.events import FileRecord, Kind
from tripcast.streams.state.checkpoint import Checkpoint
from tripcast.streams.state.keys import vehicle_prefix
from tripcast.streams.state.store import StoreError

DAY_S = 86_400


def stored_parts(driver, vehicle_id):
    return list(driver.store.scan(vehicle_prefix(vehicle_id)))


@pytest.mark.parametrize("batch_events", [1, 5, 1000])
def test_a_bug_in_the_model_costs_one_event(monkeypatch, caplog, batch_events):
    its_start, poison = trip("a", "poison", at(3), HOME, GYM)
    before, after = commute("a", range(3)), commute("a", range(4, 7))
    expected = direct_outcome([*before, its_start, *after])
    apply = Vehicle.apply

    def buggy(self, event, tally):
        outcome = apply(self, event, tally)  # The damage is done before it fails.
        if event.lat == GYM[0]:
            raise ZeroDivisionError(f"at {event.lat}")
        return outcome

    monkeypatch.setattr(Vehicle, "apply", buggy)
    with caplog.at_level(logging.ERROR):
        found = direct_outcome([*before, its_start, poison, *after], batch_events=batch_events)
    assert [letter["reason"] for letter in found.dead_letters] == ["model_error"]
    assert (found.predictions, found.regret) == (expected.predictions, expected.regret)
    spec = rules_with().model
    assert vehicle_states(found.state, spec) == vehicle_states(expected.state, spec)
    assert "ZeroDivisionError" in caplog.text
    assert str(GYM[0]) not in caplog.text


@pytest.mark.parametrize("does_fail", [False, True])
def test_starts_that_are_predicted_on_a_second_core_give_the_same(monkeypatch, does_fail):
    records, foresee, elsewhere = [], ContextPredictor.foresee, []
    for number in range(45):
        own = commute(f"car-{number}", range(5), work=(WORK, GYM)[number % 2])
        own += trip(f"car-{number}", "from-nowhere", at(5, number % 7), None, GYM)
        records += own[number % 3 :] + own[-2:]

    def watched(predictor, starts):
        if threading.current_thread() is not threading.main_thread():
            elsewhere.extend(starts)
            if does_fail:
                raise ZeroDivisionError
        foresee(predictor, starts)

    expected = direct_outcome(records, batch_events=1)
    monkeypatch.setattr(ContextPredictor, "foresee", watched)
    found, spec = direct_outcome(records), rules_with().model
    assert len(elsewhere) > 200
    assert_same(found, expected)
    assert vehicle_states(found.state, spec) == vehicle_states(expected.state, spec)


def test_damaged_state_is_no_fault_of_the_event():
    driver = Driver()
    driver.work(commute("a", range(3)))
    key, part = stored_parts(driver, "a")[0]
    driver.store.write({key: part[:-1] + b"?"})
    driver.restart()
    with pytest.raises(StoreError):
        driver.work(commute("a", [4]))


def test_learning_before_a_time_publishes_only_what_follows():
    junk = FileRecord(Kind.END, b"a", b"junk", 1)
    records = [*commute("a", range(3)), *trip("a", "x", at(2, 20), HOME, None), junk]
    records += [*commute("a", range(3, 6)), start("a", "rollover", at(6 - 7168), HOME)]
    everything = direct_outcome(records)
    found = direct_outcome(records, learn_before=at(3).date().isoformat())
    assert found.predictions["a"] == everything.predictions["a"][7:]
    assert found.regret["a"] == everything.regret["a"][6:]
    assert {letter["reason"] for letter in found.dead_letters} == {"not_json", "too_old"}


def test_short_trips_can_be_skipped():
    flap = trip("a", "flap", at(0, 6), HOME, HOME, minutes=0.1)
    for setting in ({"min_trip_seconds": 30}, {"min_trip_metres": 50}):
        found = direct_outcome([*flap, *commute("a", [0])], **setting)
        assert [event["trip_id"] for event in found.regret["a"]] == ["0-out", "0-back"]
        assert found.tally["short_trips"] == 1


def test_an_erased_vehicle_stays_erased_and_its_place_ids_go_on():
    driver, old = Driver(), commute("a", range(4))
    driver.work([*old, *commute("a2", range(4))])
    driver.forget("a", at(5))
    before = driver.work()
    assert not stored_parts(driver, "a")
    assert stored_parts(driver, "a2")
    assert driver.engine.vehicles.peek("a") is None
    driver.restart()
    assert_same(driver.work(old), before)
    assert driver.tally["erased_events"] == len(old)

    anew = driver.work(commute("a", range(6, 8))).regret["a"][8:]
    assert [event["end_place"] for event in anew] == [None, None, 2, 3]
    driver.restart()  # The old erasure must not take what came after it.
    assert driver.work(commute("a", [8])).regret["a"][-1]["trip_number"] == 6


def test_an_erasure_outlives_its_record_in_the_topic():
    driver = Driver()
    driver.work(commute("a", range(4)))
    driver.forget("a", at(5))
    before = driver.work()
    driver.erasures.clear()
    driver.restart()
    driver.work(commute("a", range(4)))
    assert_same(driver.work(after_s=2), before)


def test_an_erasure_takes_what_had_reached_kafka_whatever_its_date():
    driver = Driver()
    driver.now_s = at(0, 1).timestamp()
    driver.publish(commute("a", [0]))
    driver.forget("a", at(0, 2))
    assert driver.work().count() == 0


def test_an_erasure_takes_held_events_too():
    driver = Driver()
    driver.work(trip("a", "1", at(0), HOME, WORK)[1:])
    driver.forget("a", at(1))
    assert driver.work(after_s=2).count() == 0
    assert driver.store.entries == {}


def test_idle_vehicles_expire():
    driver = Driver(expire_idle_days=30)
    driver.work([record for car in range(600) for record in commute(str(car), [0])])
    driver.work(commute("7", [1]), after_s=20 * DAY_S)
    assert driver.tally["erased_vehicles"] == 0
    driver.work(after_s=11 * DAY_S)
    assert driver.tally["erased_vehicles"] == 599
    assert list(vehicle_states(driver.store.entries, driver.rules.model)) == ["7"]


def test_a_backlog_after_an_outage_is_not_idleness():
    driver = Driver(expire_idle_days=2, batch_events=3)
    driver.work([*commute("a", range(5)), *commute("idle", [0])])
    driver.restart()
    driver.publish([*commute("b", range(9)), *commute("a", range(5, 9))])
    assert driver.work(after_s=4 * DAY_S).regret["a"][-1]["trip_number"] == 18
    assert driver.tally["erased_vehicles"] == 1


def test_the_cache_keeps_to_its_budget():
    driver = Driver(cache_mib=1)
    driver.work([record for car in range(1500) for record in commute(str(car), [0])])
    driver.step()
    assert 2**19 < driver.engine.vehicles.cached_bytes <= 2**20


def taking_turns(cars, days):
    """Every other car comes between two trips of one."""
    return [
        record
        for day in days
        for first in (0, 2)
        for car in range(cars)
        for record in commute(str(car), [day])[first : first + 2]
    ]


def test_a_fleet_beyond_the_cache_is_loaded_once_for_several_trips_of_a_backlog(monkeypatch):
    # Scaled down with the cache.
    monkeypatch.setattr("tripcast.streams.engine.budget._MIN_BATCH_VEHICLE_BYTES", 0)
    monkeypatch.setattr("tripcast.streams.engine.engine._RUN_EVENTS", 100)
    records, loads, load = taking_turns(150, range(11)), Counter(), Vehicle.load
    expected, most_held = direct_outcome(records), {}

    def clear_backlog(how):
        monkeypatch.setattr(Vehicle, "load", lambda *given: loads.update([how]) or load(*given))
        driver, most_held[how] = Driver(cache_mib=1, batch_events=1000), 0
        driver.publish(records)
        driver.fetch()
        while driver.engine.has_work(driver.now_s):
            driver.step()
            most_held[how] = max(most_held[how], driver.engine.held.memory_bytes)
        assert driver.engine.held.memory_bytes == 0
        assert_same(driver.outcome, expected)

    clear_backlog("gathering")
    monkeypatch.setattr("tripcast.streams.engine.budget._MAX_BUFFERED_PER_VEHICLE", 1)
    clear_backlog("a little")
    monkeypatch.setattr("tripcast.streams.engine.budget._MAX_HELD_SHARE", 0)
    clear_backlog("in turn")
    assert 0 < loads["gathering"] < loads["in turn"] / 2
    assert loads["gathering"] < loads["a little"]
    assert most_held["a little"] < most_held["gathering"]
    # Its share of the cache, and then one batch of events at under 1 KiB each.
    assert most_held["in turn"] < 2**19 < most_held["gathering"] < 0.75 * 2**20 + 1000 * 1024


def test_a_restart_amid_a_gathered_backlog_changes_nothing():
    records = taking_turns(150, range(4))
    driver = Driver(cache_mib=1, batch_events=300)
    driver.publish(records)
    for _ in range(6):
        driver.fetch()
        for _ in range(2):
            driver.step()
        driver.restart()
    assert_same(driver.work(), direct_outcome(records))


def checkpoint(**changes):
    fields = {"positions": (5, 4), "input_topics": ("s", "e"), "partitions": 4, "nonce": ""}
    fields |= {"model_settings": {"eps_m": 100}, "start_partitioners": None}
    return Checkpoint(**fields | changes)


def test_prefetching_spares_a_step_its_reads_and_changes_nothing(monkeypatch):
    past, future = (
        [record for car in range(70) for record in commute(str(car), days)]
        for days in (range(10), [10])
    )
    future += [*commute("new", [10]), FileRecord(Kind.END, b"\xff", b"junk", 1)]
    plain, ahead = Driver(), Driver()
    for driver in (plain, ahead):
        driver.work(past)
        driver.restart()
    ahead.publish(future)
    ahead.fetch()
    ahead.engine.allow_memory(2**28)
    upcoming = ahead.engine.upcoming_vehicles()
    assert {"0", "69", "new"} < set(upcoming)
    ahead.engine.vehicles.prefetch(upcoming)
    assert ahead.engine.upcoming_vehicles() == []
    monkeypatch.setattr(ahead.store, "read", lambda keys: pytest.fail(f"read {keys}"))
    assert_same(ahead.work(), plain.work(future))
    assert ahead.store.entries == plain.store.entries


def test_prefetching_keeps_the_first_vehicles_within_the_budget():
    driver, cars = Driver(), [str(car) for car in range(100)]
    driver.work([record for car in cars for record in commute(car, range(3))])
    budget = driver.engine.vehicles.cached_bytes // 2
    driver.restart()
    vehicles = driver.engine.vehicles
    vehicles.keep_within(budget)
    for upcoming in (cars, cars[::-1]):
        vehicles.prefetch(upcoming)
        assert vehicles.cached_bytes <= budget
        assert vehicles.worth_prefetching(upcoming[:40]) == []
        assert 50 <= len(vehicles.worth_prefetching(upcoming)) < 100


@pytest.mark.parametrize("part", [0, 1])
def test_prefetching_finds_damaged_state_too(part):
    driver = Driver()
    driver.work(commute("a", range(3)))
    key, stored = stored_parts(driver, "a")[part]
    driver.store.write({key: stored[:-1] + b"?"})
    driver.restart()
    driver.engine.allow_memory(2**20)
    with pytest.raises(StoreError):
        driver.engine.vehicles.prefetch(["a"])


def test_state_of_a_newer_format_is_refused():
    with pytest.raises(TripcastError, match=r"format 99.*upgrade tripcast"):
        Checkpoint.from_bytes(b'{"format": 99, "layout": "unknown"}')


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"partitions": 8}, r"partitions = 4 \(now 8\)"),
        ({"input_topics": ("s2", "e")}, "input topics"),
        ({"model_settings": {"eps_m": 50}}, r"eps_m = 100 \(now 50\)"),
    ],
)
def test_state_serves_only_the_settings_that_wrote_it(changes, named):
    stored = Checkpoint.from_bytes(checkpoint().to_bytes())
    stored.check_serves(checkpoint(positions=(0, 0)))
    with pytest.raises(TripcastError, match=f"{named}.*--app-id"):
        stored.check_serves(checkpoint(**changes))
