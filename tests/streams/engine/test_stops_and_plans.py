"""Stop events and plans in the engine, on synthetic rounds."""

import json
from datetime import UTC, datetime
from itertools import pairwise
from random import Random

import pytest

from tests.model.en_route.streets import MONDAY_S, circle, degrees, fixes_along, polygon, zones_file
from tests.support.driver import Driver
from tests.support.outcomes import assert_same, direct_outcome
from tripcast.schemas.events import FileRecord, Kind

START_S = MONDAY_S - 400 * 86_400 + 8 * 3600
DEPOT, A, B, C = (0, 0), (2000, 0), (2000, 2000), (0, 2000)
CUT = {"positions": "cut", "plans": True, "predictor": "bayes"}


def record(kind, vehicle_id="van", **fields):
    value = json.dumps({"vehicle_id": vehicle_id, **fields}).encode()
    return FileRecord(kind, vehicle_id.encode(), value, 0)


def plan(corners, time=START_S - 600, prefix="order", **fields):
    positions = (dict(zip(("lat", "lon"), degrees(*each), strict=True)) for each in corners)
    stops = [{"stop_id": f"{prefix}-{n}", **at} for n, at in enumerate(positions, 1)]
    return record(Kind.PLAN, **{"time": time, "stops": stops} | fields)


def round_of(corners, stay_s=200, now_s=START_S, vehicle_id="van"):
    """The motor stays on until the last corner."""
    fixes = []
    for leg in pairwise(corners):
        *driving, (now_s, *there) = fixes_along(leg, now_s)
        fixes += [(*each, 36, True) for each in driving]
        fixes += [(now_s + s, *there, 0, True) for s in range(0, stay_s, 10)]
        now_s += stay_s
    fixes.append((now_s, *there, 0, False))
    names = "time", "lat", "lon", "speed_kmh", "ignition"
    return [record(Kind.POSITION, vehicle_id, **dict(zip(names, f, strict=True))) for f in fixes]


def told(outcome, *types):
    return [each for each in outcome.stops.get("van", []) if each["type"] in types]


def delay_s(event):
    noticed, happened = (datetime.fromisoformat(event[name]) for name in ("noticed_time", "time"))
    return (noticed - happened).total_seconds()


def assert_alternate(outcome):
    types = [each["type"] for each in told(outcome, "arrived", "departed")]
    assert set(types[::2]) == {"departed"} and set(types[1::2]) == {"arrived"}


def test_with_a_plan_a_round_with_the_motor_on_is_a_trip_for_each_stop():
    fixes = round_of([DEPOT, A, B, C])
    assert len(told(direct_outcome(fixes, **CUT), "arrived")) == 1
    outcome = direct_outcome([plan([A, B, C]), *fixes], **CUT)
    orders = ["order-1", "order-2", "order-3"]
    assert [each["stop_id"] for each in told(outcome, "approaching")] == orders
    assert [each["stop_id"] for each in told(outcome, "arrived")] == orders
    assert all(45 <= delay_s(each) <= 60 for each in told(outcome, "arrived"))
    assert {each["ended_by"] for each in outcome.regret["van"]} == {"stop"}
    assert_alternate(outcome)


def test_a_small_zone_ends_a_trip_but_no_district_and_no_spot_beside_a_polygon(tmp_path):
    corner_of_b = [(1800, 1800), (2100, 1800), (1800, 2100)]
    around_c = [(-200, 1900), (50, 1900), (50, 2050), (-200, 2050)]
    features = circle("Yard", A), polygon("Near", corner_of_b), polygon("Dock", around_c)
    zones = zones_file(tmp_path, *features, circle("Town", DEPOT, 9000))
    outcome = direct_outcome(round_of([DEPOT, A, B, C, (0, 4000)]), **CUT, zones_file=zones)
    arrivals = told(outcome, "arrived")
    assert [each["zone"] for each in arrivals] == ["Yard", "Dock", "Town"]
    assert all(90 <= delay_s(each) <= 105 for each in arrivals[:2])


@pytest.mark.parametrize("seed", range(3))
def test_batches_and_restarts_give_a_direct_runs_events(seed):
    plans = [plan([A, B, C]), plan([A, C, B], START_S + 450), plan([], START_S + 5000)]
    fixes, random = round_of([DEPOT, A, B, C, DEPOT]), Random(seed)
    driver = Driver(**CUT, batch_events=random.choice([1, 7, 100]))
    driver.publish(plans + fixes)
    while driver.positions != (len(fixes), len(plans)):
        driver.fetch([random.choice([0, 3, 40]), random.choice([0, 0, 1])])
        for _ in range(random.randrange(4)):
            driver.step()
        if random.random() < 0.1:
            driver.restart()
    assert_same(driver.idle(100), direct_outcome(plans + fixes, **CUT))


def test_with_no_positions_starts_and_ends_give_departures_and_arrivals():
    ends = [record(Kind.END, time=START_S + 300, lat=degrees(*A)[0], lon=degrees(*A)[1])]
    starts = [record(Kind.START, time=START_S, lat=degrees(*DEPOT)[0], lon=degrees(*DEPOT)[1])]
    outcome = Driver(plans=True).work([*starts, *ends, plan([A, B])])
    assert [(each["type"], each["stop_id"]) for each in outcome.stops["van"]] == [
        ("departed", None),
        ("approaching", "order-1"),
        ("arrived", "order-1"),
    ]
    assert outcome.regret["van"][0]["hit"]


def test_a_late_fix_replaces_none_of_the_trips_that_a_plan_has_cut():
    fixes, driver = round_of([DEPOT, A, B, C]), Driver(**CUT)
    late = fixes.pop(25)
    before = driver.work([plan([A, B, C]), plan([], START_S + 1150), *fixes])
    driver.work([late])
    after = driver.idle(100)
    assert driver.tally["recut_fixes"] > 0
    assert (after.regret, after.stops) == (before.regret, before.stops)


