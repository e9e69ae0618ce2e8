"""An ignition that goes off ends its trip within seconds, unless the reading is in doubt."""

from dataclasses import replace
from itertools import product
from random import Random

import pytest

from tests.trips.cutting.journeys import (
    Journey,
    OneByOne,
    bounds_of,
    events_of,
    events_with_timers,
    second_of,
)
from tripcast.trips.cutting.live import CutState
from tripcast.trips.cutting.settings import CutSettings


def errands(journey, count):
    for _ in range(count):
        journey.drive(600, ignition=True).report(ignition=False).silence(3600)
    return journey


def patience_after(journey, **settings):
    cutter, state = OneByOne(CutSettings(**settings)), CutState()
    for fix in journey.fixes:
        cutter.push(state, fix)
        state = CutState.from_bytes(state.to_bytes())
    return cutter.patience_s(state)


def switched_off(journey):
    return journey.drive(600, ignition=True).report(ignition=False)


def through_red_lights(journey, count):
    for _ in range(count):
        journey.drive(120, ignition=True).park(40, ignition=False)
    return journey


@pytest.mark.parametrize("speed", [True, False])
@pytest.mark.parametrize("every_s", [1, 5, 10])
def test_the_fix_ten_seconds_after_an_off_ends_the_trip(every_s, speed):
    journey = Journey(every_s, speed=speed, jitter_m=3).drive(300, ignition=True)
    _, end = bounds_of(events_of(journey.park(100, ignition=False).fixes))
    assert (end.ended_by, second_of(end), end.noticed_after_us) == ("ignition", 300, 10 * 10**6)


@pytest.mark.parametrize(("every_s", "at_first_s"), [(1, 12), (10, 15), (30, 45), (120, 90)])
def test_a_slow_tracker_is_believed_at_once_after_three_trips(every_s, at_first_s):
    assert patience_after(switched_off(errands(Journey(every_s), 2))) == at_first_s
    assert patience_after(switched_off(errands(Journey(every_s), 3))) == 12


def test_an_end_does_not_wait_with_the_fix_that_comes_after_its_timer():
    journey = switched_off(errands(Journey(15), 3))
    assert patience_after(journey.silence(15).report(ignition=False)) is None


@pytest.mark.parametrize("every_s", [1, 10, 30])
def test_an_engine_with_stop_start_splits_one_trip_at_most(every_s):
    journey = Journey(every_s)
    for _ in range(8):
        errands(through_red_lights(journey, 3), 1)
    assert len(journey.trips()) <= 9
    assert patience_after(switched_off(journey)) >= 60


def test_a_false_off_is_forgiven_after_ten_trips():
    def doubted():
        journey = errands(Journey(), 3).drive(300, ignition=True).report(36, ignition=False)
        return journey.silence(10, 10)

    assert patience_after(switched_off(errands(doubted(), 9))) == 60
    assert patience_after(switched_off(errands(doubted(), 10))) == 15


def test_a_stall_casts_no_doubt():
    journey = Journey(1).drive(100, ignition=True).park(8, ignition=False)
    assert patience_after(switched_off(journey)) == 12


@pytest.mark.parametrize(("speed", "after_s"), list(product([True, False], [1, 40])))
def test_a_trusted_trackers_status_packet_with_its_last_position_ends_nothing(speed, after_s):
    journey = errands(Journey(60, speed=speed), 4).drive(300, ignition=True)
    last = journey.fixes[-1]
    packet = replace(last, time_us=last.time_us + after_s * 10**6, ignition=False)
    journey.fixes.append(replace(packet, speed_kmh=0 * last.speed_kmh))
    assert len(errands(journey, 1).trips()) == 5


def test_a_wait_that_is_set_holds_for_every_tracker():
    journey = switched_off(errands(Journey(), 4))
    assert patience_after(journey, ignition_off_s=120) == 120
    journey.park(110, ignition=False).drive(300, ignition=True)
    assert (len(journey.trips(ignition_off_s=120)), len(journey.trips())) == (5, 6)


def test_timers_change_no_event_however_short_the_stops():
    for seed in range(40):
        random = Random(seed)
        journey = Journey(random.choice([1, 5, 10, 15, 30]), speed=seed % 3 > 0, jitter_m=seed % 4)
        for _ in range(15):
            journey.drive(random.randint(60, 200), ignition=True)
            journey.silence(random.choice([0, 0, 1, 25])).report(ignition=False).silence(1)
            off_s = random.choice([8, 11, 14, 30, 70, 100, 200, 200, 200, 400, 400, 400])
            journey.park(off_s, ignition=False) if random.random() < 0.5 else journey.silence(off_s)
        assert repr(events_with_timers(journey.fixes)) == repr(events_of(journey.fixes)), seed
