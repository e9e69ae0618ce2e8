"""What a worker relies on: order, silence, saved state, and agreement with files."""

import math
import re
import subprocess
import sys
from base64 import b64decode
from dataclasses import replace
from itertools import groupby, pairwise
from random import Random

import pytest

from tests.support.files import saved
from tests.trips.cutting.journeys import (
    Journey,
    OneByOne,
    events_of,
    second_of,
    spelled_out,
    trips_of,
    unruly_fixes,
)
from tripcast.schemas.errors import TripcastError
from tripcast.schemas.events import Fix, FixRun, Kind, TripEvent
from tripcast.schemas.fix_rows import rows_of
from tripcast.schemas.times import DAY_US, HOUR_US
from tripcast.trips.cutting.live import CutState, LiveCutter
from tripcast.trips.cutting.machines import MACHINES
from tripcast.trips.cutting.settings import CutSettings
from tripcast.trips.formats.opening import open_sheets
from tripcast.trips.segmenting.logs import SortedLog, read_routes
from tripcast.trips.settings import FileSettings

SEEDS = range(60)
SETTINGS = [
    {},
    {},
    {"gap": 20},
    {"gap": 2000, "stop_s": 100},
    {"ignition_off_s": 5, "merge_s": 0},
    {"cut": "paper"},
]


@pytest.fixture
def cutter():
    return OneByOne(CutSettings())


def test_events_depend_neither_on_when_silence_is_noticed_nor_on_saving():
    silences = 0
    for seed in SEEDS:
        fixes, settings, random = unruly_fixes(seed), SETTINGS[seed % len(SETTINGS)], Random(seed)
        cutter, state, events = OneByOne(CutSettings(**settings)), CutState(), []
        for fix, following in pairwise([*fixes, replace(fixes[-1], time_us=2**60)]):
            events += cutter.push(state, fix)
            if random.random() < 0.2:
                state = CutState.from_bytes(state.to_bytes())
            patience_s = cutter.patience_s(state)
            if patience_s is not None and following.time_us - fix.time_us >= patience_s * 1e6:
                events += cutter.fall_silent(state)
                assert cutter.patience_s(state) is None
                silences += 1
        assert repr(events) == repr(events_of(fixes, **settings)), seed
        assert len(state.to_bytes()) < 700
    assert silences > 100


