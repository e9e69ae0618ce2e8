"""Arrivals, departures and stays, with no plan."""

from random import Random

import pytest

from tests.model.en_route.streets import MONDAY_S, circle, zones_file
from tests.model.stops.courier import ADDRESSES, DEPOT, Courier, seconds
from tests.schemas.test_json_schemas import validator
from tripcast.schemas.events import Kind

WORK = ADDRESSES["b"]


def commuter(days, **settings):
    """Leaves at about seven, and stays at work for about nine hours."""
    van, random = Courier(**settings), Random(1)
    for day in range(days):
        van.now_s = MONDAY_S + day * 86_400 + random.gauss(7 * 3600, 600)
        van.drive(WORK, random.gauss(9 * 3600, 1800), sends_fixes=False)
        van.drive(DEPOT, 0, sends_fixes=False)
    return van


def test_a_departure_names_the_place_that_was_left(tmp_path):
    van = commuter(3, zones_file=zones_file(tmp_path, circle("Depot", DEPOT)))
    arrived, van.now_s = van.told("arrived")[-1], van.now_s + 5000
    van.send(Kind.START, (300, 0))
    departed = van.told("departed")[-1]
    assert (departed["zone"], departed["stayed_s"]) == ("Depot", 5000)
    assert departed["place_id"] == arrived["place_id"] is not None
    for event in van.told("arrived", "departed", "approaching"):
        validator("vehicle-stops").validate(event)


@pytest.mark.parametrize("seed", range(5))
def test_arrivals_and_departures_alternate_whatever_is_lost_late_or_repeated(seed):
    van, random = Courier(min_trip_seconds=100), Random(seed)
    for _ in range(150):
        van.now_s += random.choice([0, 50, 600, 600, 100_000])
        corner = random.choice([*ADDRESSES.values(), None])
        trip_id, after_s = random.choice([None, "x", "y"]), random.choice([0, 0, 0, -700])
        van.send(random.choice([Kind.START, Kind.END]), corner, trip_id, after_s)
    told = van.told("arrived", "departed")
    types = [event["type"] for event in told]
    assert len(types) > 30
    assert len(set(types[::2])) == len(set(types[1::2])) == 1


def test_a_zone_is_approached_once_a_trip(tmp_path):
    van = commuter(6, zones_file=zones_file(tmp_path, circle("Works", WORK)), approach_s=300)
    for day in range(7, 10):
        van.drive(DEPOT)
        van.now_s = MONDAY_S + day * 86_400 + 7 * 3600
        events = van.drive(WORK)
    (near,) = (each for each in events if each.get("type") == "approaching")
    assert (near["zone"], near["probability"] >= 0.5) == ("Works", True)
    assert 200 <= seconds(events[-1]["time"]) - seconds(near["time"]) <= 400


def test_a_stay_goes_by_the_place_and_a_night_by_the_hour_of_leaving():
    van = commuter(25)
    at_work = van.told("arrived")[-2]["stay"]
    assert 7.5 * 3600 < at_work["p10_s"] < at_work["p50_s"] < at_work["p90_s"] < 10.5 * 3600
    van.now_s = MONDAY_S + 28 * 86_400 + 19 * 3600
    van.at = WORK
    home = van.drive(DEPOT, sends_fixes=False)[-1]
    leaving_hour = (seconds(home["time"]) + home["stay"]["p50_s"]) % 86_400 / 3600
    assert leaving_hour == pytest.approx(7, abs=0.4)


def test_a_first_stay_has_a_wide_band():
    stay = Courier().drive(WORK)[-1]["stay"]
    assert stay["p10_s"] < 600 < stay["p50_s"] < 6 * 3600 < stay["p90_s"]


def test_a_car_that_stands_for_a_week_at_home_may_do_so_at_a_new_place():
    car = Courier()
    for _ in range(3):
        car.drive(WORK, 3600, sends_fixes=False)
        car.drive(DEPOT, 7 * 86_400, sends_fixes=False)
    stay = car.drive((9000, 9000), sends_fixes=False)[-1]["stay"]
    assert stay["p90_s"] > 5 * 86_400


def test_the_longer_it_has_stood_the_later_it_will_leave():
    van = commuter(10)
    answers = [
        van.fleet.stops.parked(van.vehicle, int((van.now_s + hours * 3600) * 1e6))
        for hours in (0, 5, 20, 24 * 400)
    ]
    assert all(each["stay"]["p10_s"] >= each["stood_s"] for each in answers)
    departures = [each["departure_time"] for each in answers]
    assert departures == sorted(departures)
    van.send(Kind.START, DEPOT, after_s=60)
    assert van.fleet.stops.parked(van.vehicle, int((van.now_s + 90) * 1e6)) is None
