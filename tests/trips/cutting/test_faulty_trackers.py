"""Each kind of fault that trackers have, at many speeds and intervals, from a file and live."""

import json
import math
from dataclasses import replace
from datetime import datetime
from itertools import groupby, product
from pathlib import Path
from random import Random

import pytest
from pytest import approx

from tests.support.commands import tripcast
from tests.support.files import Read, fixes_in, saved
from tests.trips.cutting.journeys import (
    DEGREE_M,
    Journey,
    bounds_of,
    events_of,
    events_with_timers,
    second_of,
    trips_of,
)
from tripcast.schemas.events import FixRun
from tripcast.schemas.fix_rows import fix_at, rows_of
from tripcast.trips.columns import distances_m
from tripcast.trips.cutting.live import CutState, LiveCutter
from tripcast.trips.cutting.settings import CutSettings

DRIVES = Path(__file__).with_name("cases") / "drives"
EXPECTED = json.loads((DRIVES / "expected.json").read_text())
SIDES = "start", "end"
TRACKERS = [(2, 13, True), (10, 28, False), *product([30, 60, 120], [5, 13, 28], [True, False])]

any_tracker = pytest.mark.parametrize(
    ("every_s", "m_s", "speed"),
    TRACKERS,
    ids=[f"{s}s-{m_s}m_s-{'speed' if has else 'no_speed'}" for s, m_s, has in TRACKERS],
)


def from_file(path):
    return Read(path).events


def as_sent(path):
    rows, reader = fixes_in(path)
    rows, [vehicle_id] = rows[rows["time_us"].argsort(kind="stable")], reader.vehicles
    trip_ids = [*reader.trip_ids, None]
    return [fix_at(rows, at, vehicle_id, trip_ids[trip]) for at, trip in enumerate(rows["trip"])]


def fix_by_fix(path):
    return bounds_of(events_with_timers(as_sent(path)))


def with_ties_reversed(path):
    newest_first = as_sent(path)[::-1]
    return bounds_of(events_of(sorted(newest_first, key=second_of)))


def in_runs(path):
    return bounds_of(pieces_of(as_sent(path)))


def pieces_of(sent):
    cutter, state, pieces = LiveCutter(CutSettings()), CutState(), []
    for whose, fixes in groupby(sent, lambda fix: (fix.vehicle_id, fix.trip_id)):
        pieces += cutter.push(state, FixRun(*whose, rows_of(fixes).tobytes()))
        state = CutState.from_bytes(state.to_bytes())
    return [*pieces, *cutter.fall_silent(state)]


@pytest.mark.parametrize("cut", [from_file, fix_by_fix, with_ties_reversed, in_runs])
@pytest.mark.parametrize("name", EXPECTED)
def test_a_faulty_log_gives_the_trips_that_were_driven(name, cut):
    bounds = cut(DRIVES / name)
    assert len(bounds) == 2 * len(EXPECTED[name])
    for start, end, trip in zip(bounds[::2], bounds[1::2], EXPECTED[name], strict=True):
        times = [datetime.fromisoformat(trip[f"{side}_time"]).timestamp() for side in SIDES]
        assert [start.time_us / 1e6, end.time_us / 1e6] == approx(times, abs=60, rel=0)
        assert distances_m(end.lat, end.lon, trip["end_lat"], trip["end_lon"]) < 5
        assert end.distance_m == approx(trip["distance_m"], rel=0.02)


def two_drives(every_s, m_s, speed, ignition=True):
    """Out from 1200 s to 2400 s, and on from 4800 s to 6000 s."""
    on, off = ({"ignition": each if ignition else None} for each in (True, False))
    journey = Journey(every_s, speed=speed, jitter_m=2).park(1200, **off)
    return journey.drive(1200, m_s, **on).park(2400, **off).drive(1200, m_s, **on).park(1200, **off)


def assert_two_drives(journey, every_s, m_s):
    trips = trips_of(pieces_of(journey.fixes))
    times = [second for trip in trips for second in trip[:2]]
    assert times == approx([1200, 2400, 4800, 6000], abs=every_s + 30)
    assert [trip.end_m for trip in trips] == approx([1200 * m_s, 2400 * m_s], abs=50)
    assert [trip.distance_m for trip in trips] == approx([1200 * m_s] * 2, rel=0.03)


