"""Clocks that leap ahead, and clocks that are steadily off."""

from datetime import datetime, timedelta

import orjson
import pytest

from tests.support.deliveries import standing_trips
from tests.support.driver import Driver
from tests.support.outcomes import direct_outcome
from tests.support.records import HOME, WORK, at, drive, fix, live, tracked_commute
from tripcast.schemas.events import Kind


def time_of(record):
    return datetime.fromisoformat(orjson.loads(record.value)["time"])


def shifted(records, hours):
    def one(record):
        time = time_of(record) + timedelta(hours=hours)
        return record._replace(value=orjson.dumps(orjson.loads(record.value) | {"time": time}))

    return list(map(one, records))


def in_real_time(driver, records, sent=None):
    """Each of `sent` reaches Kafka a second after its twin in `records` truly happened."""
    for record, as_sent in zip(records, sent or records, strict=True):
        driver.wait(min(int(time_of(record).timestamp() - driver.now_s), 1200))
        driver.now_s = time_of(record).timestamp() + 1
        driver.work(live([as_sent]))
    return driver.idle(4)


def new_driver(positions):
    driver = Driver(positions=positions, gap=900)
    driver.now_s = at(0).timestamp()
    return driver


def with_a_leap(records, first, count, hours):
    wrong = shifted(records[first : first + count], hours)
    return records[:first] + wrong + records[first + count :]


@pytest.mark.parametrize("hours", [2, 12])
@pytest.mark.parametrize("first", [40, 62], ids=["under way", "on waking"])
def test_live_fixes_from_a_clock_that_leapt_are_one_dead_letter(hours, first):
    records = tracked_commute("a", range(2))
    driver = new_driver("cut")
    in_real_time(driver, records, with_a_leap(records, first, 10, hours))
    driver.wait(1200)
    driver.work([fix("other", None, at(0), HOME)])
    expected = direct_outcome(records[:first] + records[first + 10 :], positions="cut", gap=900)
    found = driver.idle(100)
    assert found.predictions == expected.predictions
    assert found.regret == expected.regret
    assert [letter["reason"] for letter in found.dead_letters] == ["time_out_of_range"]
    assert driver.tally["misdated_fixes"] == 10


@pytest.mark.parametrize("hours", [2, 12, 24 * 300])
@pytest.mark.parametrize("first", [0, 40, 62], ids=["at first", "under way", "on waking"])
@pytest.mark.parametrize("batch_events", [1, 4000])
def test_in_a_recording_the_unbroken_path_tells_a_leap(hours, first, batch_events):
    records = tracked_commute("a", range(4))
    sent = with_a_leap(with_a_leap(records, first, 10, hours), 165, 10, 3)
    found = direct_outcome(sent, positions="cut", batch_events=batch_events)
    kept = records[:first] + records[first + 10 : 165] + records[175:]
    assert standing_trips(found) == standing_trips(direct_outcome(kept, positions="cut"))
    assert [letter["reason"] for letter in found.dead_letters] == ["time_out_of_range"] * 2
    assert not any(event["late"] for event in found.regret["a"])


@pytest.mark.parametrize("index", [0, 31, 40])
def test_one_fix_from_next_year_moves_no_clock_for_good(index):
    records = tracked_commute("a", range(3))
    driver = Driver(positions="cut")
    for day in range(3):
        driver.work(with_a_leap(records, index, 1, 24 * 300)[62 * day : 62 * (day + 1)])
        found = driver.idle(11_000)
    kept = records[:index] + records[index + 1 :]
    assert standing_trips(found) == standing_trips(direct_outcome(kept, positions="cut"))
    assert not any(event["late"] for event in found.regret["a"])


@pytest.mark.parametrize("is_live", [True, False], ids=["live", "recorded"])
def test_one_start_from_a_clock_that_leapt_leaves_later_trips_their_updates(is_live):
    records = tracked_commute("a", range(2), with_trips=True)
    assert records[0].kind is records[33].kind is Kind.START
    sent = with_a_leap(records, 33, 1, 23)
    if is_live:
        found = in_real_time(new_driver("follow"), records, sent)
    else:
        found = direct_outcome(sent, positions="follow")
    assert [event["en_route"] is not None for event in found.regret["a"]][2:] == [True, True]


@pytest.mark.parametrize("hours", [1, -1, 5.5, -8])
def test_a_clock_that_is_steadily_off_gives_true_times(hours):
    records = tracked_commute("a", range(3))
    driver = new_driver("cut")
    in_real_time(driver, records[:100], shifted(records[:100], hours))
    driver.restart()
    found = in_real_time(driver, records[100:], shifted(records[100:], hours))
    expected = direct_outcome(records, positions="cut", gap=900)
    assert standing_trips(found)["a"] == standing_trips(expected)["a"][:-1]
    assert [each["time"] for each in found.updates["a"]] == [
        each["time"] for each in expected.updates["a"]
    ]
    arrival = datetime.fromisoformat(found.updates["a"][-3]["destinations"][0]["arrival_time"])
    assert abs(arrival - at(2, 17, 10)) < timedelta(minutes=2)
    assert not found.dead_letters


def test_a_feed_that_catches_up_through_an_hour_of_delay_has_no_wrong_clock():
    records = drive("a", at(0, 8), HOME, WORK, minutes=90)
    driver = new_driver("cut")
    driver.now_s = at(0, 9, 20).timestamp()
    for record in live(records):
        driver.work([record], after_s=4)
    assert driver.outcome.updates == direct_outcome(records, positions="cut").updates
    assert driver.tally["redated_fixes"] == 0 < driver.tally["delayed_fixes"]
