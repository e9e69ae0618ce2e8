"""Where trips start and end, for the kinds of tracker that fleets have."""

import math
from pathlib import Path

import pytest
from pytest import approx

from tests.support.files import Read
from tests.trips.cutting.journeys import DEGREE_M, Journey, events_of
from tripcast.schemas.events import TripEvent
from tripcast.schemas.times import format_time

any_speed = pytest.mark.parametrize("speed", [True, False], ids=["speed", "no speed"])
any_interval = pytest.mark.parametrize("every_s", [1, 10, 60, 300])


@pytest.mark.parametrize(
    ("name", "ends"),
    [
        ("red-light", [("07:34:10", 57.712, 1334)]),
        ("tunnel", [("07:35:30", 57.75936, 6600)]),
        ("two-minute-tracker", [("07:43:56", 57.79022, 10_032)]),
        ("parked-speed-noise", [("07:34:00", 57.72, 2221), ("08:03:00", 57.7, 2224)]),
        ("coarse-fixes", [("07:34:30", 57.727, 3002)]),
    ],
)
def test_a_log_needs_no_flags(name, ends):
    events = Read(Path(__file__).with_name("cases") / f"{name}.csv").events
    assert format_time(events[0].time_us)[11:19] == "07:30:00"
    assert [
        (format_time(end.time_us)[11:19], round(end.lat, 5), round(end.distance_m))
        for end in events[1::2]
    ] == ends


@any_speed
@any_interval
@pytest.mark.parametrize("m_s", [1.2, 5, 14, 33], ids=["walk", "cycle", "town", "motorway"])
def test_a_tracker_that_never_sleeps_gives_each_trip(speed, every_s, m_s):
    journey = Journey(every_s, speed=speed, jitter_m=4).park(1800, noise_kmh=1)
    journey.drive(900, m_s).park(100).drive(900, m_s).park(1700, noise_kmh=1)
    out, back = journey.drive(1800, -m_s).park(1800).trips()
    # With no speed, a start or a stop shows only once the jitter is left behind.
    slack_s = every_s + (0 if speed else 100 / m_s)
    assert (*out[:2], *back[:2]) == approx((1800, 3700, 5400, 7200), abs=slack_s)
    assert (out.end_m, back.end_m) == approx((1800 * m_s, 0), abs=15)
    assert (out.distance_m, back.distance_m) == approx((1800 * m_s,) * 2, rel=0.05)


@any_speed
@any_interval
@pytest.mark.parametrize("seed", [1, 2])
def test_a_night_of_jitter_is_no_trip_and_moves_no_end(speed, every_s, seed):
    def journey():
        return Journey(every_s, speed=speed, jitter_m=25, seed=seed)

    assert journey().park(14_400, noise_kmh=2.3).trips() == []
    [trip] = journey().drive(900).park(7200, noise_kmh=2.3).trips()
    assert trip.end_s == approx(900, abs=every_s + 30)
    assert trip.end_m == approx(9000, abs=40)


@any_interval
def test_larger_blips_of_speed_while_parked_change_nothing(every_s):
    journey = Journey(every_s, jitter_m=10).drive(900).park(every_s).park(7200, noise_kmh=7)
    [trip] = journey.trips()
    assert trip[1:3] == (approx(900, abs=5), approx(9000, abs=20))


def test_a_speed_that_sticks_at_its_last_value_does_not_keep_a_trip_open():
    journey = Journey().drive(600).park(1800).drive(600)
    for fix in journey.fixes:
        fix.speed_kmh = 36
    assert [trip[:2] for trip in journey.trips()] == [(0, 600), approx((2400, 2990), abs=300)]


@any_speed
@pytest.mark.parametrize("every_s", [1, 10, 60])
@pytest.mark.parametrize(("silent_s", "m_s"), [(130, 0), (230, 0), (150, 20), (720, 14)])
def test_red_lights_tunnels_and_dead_zones_split_nothing(speed, every_s, silent_s, m_s):
    journey = Journey(every_s, speed=speed).drive(600, 20).silence(silent_s, m_s).drive(600, 20)
    assert len(journey.trips()) == 1


@any_speed
def test_the_slowest_tracker_may_miss_a_fix_in_a_jam(speed):
    assert len(Journey(300, speed=speed).drive(900).silence(300, 0.5).drive(900).trips()) == 1


