"""A vehicle that a release with no log of fixes left in mid-trip goes on, and can be corrected.

That release wrote the fixture from `BEFORE`, with default settings.
"""

import json
from base64 import b64decode
from pathlib import Path

import pytest

from tests.streams.engine.test_late_fixes import LONG_SILENCE_S, learned
from tests.support.deliveries import standing_trips
from tests.support.driver import Driver
from tests.support.outcomes import direct_outcome
from tests.support.records import GYM, HOME, WORK, at, drive, tracked_commute

UNDER_WAY = drive("a", at(2, 8), HOME, WORK)
BEFORE = tracked_commute("a", range(2)) + UNDER_WAY[:15]
REST, EVENING = UNDER_WAY[15:], drive("a", at(2, 17), WORK, HOME)
MISSED = drive("a", at(1, 20), HOME, GYM)


@pytest.fixture
def driver():
    saved = json.loads(Path(__file__).with_name("synthetic-mid-trip-format-2.json").read_text())
    driver = Driver(positions="cut")
    driver.store.write({b64decode(key): b64decode(value) for key, value in saved.items()})
    driver.restart()
    return driver


def test_it_goes_on_as_if_it_had_never_stopped(driver):
    driver.work(REST + EVENING)
    found = driver.idle(LONG_SILENCE_S)
    expected = direct_outcome(BEFORE + REST + EVENING, positions="cut")
    assert standing_trips(found)["a"] == standing_trips(expected)["a"][4:]
    assert [(each["hit"], each["trip_number"]) for each in found.regret["a"]] == [
        (each["hit"], each["trip_number"]) for each in expected.regret["a"][4:]
    ]
    assert found.predictions["a"] == expected.predictions["a"][5:]


def test_of_fixes_from_before_the_upgrade_it_learns_only_the_trips_that_it_lacks(driver):
    driver.work(REST[:5] + BEFORE + MISSED)
    driver.idle(30)
    driver.work(REST[5:])
    found = driver.idle(LONG_SILENCE_S)
    assert [(each["late"], each["lat"]) for each in found.regret["a"]] == [
        (True, GYM[0]),
        (False, WORK[0]),
    ]
    expected = direct_outcome(BEFORE[:-15] + MISSED + UNDER_WAY, positions="cut")
    assert learned(driver.store.entries) == learned(expected.state)


@pytest.mark.parametrize("later", [REST + EVENING, EVENING + REST], ids=["in order", "behind"])
def test_the_false_end_of_that_trip_is_replaced(driver, later):
    driver.work(REST[:2])
    (false_end,) = driver.idle(LONG_SILENCE_S).regret["a"]
    driver.work(later)
    _, true_end, _ = driver.idle(LONG_SILENCE_S).regret["a"]
    assert (true_end["lat"], true_end["replaces"]) == (WORK[0], [false_end["event_id"]])
    expected = direct_outcome(BEFORE + REST + EVENING, positions="cut")
    assert learned(driver.store.entries) == learned(expected.state)
