"""Short stops end a trip where they are expected, and nowhere else."""

import pytest
from pytest import approx

from tests.trips.cutting.journeys import DEGREE_M, Journey, bounds_of, second_of, unruly_fixes
from tripcast.schemas.fix_rows import run_of
from tripcast.trips.cutting.live import CutState, LiveCutter
from tripcast.trips.cutting.settings import CutSettings
from tripcast.trips.cutting.stops import NO_STOPS, expected_stops

# A zone, and a planned stop in it, 3 km up the road.
STOPS = expected_stops([(3000 / DEGREE_M, 0, 500, 90), (3000 / DEGREE_M, 0, 100, 45)])

any_speed = pytest.mark.parametrize("speed", [True, False], ids=["speed", "no speed"])


def bounds_with(fixes, stops=STOPS):
    cutter, state = LiveCutter(CutSettings()), CutState()
    pieces = [piece for fix in fixes for piece in cutter.push(state, run_of(fix), stops)]
    return bounds_of([*pieces, *cutter.fall_silent(state)])


@any_speed
@pytest.mark.parametrize("fields", [{}, {"ignition": True}, {"trip_id": "x"}])
@pytest.mark.parametrize(("drive_s", "needed_s"), [(300, 50), (330, 90)], ids=["planned", "zone"])
def test_standing_at_an_expected_stop_ends_the_trip(speed, fields, drive_s, needed_s):
    journey = Journey(speed=speed).drive(drive_s, **fields).park(150, **fields)
    _, end, start, _ = bounds_with(journey.drive(300, **fields).fixes)
    assert (end.ended_by, second_of(end)) == ("stop", drive_s)
    assert end.noticed_after_us == needed_s * 10**6
    assert (end.distance_m, second_of(start)) == (
        approx(10 * drive_s),
        approx(drive_s + 150, abs=10),
    )


@any_speed
@pytest.mark.parametrize("trip_id", [None, "x"])
def test_the_ignition_going_off_there_ends_it_at_once(speed, trip_id):
    journey = Journey(speed=speed).drive(300, ignition=True, trip_id=trip_id)
    _, end = bounds_with(journey.park(200, ignition=False, trip_id=trip_id).fixes)
    assert (end.ended_by, second_of(end)) == ("stop", approx(300, abs=10))
    assert end.noticed_after_us <= 10 * 10**6


@any_speed
@pytest.mark.parametrize(("drive_s", "wait_s"), [(300, 30), (330, 70), (400, 300)])
def test_a_shorter_wait_or_one_elsewhere_does_not(speed, drive_s, wait_s):
    assert len(bounds_with(Journey(speed=speed).drive(drive_s).park(wait_s).drive(300).fixes)) == 2


@any_speed
def test_nor_does_a_status_packet_that_says_off_on_the_way_through(speed):
    journey = Journey(speed=speed).drive(600, ignition=True)
    journey.fixes[30].ignition = False
    assert len(bounds_with(journey.fixes)) == 2


def test_stops_that_are_never_reached_change_nothing():
    far_off = expected_stops([(0, 90, 2000, 1)])
    for fixes in map(unruly_fixes, range(10)):
        assert repr(bounds_with(fixes, far_off)) == repr(bounds_with(fixes, NO_STOPS))
