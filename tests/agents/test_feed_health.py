import logging
from collections import Counter

import pytest

from tripcast.agents.intake.feed_health import FeedHealth


class Watch:
    def __init__(self):
        self.health, self.totals, self.now_s = FeedHealth(), Counter(), 0

    def run(self, seconds, *, moving=0, is_deaf=False, **every_5_s):
        for _ in range(seconds // 5):
            self.now_s += 5
            self.totals.update(every_5_s)
            self.health.check(self.now_s, self.totals, moving, is_deaf=is_deaf)
        return self.health.silent_s


def test_a_busy_feed_that_stops_is_logged_once_and_so_is_its_return(caplog):
    caplog.set_level(logging.INFO)
    watch = Watch()
    assert watch.run(600, starts=3, ends=3) == 0
    assert watch.run(115) == 0
    assert watch.run(485) == 600
    assert watch.run(5, ends=1) == 0
    assert [each.getMessage()[:18] for each in caplog.records] == [
        "The feed is silent",
        "The feed is back, ",
    ]


def test_a_quiet_fleet_is_silent_only_if_a_vehicle_was_on_the_move():
    watch = Watch()
    watch.run(60, positions=1)
    assert watch.run(3600) == 0
    watch.run(60, positions=1, moving=1)
    assert watch.run(600, moving=1, is_deaf=True) == 0
    assert watch.run(180, moving=1) == 180


@pytest.mark.parametrize(
    ("tally", "fault"),
    [
        ("delayed_fixes", "late"),
        ("reordered_fixes", "late"),
        ("wild_fixes", "wild"),
        ("redated_fixes", "wrongly dated"),
        ("misdated_fixes", "wrongly dated"),
    ],
)
def test_a_fault_of_much_of_the_feed_is_logged_within_minutes(tally, fault, caplog):
    caplog.set_level(logging.INFO)
    watch = Watch()
    watch.run(600, positions=100, repeat_fixes=50, **{tally: 5})
    assert not caplog.records
    watch.run(120, positions=100, **{tally: 40})
    watch.run(400, positions=100)
    began, ended = (each.getMessage() for each in caplog.records)
    assert began.startswith(f"Much of the feed is {fault}. ")
    assert "repeats" in began.partition("lost:")[0]
    assert ended == f"The feed is no longer {fault}"