def test_any_fixes_in_any_order_give_well_formed_trips():
    for seed in SEEDS:
        fixes, random = unruly_fixes(seed), Random(seed)
        for _ in range(len(fixes) // 20):
            skew_us = random.choice([0, 0, 0, -HOUR_US, HOUR_US // 2, 1000 * DAY_US])
            fix = random.choice(fixes)
            fixes.insert(random.randrange(len(fixes)), replace(fix, time_us=fix.time_us + skew_us))
        cutter, state, events = (
            OneByOne(CutSettings(**SETTINGS[seed % len(SETTINGS)])),
            CutState(),
            [],
        )
        for fix in fixes:
            events += cutter.push(state, fix)
            if random.random() < 0.01:
                events += cutter.fall_silent(state)
        events += cutter.fall_silent(state)
        times = [second for trip in trips_of(events) for second in trip[:2]]
        assert times == sorted(times), seed
        start = None
        for before, event in pairwise([None, *events]):
            if isinstance(event, Fix):
                assert not math.isnan(event.lat)
                assert event.time_us >= before.time_us >= start.time_us
            else:
                assert event.kind is Kind.START or event.trip_id == start.trip_id
                start = event if event.kind is Kind.START else None


def test_a_file_and_its_fixes_one_by_one_give_the_same_trips(tmp_path):
    rows = [
        f"v{seed},{fix.trip_id or ''},{fix.time_us // 10**6},{fix.lat + 57},{fix.lon},"
        f"{fix.speed_kmh},{fix.ignition},{fix.accuracy_m},{fix.odometer_m}\n"
        for seed in range(25)
        for fix in unruly_fixes(seed)
    ]
    Random(1).shuffle(rows)
    header = "vehicle_id,trip_id,time,lat,lon,speed_kmh,ignition,accuracy_m,odometer_m\n"
    text = header + "".join(rows).replace("nan", "").replace("None", "")
    settings, notices = FileSettings(), []
    sheets = open_sheets(saved(tmp_path, text), settings, notices.append)
    log, cutter = SortedLog(sheets, settings, notices.append), OneByOne(settings)
    states, events = {name: CutState() for name in log.vehicle_ids}, []
    fixes = [fix for batch in log for fix in batch.tolist()]
    assert len(fixes) == log.count == len(rows)
    assert [fix[0] for fix in fixes] == sorted(fix[0] for fix in fixes)
    for time_us, lat, lon, odometer_m, kmh, accuracy_m, offset_s, vehicle, trip, on, _ in fixes:
        whose = log.vehicle_ids[vehicle], [*log.trip_ids, None][trip], time_us, offset_s
        fix = Fix(*whose, lat, lon, kmh, (False, True, None)[on], accuracy_m, odometer_m)
        events += cutter.push(states[fix.vehicle_id], fix)
    for state in states.values():
        events += cutter.fall_silent(state)

    def summary(events):
        return sorted(
            (each.vehicle_id, each.time_us, each.kind, each.lat, each.lon, each.distance_m)
            for each in events
            if isinstance(each, TripEvent)
        )

    assert summary(events) == summary(log.trips.complete_trips().events())
    routes = list(read_routes(sheets, settings, notices.append))
    assert len(routes) > 100
    assert sorted(
        (route.vehicle_id, route.fixes["time_us"][at]) for route in routes for at in (0, -1)
    ) == [each[:2] for each in summary(events)]


@pytest.mark.parametrize(
    ("fields", "speed", "by_s"),
    [({"trip_id": "x"}, True, 15), ({"ignition": True}, True, 15), ({}, True, 15), ({}, False, 25)],
)
def test_a_start_is_soon_out_and_then_no_fix_waits(cutter, fields, speed, by_s):
    state, fixes = CutState(), Journey(5, speed=speed).drive(300, **fields).fixes
    pushed = [cutter.push(state, fix) for fix in fixes]
    proof = next(at for at, events in enumerate(pushed) if events)
    assert second_of(fixes[proof]) <= by_s
    assert pushed[proof][0].kind is Kind.START
    passed = [[each.time_us for each in events if isinstance(each, Fix)] for events in pushed]
    assert passed[proof + 2 :] == [[fix.time_us] for fix in fixes[proof + 2 :]]
    assert [time_us for each in passed for time_us in each] == [fix.time_us for fix in fixes]


@pytest.mark.parametrize(
    ("journey", "patience_s"),
    [
        (Journey().drive(300, ignition=True).park(10, ignition=False), 15),
        (Journey().drive(300, ignition=True).park(30, ignition=False), None),
        (Journey().drive(300, ignition=True).report(36, ignition=False), 60),
        (Journey().drive(300).park(20), 300),
        (Journey().drive(300, 1.4), 900),
        (Journey().drive(300), 10_800),
        (Journey().drive(300, trip_id="x").park(20, trip_id="x"), 900),
        (Journey().drive(300).park(700), None),
        (Journey(3600).park(36_000), None),
    ],
)
def test_patience_is_as_short_as_the_evidence_allows(cutter, journey, patience_s):
    state = CutState()
    for fix in journey.fixes:
        cutter.push(state, fix)
    assert cutter.patience_s(state) == patience_s


def whenever_noticed(fixes):
    return re.sub(r"noticed_after_us=\w+", "", repr(events_of(fixes)))


def winding(every_s, **fields):
    """Two trips on a road that zigzags, so that each fix that is lost shortens the distance."""
    journey = Journey(every_s).drive(60 * every_s, 30, **fields).park(900)
    fixes = journey.drive(60 * every_s, 30).fixes
    for fix in fixes[1:60:2]:
        fix.lon += every_s * 1e-4
    return fixes


@pytest.mark.parametrize("fields", [{}, {"trip_id": "x"}], ids=["motion", "id"])
@pytest.mark.parametrize("every_s", [1, 10, 60])
def test_fixes_a_little_out_of_order_or_repeated_give_the_same_events(every_s, fields):
    fixes = winding(every_s, **fields)
    expected = whenever_noticed(fixes)
    for at in range(62):
        swapped = [*fixes[:at], fixes[at + 1], fixes[at], *fixes[at + 2 :]]
        assert whenever_noticed(swapped) == expected, at
    assert whenever_noticed([*fixes[:30], *fixes[10:], *fixes]) == expected


@pytest.mark.parametrize("every_s", [1, 10, 30])
def test_a_dead_zones_fixes_may_follow_the_first_fresh_ones(every_s):
    fixes = winding(every_s)
    late = [*fixes[:10], *fixes[50:52], *fixes[10:50], *fixes[52:]]
    assert whenever_noticed(late) == whenever_noticed(fixes)


def test_what_is_left_out_is_counted_by_cause(cutter):
    state, fixes = CutState(), Journey().drive(600).fixes
    fixes[10].lat, fixes[20].accuracy_m = 1, 2500
    events = [each for fix in [*fixes, fixes[-1]] for each in cutter.push(state, fix)]
    events += cutter.fall_silent(state)
    assert [cutter.push(state, fix) for fix in fixes[30:35]] == [[]] * 5
    assert cutter.left_out == {"late": 5, "repeat": 1, "wild": 1, "coarse": 1}
    assert trips_of(events) == [(0, 590, 5900, 5900)]


def test_a_vehicle_is_held_to_twenty_fixes_a_second(cutter):
    state, [fix] = CutState(), Journey().report().fixes
    for step in range(1000):
        cutter.push(state, replace(fix, time_us=fix.time_us + 1000 * step))
    assert cutter.left_out["repeat"] == 980


@pytest.mark.parametrize("fields", [{}, {"trip_id": "x"}], ids=["motion", "id"])
@pytest.mark.parametrize("skew_us", [-7000 * DAY_US, 3 * HOUR_US, 7000 * DAY_US])
def test_one_fix_with_a_wrong_clock_changes_no_trip(cutter, fields, skew_us):
    fixes = Journey().drive(300, **fields).silence(2000).drive(300).fixes
    clean = trips_of(events_of(fixes))
    for at in range(len(fixes)):
        state, events = CutState(), []
        stray = replace(fixes[at], time_us=fixes[at].time_us + skew_us)
        for fix in [*fixes[:at], stray, *fixes[at:]]:
            if fix is fixes[30]:
                events += cutter.fall_silent(state)
            events += cutter.push(state, fix)
        assert trips_of([*events, *cutter.fall_silent(state)]) == clean, at


def test_the_state_stays_small_however_many_trips_go_by(cutter):
    state, journey = CutState(), Journey()
    for number in range(300):
        journey.drive(50, trip_id=f"trip-{number}")
    events = [each for fix in journey.fixes for each in cutter.push(state, fix)]
    starts = [each.trip_id for each in events if getattr(each, "kind", None) is Kind.START]
    assert starts == [f"trip-{number}" for number in range(300)]
    assert len(state.trip_ids) < 6


def test_the_papers_rules_cut_live_fixes_too():
    journey = Journey().drive(300, trip_id="x").silence(130).drive(300).park(700).drive(100)
    assert journey.trips(cut="paper") == [
        (0, 290, 2900, 2900),
        (430, 730, 6000, 3000),
        (1420, 1520, 6900, 900),
    ]


@pytest.mark.parametrize("cuts", [("auto", "paper"), ("paper", "auto")])
def test_a_trip_that_is_open_when_the_rules_change_gets_its_end(cuts):
    state, fixes, events = CutState(), Journey().drive(600).fixes, []
    for cut, half in zip(cuts, (fixes[:30], fixes[30:]), strict=True):
        cutter, state = OneByOne(CutSettings(cut=cut)), CutState.from_bytes(state.to_bytes())
        events += [event for fix in half for event in cutter.push(state, fix)]
    events += cutter.fall_silent(state)
    assert [trip[:2] for trip in trips_of(events)] == [(0, 290), (300, 590)]


# Formats 1 and 2, after the first 30 fixes of `Journey().drive(600)`.
DEFLATED_STATES = {
    "auto": (
        "AWNkZIACEIOJ4T8QgAQavmyLvSjEBpVjOABlHGD4NiUYU1zFQTRjC1CJisOr2DMMDCuWwekPGtfWnNoyyx6qH24u"
        "ujhE/kc9A4OAEwPDASANASD3gB30ItcHyV6YNJTGrQ/mD5LtQ7NhlEtZCJAdD6LzfUHxzmjWfZy7IhaejiCuwR3v"
        "lLl2VDd6CEQrJSrFAgA="
    ),
    "paper": (
        "AmNgZGRkAIKGL9tiLwqxgZhYgQxWUQaGk677GBgkljrApKWbHgKZmQ4Nx1tjQOZNKI394Hl3hj1MHkL/qGdgEHBi"
        "YDgApCHgPwgAmeTqY4iTA7vf4fxMP66TM4m3D+rvDxrX1pzaMotofQwvcn1whxcO/wFDmmz/wQKKCBoalAwM4Jgl"
        "QgNUCbK+aKVEpVgA"
    ),
}


@pytest.mark.parametrize("cut", MACHINES)
def test_a_trip_goes_on_from_a_deflated_state(cut):
    cutter, fixes = OneByOne(CutSettings(cut=cut)), Journey().drive(600).fixes
    state = CutState.from_bytes(b64decode(DEFLATED_STATES[cut]))
    events = [event for fix in fixes[30:] for event in cutter.push(state, fix)]
    events += cutter.fall_silent(state)
    assert events[-1].kind is Kind.END
    assert repr(events) == repr(events_of(fixes, cut=cut)[-len(events) :])


# Formats 3 and 4: the rules, a journey, and the state after so many of its fixes.
PLAIN_STATES = {
    "motion": (
        "auto",
        Journey().drive(600),
        30,
        (
            "A1siYSJdCgEBAAAAAAAAAAABAAAAAgD/////AAAAAID0tl3REgYAAAAAAAAAAMAAAAAAAAAAwAD2lFPREgYA"
            "AAAAAAAAAMAAAAAAAAAkQBVotAAAACRA6l3MAACopkDqXcwAAKimQPAo1qzKtJo/AAAAAAAAAACA9LZd0RIG"
            "APAo1qzKtJo/AAAAAAAAAAAAAAAAAAD4fwAAEEIAAMB/AAAAAAAAAAD//////wAAAADobUzREgYAAAAAAAAA"
            "AAAAAAAAAAAAAAAAAAAAAPh/AAAQQgAAwH8AAAAAAAAAAP//////AAAAgPS2XdESBgDwKNasyrSaPwAAAAAA"
            "AAAAAAAAAAAA+H8AABBCAADAfwAAAAAAAAAA//////8AAAA="
        ),
    ),
    "id": (
        "auto",
        Journey().drive(600, trip_id="x", ignition=True),
        30,
        (
            "A1siYSIsIngiXQoBAQEBAAAAAAAAAQAAAAIA/////wAAAACA9LZd0RIGAAAAAAAAAADAAAAAAAAAAMAALjFw"
            "0RIGAAAAAAAAAADAAAAAAAAAJEAVaLQAAAAkQOpdzAAAqKZA6l3MAACopkDwKNasyrSaPwAAAAAAAAAAgPS2"
            "XdESBgDwKNasyrSaPwAAAAAAAAAAAAAAAAAA+H8AABBCAADAfwAAAAAAAAAAAAAAAAEAAAAA6G1M0RIGAAAA"
            "AAAAAAAAAAAAAAAAAAAAAAAAAAD4fwAAEEIAAMB/AAAAAAAAAAAAAAAAAQAAAID0tl3REgYA8CjWrMq0mj8A"
            "AAAAAAAAAAAAAAAAAPh/AAAQQgAAwH8AAAAAAAAAAAAAAAABAAAA"
        ),
    ),
    "held fixes": (
        "auto",
        Journey(1, speed=False).drive(8).silence(5, 10).drive(600),
        10,
        (
            "A1siYSJdCgEAAAABAAIABAAIAAAAAAD/////AAAAAMC32EzREgYAAAAAAAAAAMAAAAAAAAAAwAD2lFPREgYA"
            "AAAAAAAAAMAAAAAAAADwPxVotAAAACRAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAADAt9hM0RIG"
            "AGc/rgvVoEQ/AAAAAAAAAAAAAAAAAAD4fwAAwH8AAMB/AAAAAAAAAAD//////wAAAADobUzREgYAAAAAAAAA"
            "AAAAAAAAAAAAAAAAAAAAAPh/AADAfwAAwH8AAAAAAAAAAP//////AAAAAOhtTNESBgBnP64L1aA0PwAAAAAA"
            "AAAAAAAAAAAA+H8AAMB/AADAfwAAAAAAAAAA//////8AAABAKn1M0RIGAJqRop88kxc/AAAAAAAAAAAAAAAA"
            "AAD4fwAAwH8AAMB/AAAAAAAAAAD//////wAAAMCum0zREgYANO25d22uMT8AAAAAAAAAAAAAAAAAAPh/AADA"
            "fwAAwH8AAAAAAAAAAP//////AAAAQDO6TNESBgABNovHC3g9PwAAAAAAAAAAAAAAAAAA+H8AAMB/AADAfwAA"
            "AAAAAAAA//////8AAADAt9hM0RIGAGc/rgvVoEQ/AAAAAAAAAAAAAAAAAAD4fwAAwH8AAMB/AAAAAAAAAAD/"
            "/////wAAAEBFNE3REgYATRa0QaEnUz8AAAAAAAAAAAAAAAAAAPh/AADAfwAAwH8AAAAAAAAAAP//////AAAA"
            "gIdDTdESBgBnP64L1aBUPwAAAAAAAAAAAAAAAAAA+H8AAMB/AADAfwAAAAAAAAAA//////8AAAA="
        ),
    ),
    "paper": (
        "paper",
        Journey().drive(600),
        30,
        (
            "BFsiYSJdCgABAQEAAAAAgPS2XdESBgAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAcAAAAAAAAAAAAAAAAAAAA"
            "AAAAAAAAAADJRb4AABilQAAAAAAAAAAAG4LhAAAAaUCAx4Vc0RIGAJB1XfBJ3Zg/AAAAAAAAAAAAAAAAAAD4"
            "fwAAEEIAAMB/AAAAAAAAAAD//////wAAAIDHhVzREgYAkHVd8EndmD8AAAAAAAAAAAAAAAAAAPh/AAAQQgAA"
            "wH8AAAAAAAAAAP//////AAAAAF4eXdESBgBAz5lOCsmZPwAAAAAAAAAAAAAAAAAA+H8AABBCAADAfwAAAAAA"
            "AAAA//////8AAACA9LZd0RIGAPAo1qzKtJo/AAAAAAAAAAAAAAAAAAD4fwAAEEIAAMB/AAAAAAAAAAD/////"
            "/wAAAADobUzREgYAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAPh/AAAQQgAAwH8AAAAAAAAAAP//////AQAAgMeF"
            "XNESBgCQdV3wSd2YPwAAAAAAAAAAAAAAAAAA+H8AABBCAADAfwAAAAAAAAAA//////8AAAAAAAAAAAAAAAAA"
            "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAP////8AAAAAAAEAAAAAAAAAAAAAAAAAAAAAAAAA"
            "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA/////wAAAAAAAQAA"
        ),
    ),
}


@pytest.mark.parametrize(
    ("cut", "journey", "count", "stored"), PLAIN_STATES.values(), ids=PLAIN_STATES
)
def test_a_trip_goes_on_from_a_state_of_format_3_or_4(cut, journey, count, stored):
    cutter, state = OneByOne(CutSettings(cut=cut)), CutState.from_bytes(b64decode(stored))
    events = [event for fix in journey.fixes[count:] for event in cutter.push(state, fix)]
    events += cutter.fall_silent(state)
    assert len(events) > len(journey.fixes) - count
    assert repr(events) == repr(events_of(journey.fixes, cut=cut)[-len(events) :])


def test_ids_of_any_text_are_saved():
    state = CutState("van\n1", trip_ids=['"\n', "å"])
    assert CutState.from_bytes(state.to_bytes()) == state


def test_a_state_from_a_later_version_is_refused():
    with pytest.raises(TripcastError, match="format 9"):
        CutState.from_bytes(b"\x09" + CutState().to_bytes()[1:])


def test_a_worker_needs_no_file_readers_to_cut():
    code = "import sys, tripcast.trips.cutting.live; sys.exit('pyarrow' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("cut", MACHINES)
def test_the_interpreted_cutter_gives_the_same_bits(cut, monkeypatch):
    def events():
        return [event for seed in range(12) for event in events_of(unruly_fixes(seed), cut=cut)]

    compiled, machine = events(), MACHINES[cut]
    monkeypatch.setitem(MACHINES, cut, machine._replace(advance=machine.advance.py_func))
    assert len(trips_of(compiled)) > 20
    assert [*map(repr, events())] == [*map(repr, compiled)]


def test_runs_of_fixes_give_the_events_and_the_state_of_single_ones():
    for seed in SEEDS:
        fixes, settings, random = unruly_fixes(seed), SETTINGS[seed % len(SETTINGS)], Random(seed)
        cutter, state, events = LiveCutter(CutSettings(**settings)), CutState(), []
        single_cutter, single_state, singles = OneByOne(CutSettings(**settings)), CutState(), []
        while run := fixes[: random.choice([1, 7, 300])]:
            del fixes[: len(run)]
            for trip_id, same in groupby(run, lambda fix: fix.trip_id):
                together = FixRun(run[0].vehicle_id, trip_id, rows_of(same).tobytes())
                events += spelled_out(cutter.push(state, together), state)
            singles += [each for fix in run for each in single_cutter.push(single_state, fix)]
        assert (trip_ends(events), len(events)) == (trip_ends(singles), len(singles)), seed
        assert state == single_state, seed


def trip_ends(events):
    return [each for each in events if isinstance(each, TripEvent)]
