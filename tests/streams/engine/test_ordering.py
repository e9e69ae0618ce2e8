import random
from datetime import timedelta

import pytest

from tests.support.driver import Driver
from tests.support.outcomes import assert_same, direct_outcome, vehicle_states
from tests.support.records import GYM, HOME, WORK, at, commute, end, start, trip
from tripcast.schemas.events import Kind


def unruly_fleet(rng, wrong_clocks):
    """Overlaps, ties, lost and repeated events and missing ids, in each vehicle's time order."""
    timed = []
    for car in ("a", "b", "c", "d"):
        with_ids, moment = rng.random() < 0.7, at(0)
        for number in range(40):
            moment += timedelta(minutes=rng.choice([5, 30, 60, 600, 3000]))
            arrival = moment + timedelta(minutes=rng.choice([1, 5, 20, 30, 90]))
            if not with_ids:  # Or a lone end could pass for that of a trip that takes no time.
                arrival += timedelta(seconds=1)
            for make, time in ((start, moment), (end, arrival)):
                shown = time
                if wrong_clocks and rng.random() < 0.05:
                    shown += timedelta(days=rng.choice([-7000, -1, -0.01, 0.2, 300]))
                place = rng.choice([HOME, WORK, GYM])
                record = make(car, str(number) if with_ids else None, shown, place)
                timed += [(time, -record.kind, record)] * rng.choices([0, 1, 2], [1, 16, 1])[0]
    return [record for *_, record in sorted(timed, key=lambda each: each[:2])]


def finish(driver):
    driver.work()
    outcome = driver.work(after_s=2)
    assert not driver.engine.held
    return outcome


@pytest.mark.parametrize("seed", range(25))
def test_a_backlog_gives_the_same_however_it_is_fetched_batched_and_interrupted(seed):
    rng = random.Random(seed)
    records = unruly_fleet(rng, wrong_clocks=True)
    driver = Driver(batch_events=rng.choice([1, 7, 100]), cache_mib=rng.choice([0, 64]))
    driver.publish(records)
    for _ in range(150):
        driver.fetch(rng.choice([(0, 40), (40, 0), (1, 1), (3, 5)]))
        driver.step()
        driver.now_s += rng.choice([0, 5])
        if rng.random() < 0.1:
            driver.restart()
    expected, spec = direct_outcome(records), driver.rules.model
    assert_same(finish(driver), expected)
    assert vehicle_states(driver.store.entries, spec) == vehicle_states(expected.state, spec)


@pytest.mark.parametrize("seed", range(25))
def test_live_events_in_time_order_give_the_same_as_their_backlog(seed):
    rng = random.Random(seed)
    records = unruly_fleet(rng, wrong_clocks=False)
    driver, unsent = Driver(), records.copy()
    while unsent:
        count = rng.choice([1, 1, 2, 9])
        driver.publish(unsent[:count])
        del unsent[:count]
        for _ in range(rng.randrange(4)):
            driver.fetch((rng.randrange(5), rng.randrange(5)))
            driver.step()
            driver.now_s += rng.choice([0, 5])
    found = finish(driver)
    assert driver.tally["late_events"] == 0
    assert_same(found, direct_outcome(records))


def test_events_in_their_turn_do_not_wait():
    driver = Driver()
    for count, record in enumerate(commute("a", range(2)), 1):
        assert driver.work([record]).count() == 2 * count  # Each has its stop event.


def test_a_start_waits_for_an_open_trips_end_and_no_other_vehicle_does():
    driver = Driver()
    first, its_end, second, _ = commute("a", [0])
    driver.work([first])
    held = driver.work([second, *commute("b", [0])], after_s=1.9)
    assert (len(held.predictions["a"]), len(held.regret["b"])) == (1, 2)
    assert driver.work([its_end], after_s=1.9).predictions["a"][1]["trips_seen"] == 1


def test_an_end_waits_for_its_start():
    driver = Driver()
    its_start, the_end = trip("a", "1", at(0), HOME, WORK)
    assert driver.work([the_end]).count() == 0
    assert driver.work([its_start], after_s=1.9).regret["a"][0]["hit"] is False


def test_an_end_after_the_next_prediction_is_scored_against_its_own():
    driver = Driver()
    *earlier, late_end, next_start, _ = commute("a", range(4))
    driver.work([*earlier, next_start])
    predictions = driver.work(after_s=2).predictions["a"]
    assert len(predictions) == 8
    scored = driver.work([late_end], after_s=5 * 3600).regret["a"][-1]
    assert (scored["prediction_event_id"], scored["hit"]) == (predictions[6]["event_id"], True)
    assert driver.tally["late_events"] == 1


def test_a_start_after_its_own_end_gets_no_prediction():
    driver = Driver()
    late_start, its_end = trip("a", "1", at(0), HOME, WORK)
    driver.work([its_end])
    assert driver.work(after_s=2).regret["a"][0]["hit"] is None
    assert driver.work([late_start]).predictions == {}
    assert driver.tally["late_starts"] == 1


def test_the_grace_runs_only_once_the_other_topic_is_caught_up():
    driver = Driver()
    driver.publish([*commute("b", range(9)), *commute("a", [0])])
    for _ in range(3):
        driver.fetch((100, 1))
        driver.step()
        driver.now_s += 60
    assert "a" not in driver.outcome.predictions
    assert [event["trips_seen"] for event in driver.work().predictions["a"]] == [0, 1]


def test_a_vehicle_goes_on_past_the_limit_of_held_events():
    driver = Driver(max_held_events=10, grace_s=3600)
    ends = [record for record in commute("a", range(8)) if record.kind is Kind.END]
    assert len(driver.work(ends).regret["a"]) == 6
    assert len(driver.engine.held) == 10


def test_the_topics_are_read_in_step():
    driver = Driver(batch_events=50)
    driver.publish(commute("a", range(500)))
    driver.fetch((1000, 0))
    while driver.engine.has_work(driver.now_s):
        driver.step()
    assert 0 < len(driver.engine.held) < 100