@any_speed
@pytest.mark.parametrize("asleep_s", [420, 800, 30_000])
def test_a_tracker_that_wakes_on_its_way_ends_the_last_trip_where_it_fell_asleep(speed, asleep_s):
    journey = Journey(speed=speed).drive(601).silence(asleep_s - 1).silence(60, 10).drive(600)
    woke_s = 660 + asleep_s
    assert journey.trips() == [(0, 600, 6000, 6000), (woke_s, woke_s + 590, 12_510, 5900)]


def test_ten_minutes_at_a_standstill_end_a_trip_where_they_began():
    assert len(Journey().drive(100).park(590).drive(100).trips()) == 1
    assert Journey().drive(100).park(700).drive(100).trips() == [
        (0, 100, 1000, 1000),
        (790, 890, 1900, 900),
    ]


def test_a_standstill_may_be_partly_silent():
    journey = Journey().drive(100).park(480).silence(240).silence(20, 10).drive(100)
    assert journey.trips() == [(0, 100, 1000, 1000), (840, 930, 2100, 900)]


def test_a_shuffle_in_the_yard_is_no_trip_and_the_next_starts_from_there():
    journey = Journey(speed=False).park(900).drive(40, 2).park(3000).drive(300)
    [trip] = journey.trips()
    assert (trip.start_s, trip.distance_m) == (approx(3940, abs=10), approx(2900, abs=20))