def between(journey, first_s, until_s=math.inf):
    return [fix for fix in journey.fixes if first_s <= second_of(fix) < until_s]


def add(journey, fixes):
    journey.fixes = sorted([*journey.fixes, *fixes], key=second_of)


def later(fix, seconds, **fields):
    return replace(fix, time_us=fix.time_us + round(seconds * 1e6), **fields)


@any_tracker
def test_a_status_packet_that_says_off_under_way_splits_nothing(every_s, m_s, speed):
    for after_s, fields in product([0, 0.3], [{}, {"speed_kmh": 0 if speed else math.nan}]):
        journey = two_drives(every_s, m_s, speed)
        driving = [fix for fix in journey.fixes if fix.ignition][3 :: max(240 // every_s, 3)]
        add(journey, [later(fix, after_s, ignition=False, **fields) for fix in driving])
        assert_two_drives(journey, every_s, m_s)


@any_tracker
def test_drives_go_on_when_the_ignition_wire_dies(every_s, m_s, speed):
    for from_s, reading in product([1700, 3000], [False, None]):
        journey = two_drives(every_s, m_s, speed)
        for fix in between(journey, from_s):
            fix.ignition = reading
        assert_two_drives(journey, every_s, m_s)


def test_a_mended_ignition_wire_counts_again():
    journey = Journey().drive(300, ignition=True).park(900, ignition=False)
    journey.drive(300, ignition=False).park(900, ignition=False)
    ends = bounds_of(events_of(journey.drive(300, ignition=True).park(90, ignition=False).fixes))
    assert [end.ended_by for end in ends[1::2]] == ["ignition", "standstill", "ignition"]


@any_tracker
def test_a_column_that_changes_with_every_fix_is_no_trip_id(every_s, m_s, speed):
    for ignition, counts_fixes in product([True, False], repeat=2):
        journey = two_drives(every_s, m_s, speed, ignition)
        for number, fix in enumerate(journey.fixes):
            driven_s = sum(min(max(second_of(fix) - start, 0), 1200) for start in (1200, 4800))
            fix.trip_id = str(number if counts_fixes else round(driven_s * m_s))
        assert_two_drives(journey, every_s, m_s)


def test_ids_count_again_once_one_has_lasted():
    journey = Journey()
    for number in range(5):
        journey.park(10, trip_id=f"junk-{number}")
    journey.drive(600, trip_id="x").park(900).drive(300, trip_id="y").drive(300, trip_id="z")
    assert [end.trip_id for end in bounds_of(events_of(journey.fixes))[1::2]] == [None, "y", "z"]


@any_tracker
def test_a_stale_position_is_no_start(every_s, m_s, speed):
    for ignition, off_m, until_s in product([True, False], [30_000, 400_000], [600, 1200]):
        journey = two_drives(every_s, m_s, speed, ignition)
        for fix in between(journey, 0, until_s):
            fix.lon += off_m / DEGREE_M
        assert_two_drives(journey, every_s, m_s)


@any_tracker
def test_a_burst_of_scrambled_fixes_changes_no_trip(every_s, m_s, speed):
    random = Random(1)
    for ignition, from_s in product([True, False], [1560, 2640, 3600]):
        journey = two_drives(every_s, m_s, speed, ignition)
        for fix in between(journey, from_s, from_s + 360):
            fix.lat, fix.lon = fix.lat + random.uniform(-2, 2), random.uniform(-2, 2)
            fix.speed_kmh = random.choice([0, 52]) if speed else math.nan
            fix.ignition = random.choice([True, False]) if ignition else None
        assert_two_drives(journey, every_s, m_s)


@any_tracker
def test_hops_to_a_cell_mast_are_no_drives(every_s, m_s, speed):
    for ignition, off_m, count in product([True, False], [700, 3000, 12_000], [1, 2, 4]):
        journey = two_drives(every_s, m_s, speed, ignition)
        for from_s in (360, 2640, 3600):
            for fix in between(journey, from_s)[:count]:
                fix.lon += off_m / DEGREE_M
        assert_two_drives(journey, every_s, m_s)


@pytest.mark.parametrize("speed", [True, False])
@pytest.mark.parametrize("from_s", [2640, 3600], ids=["just arrived", "parked"])
def test_a_parked_position_may_stay_at_the_mast_until_the_next_drive(speed, from_s):
    journey = two_drives(60, 13, speed, ignition=False)
    for fix in between(journey, from_s, 4800):
        fix.lon += 3000 / DEGREE_M
    assert_two_drives(journey, 60, 13)


@any_tracker
def test_a_jump_on_leaving_a_garage_adds_no_distance(every_s, m_s, speed):
    for ignition, north_m in product([True, False], [-700, -3000, 3000]):
        journey = two_drives(every_s, m_s, speed, ignition)
        [last] = between(journey, 1200, 1201)
        last.speed_kmh *= 0
        add(journey, [later(last, min(every_s / 4, 8), lat=last.lat + north_m / DEGREE_M)])
        assert_two_drives(journey, every_s, m_s)


@any_tracker
def test_an_old_position_that_is_sent_again_and_again_adds_no_distance(every_s, m_s, speed):
    for shares in ([0.13], [0.13, 0.37], [0.2, 0.4, 0.6]):
        journey = two_drives(every_s, m_s, speed, ignition=False)
        old, driving = between(journey, 1320)[0], between(journey, 1800, 2400)[::2]
        where = {"lat": old.lat, "lon": old.lon}
        add(journey, [later(fix, every_s * share, **where) for fix in driving for share in shares])
        assert_two_drives(journey, every_s, m_s)


def test_a_vehicle_that_creeps_and_then_speeds_up_is_not_wild():
    journey = Journey(300, speed=False).drive(600, 7).park(1800).drive(600, 1.3).report()
    for _ in range(14):
        journey.silence(30, 13).report()
    cutter, state = LiveCutter(CutSettings()), CutState()
    cutter.push(state, FixRun("a", None, rows_of(journey.fixes).tobytes()))
    cutter.fall_silent(state)
    assert cutter.left_out["wild"] == 0


@any_tracker
def test_a_layover_is_no_travel_time_whenever_the_id_changes(every_s, m_s, speed):
    for ignition, changes_s in product([None, True], [2520, 3600, 4680]):
        journey = two_drives(every_s, m_s, speed)
        for fix in journey.fixes:
            fix.trip_id, fix.ignition = "x" if second_of(fix) < changes_s else "y", ignition
        times = [second for trip in journey.trips() for second in trip[:2]]
        assert times == approx([1200, 2400, 4800, 6000], abs=120)


@any_tracker
def test_a_long_dead_zone_at_road_speed_splits_nothing(every_s, m_s, speed):
    for fields, silent_s in product([{}, {"ignition": True}, {"trip_id": "x"}], [1680, 9000]):
        journey = Journey(every_s, speed=speed).drive(600, m_s, **fields)
        journey.silence(silent_s, 0.7 * m_s).drive(600, m_s, **fields)
        assert [trip[:2] for trip in journey.trips()] == [(0, 1200 + silent_s - every_s)]
        assert repr(events_with_timers(journey.fixes)) == repr(events_of(journey.fixes))


@pytest.mark.parametrize("fields", [{}, {"ignition": True}])
@pytest.mark.parametrize("wakes_blind", [False, True])
def test_a_long_silence_that_gets_nowhere_ends_the_trip_as_a_timer_would(fields, wakes_blind):
    journey = Journey().drive(600, **fields).silence(2400, 1)
    if wakes_blind:
        journey.drive(20, lat=math.nan, lon=math.nan, **fields)
    _, end, _, _ = bounds_of(events_of(journey.drive(600, **fields).fixes))
    _, by_timer = bounds_of(events_of(journey.fixes[:60]))
    assert replace(end, noticed_after_us=None) == by_timer
    assert end.ended_by == "silence"


def blanked(journey, first_s, until_s):
    for fix in between(journey, first_s, until_s):
        fix.lat = fix.lon = math.nan
    return journey


@any_tracker
def test_a_trip_whose_positions_are_blanked_half_way_has_no_known_end(every_s, m_s, speed):
    for blank_kmh, silent in product([None, 0, math.nan], [False, True]):
        journey = blanked(two_drives(every_s, m_s, speed), 1800, 4200)
        for fix in between(journey, 1800, 4200) if blank_kmh is not None else []:
            fix.speed_kmh = blank_kmh
        if silent:
            journey.fixes = between(journey, 0, 2400) + between(journey, 4200)
        events = events_with_timers(journey.fixes)
        assert repr(events) == repr(events_of(journey.fixes))
        _, unknown, _, known = bounds_of(events)
        assert math.isnan(unknown.lat + unknown.lon) and unknown.distance_m is None
        assert "end is unknown" in unknown.fault.message
        assert second_of(unknown) == approx(2400, abs=every_s)
        assert (known.fault, known.lat * DEGREE_M) == (None, approx(2400 * m_s, abs=50))


@pytest.mark.parametrize("speed", [True, False])
@pytest.mark.parametrize(("m_s", "unseen_s"), [(13, 120), (3, 300), (0, 1500)])
def test_a_van_that_parks_in_a_garage_has_an_end(speed, m_s, unseen_s):
    journey = Journey(speed=speed).drive(600, ignition=True).drive(200, m_s, ignition=True)
    journey.park(unseen_s, ignition=True).park(3000, ignition=False)
    [trip] = blanked(journey, 800, math.inf).trips()
    assert trip[1:3] == (800 + unseen_s, approx(6000 + 190 * m_s, abs=10))


def test_positions_that_come_back_before_the_end_leave_the_trip_whole():
    assert_two_drives(blanked(two_drives(10, 13, True), 1400, 2300), 10, 13)


def test_an_unknown_end_is_not_written_or_learned_and_is_one_dead_letter(tmp_path):
    rows = [
        f"{fix.time_us // 10**6},{fix.lat + 57},{fix.lon + 12},{fix.ignition}\n"
        for fix in blanked(two_drives(30, 13, True), 1800, 4200).fixes
    ]
    log = saved(tmp_path, "time,lat,lon,ignition\n" + "".join(rows).replace("nan", ""), "log.csv")
    tripcast("segment", log, "--out", tmp_path / "trips.csv")
    assert [second_of(each) for each in Read(tmp_path / "trips.csv").events] == [4800, 6000]
    tripcast("run", log, "--direct", "--out", tmp_path / "run")
    [letter] = (tmp_path / "run" / "dead-letters.jsonl").read_text().splitlines()
    assert "end is unknown" in json.loads(letter)["message"]
    assert len((tmp_path / "run" / "regret.jsonl").read_text().splitlines()) == 1


@pytest.mark.parametrize(
    ("journey", "cut", "ended_by", "noticed_after_s"),
    [
        (Journey().drive(300, trip_id="x").drive(300, trip_id="y"), "auto", "trip_id", 20),
        (Journey().drive(300, trip_id="x").park(300), "auto", "trip_id", 70),
        (Journey().drive(300, ignition=True).park(99, ignition=False), "auto", "ignition", 10),
        (Journey().drive(300, ignition=True).report(ignition=False), "auto", "ignition", None),
        (Journey().drive(300).park(700), "auto", "standstill", 600),
        (Journey().drive(300).park(20).silence(400).park(90), "auto", "silence", None),
        (Journey().drive(300, trip_id="x"), "auto", "silence", None),
        (Journey().drive(300).park(700), "paper", "standstill", 620),
        (Journey().drive(300).silence(200).park(90), "paper", "silence", None),
    ],
)
def test_an_end_says_what_showed_it_and_when(journey, cut, ended_by, noticed_after_s):
    end = bounds_of(events_of(journey.fixes, cut=cut))[1]
    assert end.ended_by == ended_by
    assert end.noticed_after_us == (noticed_after_s and noticed_after_s * 10**6)