@pytest.mark.parametrize("gap", [slice(15, 30), slice(30, 100), slice(0, 60)])
def test_events_alternate_although_a_buffer_comes_late(gap):
    fixes, driver = round_of([DEPOT, A, B, C, DEPOT]), Driver(**CUT)
    late = fixes[gap]
    del fixes[gap]
    driver.work([plan([A, B, C]), *fixes[:-25]])
    driver.work(late)
    driver.wait(40)
    driver.work(fixes[-25:])
    outcome = driver.idle(100)
    assert_alternate(outcome)
    assert told(outcome, "arrived", "departed")[-1]["type"] == "arrived"


@pytest.mark.parametrize(("last_fix", "others_drive", "lost"), [(12, 1, 1), (12, 0, 0), (25, 1, 0)])
def test_a_signal_is_lost_only_by_a_moving_van_in_a_live_feed(last_fix, others_drive, lost):
    driver = Driver(**CUT)
    driver.work(round_of([DEPOT, A])[:last_fix])
    for number, fix in enumerate(round_of([DEPOT, (9000, 0)], vehicle_id="other")[:30]):
        outcome = driver.work([fix] * others_drive)
        assert number >= 11 or not told(outcome, "signal_lost")
        driver.wait(10)
    assert [each["noticed_time"] for each in told(outcome, "signal_lost")] == [None] * lost


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"stops": None}, "stops is missing"),
        ({"stops": [{"stop_id": "a", "lat": 91, "lon": 1}]}, "stops[0]: lat is outside"),
        ({"stops": [{"stop_id": "a", "lat": 1, "lon": 1}] * 2}, "stops[1]: stop_id is that of"),
        ({"stops": [{"stop_id": 1, "lat": 1, "lon": 1, "drive_s": -4}]}, "drive_s is not"),
        ({"stops": [{"stop_id": 1, "lat": 1, "lon": 1, "planned_time": "8"}]}, "planned_time"),
        ({"stops": [7]}, "no object"),
        ({"stops": [{}] * 501}, "over 500"),
    ],
)
def test_a_faulty_plan_is_a_dead_letter_and_leaves_the_last_in_force(fields, cause):
    records = [plan([A]), plan([B], START_S - 300, **fields), *round_of([DEPOT, A])]
    outcome = direct_outcome(records, **CUT)
    (letter,) = outcome.dead_letters
    assert (letter["reason"], cause in letter["message"]) == ("bad_plan", True)
    assert told(outcome, "arrived")[0]["stop_id"] == "order-1"


def test_a_plan_of_500_stops_in_a_dispatchers_own_names_is_read():
    jobs = [
        {"ref": f"{n:0100}", "at": [lon, lat], "minutes": 7}
        for n in range(500)
        for lat, lon in [degrees(2000 + 300 * n, 0)]
    ]
    value = json.dumps({"vin": "van", "time": START_S - 60, "route": {"jobs": jobs}}).encode()
    assert len(value) > 65_536
    rules = "stops=route.jobs stop_id=ref lat=at[1] lon=at[0] service_s=minutes:min"
    field = ["vehicle_id=vin", *(f"plan.{rule}" for rule in rules.split())]
    records = [FileRecord(Kind.PLAN, b"van", value, 0), *round_of([DEPOT, A])]
    (arrived,) = told(direct_outcome(records, **CUT, field=field), "arrived")
    assert (int(arrived["stop_id"]), len(arrived["planned"])) == (0, 10)
    assert arrived["stay"]["p50_s"] == pytest.approx(420, abs=2)


def holds(driver, text):
    return any(text in value for value in driver.store.entries.values())


@pytest.mark.parametrize("has_driven", [False, True])
def test_an_erasure_takes_the_plans_and_a_replay_does_not_bring_them_back(has_driven):
    driver, records = Driver(**CUT), [plan([A, B], prefix="secret")]
    driver.work(records + round_of([DEPOT, A]) * has_driven)
    assert holds(driver, b"secret")
    driver.forget("van", datetime.fromtimestamp(driver.now_s + 1, UTC))
    driver.work(after_s=2)
    assert not holds(driver, b"secret")
    driver.work(records)
    assert not holds(driver, b"secret")


def test_an_erased_period_takes_its_own_plan_and_stops_and_leaves_a_later_plan():
    driver, next_week_s = Driver(**CUT), START_S + 7 * 86_400
    plans = [plan([A, B], prefix="secret"), plan([C], next_week_s - 60)]
    driver.work(plans + round_of([DEPOT, A]))
    period = (datetime.fromtimestamp(START_S + s, UTC) for s in (-3600, 3600))
    driver.forget_period("van", *period)
    driver.work(after_s=2)
    assert not holds(driver, b"secret")
    assert not holds(driver, repr(degrees(*A)[1])[:9].encode())
    outcome = driver.work(round_of([DEPOT, C], now_s=next_week_s))
    assert told(outcome, "arrived")[-1]["stop_id"] == "order-1"


def test_a_private_trip_gives_no_stop_events_and_the_plan_stays():
    driver, (lat, lon) = Driver(plans=True), degrees(*A)
    trips = [
        record(kind, time=START_S + 1000 * trip + 300 * kind, lat=lat, lon=lon, private=trip == 0)
        for trip in range(2)
        for kind in (Kind.START, Kind.END)
    ]
    driver.work([plan([B]), *trips])
    departed, arrived = told(driver.idle(10), "arrived", "departed")
    assert departed["time"] == datetime.fromtimestamp(START_S + 1000, UTC).isoformat()
    assert [each["stop_id"] for each in arrived["planned"]] == ["order-1"]