@any_speed
@pytest.mark.parametrize("every_s", [1, 60])
@pytest.mark.parametrize("stray_m", [math.nan, 40_000])
def test_a_single_stray_fix_anywhere_moves_no_end(speed, every_s, stray_m):
    def journey():
        made = Journey(every_s, speed=speed).drive(600).park(1200).drive(600)
        return made.silence(960).drive(600).park(1200)

    clean, edges = journey().trips(), [s // every_s for s in (0, 300, 600, 1200, 1800, 2400, 3000)]
    for row in {edge + step for edge in edges for step in (-1, 0, 1)}:
        spoiled = journey()
        spoiled.fixes[row].lat = stray_m / DEGREE_M
        # The stray may replace the very fix at which a trip ends, whose neighbour then stands in.
        for trip, expected in zip(spoiled.trips(), clean, strict=True):
            assert trip[:2] == approx(expected[:2], abs=10 + every_s)
            assert trip[2:] == approx(expected[2:], abs=100 + 10 * every_s)


def test_a_burst_of_reflections_while_parked_is_no_trip():
    journey = Journey(1, speed=False).park(3000)
    for fix in journey.fixes[1000:1012]:
        fix.lat += 250 / DEGREE_M
    assert journey.trips() == []


def test_a_trip_may_cross_the_date_line():
    journey = Journey().drive(600).park(900)
    for fix in journey.fixes:
        fix.lat, fix.lon = 0.0, (fix.lat + 179.97 + 180) % 360 - 180
    assert journey.trips() == [(0, 600, 0, 6000)]


@pytest.mark.parametrize("while_off", ["park", "silence"])
@pytest.mark.parametrize("every_s", [1, 30, 120])
def test_four_minutes_with_the_ignition_off_are_a_stop(while_off, every_s):
    journey = Journey(every_s)
    for _ in range(8):
        journey.drive(360, ignition=True).report(ignition=False).silence(1)
        journey.park(239, ignition=False) if while_off == "park" else journey.silence(239)
    legs = [(600 * leg, 600 * leg + 360, 3600 * (leg + 1), 3600) for leg in range(8)]
    assert journey.trips() == legs


def test_a_stall_and_a_long_wait_with_the_engine_on_are_no_stop():
    journey = Journey(1).drive(100, ignition=True).park(8, ignition=False)
    journey.drive(100, ignition=True).park(1500, ignition=True).drive(100, ignition=True)
    assert len(journey.trips()) == 1
    assert len(journey.trips(stop_s=600)) == 2


def test_a_trip_starts_with_the_engine_but_only_if_it_goes_somewhere():
    journey = Journey().park(600, ignition=False).park(200, ignition=True)
    journey.park(600, ignition=False).park(200, ignition=True).drive(300, ignition=True)
    assert journey.park(100, ignition=False).trips() == [(1400, 1900, 3000, 3000)]


def test_a_slow_tracker_that_sees_the_engine_on_once_gives_the_whole_trip():
    journey = Journey(300).park(700, ignition=False).drive(300, ignition=True)
    assert journey.park(900, ignition=False).trips() == [(600, 1200, 3000, 3000)]


def test_an_ignition_that_is_reported_only_when_it_changes_holds_until_then():
    journey = Journey().drive(10, ignition=True).drive(290).park(900).drive(300)
    journey.park(10, ignition=False).park(100).drive(10, ignition=True).drive(300)
    assert [trip[:2] for trip in journey.trips()] == [(0, 1500), (1610, 1910)]


@pytest.mark.parametrize("unplaced", [False, True], ids=["same time", "in a garage"])
def test_the_ignition_may_go_off_with_no_new_position(unplaced):
    journey = Journey().drive(300, ignition=True).silence(0 if unplaced else -10, 10)
    journey.report(ignition=False, **({"lat": math.nan, "lon": math.nan} if unplaced else {}))
    first, _ = journey.silence(120).drive(300, ignition=True).trips()
    assert first[1:3] == (300 if unplaced else 290, 2900)


@pytest.mark.parametrize("ignition", [True, False], ids=["stuck on", "never wired"])
def test_an_ignition_that_never_changes_leaves_it_to_motion(ignition):
    journey = Journey().drive(600, ignition=ignition).park(7200, ignition=ignition)
    trips = journey.drive(600, ignition=ignition).trips()
    assert [trip[:2] for trip in trips] == [(0, 600), (7800 - 10, 8390)]


@pytest.mark.parametrize("tells", ["odometer_m", "speed_kmh"])
def test_a_vehicle_whose_wheels_stand_still_on_a_ferry_makes_no_trip(tells):
    journey = Journey().drive(300, ignition=True).park(100, ignition=False)
    for fix in journey.drive(3000, ignition=False).fixes:
        if tells == "odometer_m":
            fix.odometer_m = min(fix.lat * DEGREE_M, 3000)
        elif not fix.ignition:
            fix.speed_kmh = 0
    assert len(journey.trips()) == 1


def test_trip_ids_go_before_ignition_and_motion():
    journey = (
        Journey().drive(300, trip_id="x", ignition=True).park(900, trip_id="x", ignition=False)
    )
    journey.silence(880).drive(300, trip_id="x").drive(300, trip_id="y")
    assert [trip[:2] for trip in journey.trips(gap=60)] == [(0, 2370), (2380, 2670)]
    bounds = [each for each in events_of(journey.fixes) if isinstance(each, TripEvent)]
    assert [each.trip_id for each in bounds] == ["x", "x", "y", "y"]


def test_a_trip_id_may_be_missing_or_wrong_on_a_fix():
    journey = Journey().drive(600, trip_id="x").park(300).drive(300)
    journey.fixes[10].trip_id, journey.fixes[20].trip_id = None, "other"
    assert [trip[:2] for trip in journey.trips()] == [(0, 590), (890, 1190)]


def test_heartbeats_with_the_last_trips_id_are_no_trips():
    journey = Journey().drive(300, trip_id="x")
    for _ in range(5):
        journey.silence(3000).park(30, trip_id="x")
    assert len(journey.trips()) == 1


@pytest.mark.parametrize(("odometer_m", "distance_m"), [(3500, 3500), (0, 3000), (1e6, 3000)])
def test_an_odometer_gives_the_distance_if_it_is_believable(odometer_m, distance_m):
    journey = Journey().drive(300, odometer_m=5000).report(odometer_m=5000 + odometer_m)
    assert journey.trips()[0].distance_m == distance_m


def test_flags_that_are_given_keep_their_meaning():
    tunnel = Journey().drive(300).silence(150, 10).drive(300)
    assert [len(tunnel.trips(gap=gap)) for gap in (160, 161)] == [2, 1]
    asleep = Journey().drive(300).silence(1500).drive(300)
    assert len(asleep.trips(gap=1800, stop_s=1800)) == 1
    assert len(asleep.trips(merge_s=1800)) == 1
    stop = Journey().drive(300).park(200).drive(300)
    assert [len(stop.trips(stop_s=stop_s)) for stop_s in (180, 240)] == [2, 1]
    creep = Journey().drive(300).park(900, noise_kmh=2).drive(300)
    assert [len(creep.trips(stop_speed_kmh=kmh)) for kmh in (0.1, 3)] == [1, 2]
    assert Journey(speed=False).drive(100).trips(jitter_m=500) == []
