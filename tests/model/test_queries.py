"""What a vehicle says of its trips' times, and of itself."""

from datetime import datetime, timedelta

import pytest

from tests.model.driving import HOME, HOUR, MINUTE, SHOP, WORK, YEAR, Car, untidy_events
from tripcast.schemas.events import Kind


@pytest.mark.parametrize("predictor", ["context", "bayes"])
@pytest.mark.parametrize("later_s", [0.25, 17 * HOUR - 1], ids=["same day", "past midnight"])
def test_arrival_is_the_start_plus_the_median_on_the_vehicles_clock(predictor, later_s):
    car = Car(predictor=predictor)
    car.drive(*[WORK, HOME] * 3)
    prediction = car.start(car.now_s + later_s, HOME, offset_s=-5 * HOUR)
    start = datetime.fromisoformat(prediction["time"])
    assert len(prediction["destinations"]) == 2
    for destination in prediction["destinations"]:
        arrival = start + timedelta(seconds=destination["eta"]["p50_s"])
        assert destination["arrival_time"] == arrival.isoformat()


def test_regret_gives_the_start_as_its_prediction_did():
    car = Car()
    prediction = car.start(0, HOME, "a", offset_s=HOUR)
    regret = car.end(10 * MINUTE, WORK, "a", offset_s=2 * HOUR)
    assert (regret["start_time"], regret["duration_s"]) == (prediction["time"], 600)
    regret = car.end(5 * HOUR, HOME, "b")
    assert (regret["start_time"], regret["duration_s"]) == (None, None)


def test_a_position_gets_the_place_id_that_a_prediction_gives_it():
    car, ids_seen = Car(predictor="context"), set()
    for each in untidy_events(2, trips=60):
        output = car.apply(each)
        listed = output["destinations"] if each.kind is Kind.START else []
        lats, lons, ids = ([at[key] for at in listed] for key in ("lat", "lon", "place_id"))
        assert car.vehicle.place_ids_at(lats, lons) == ids
        ids_seen.update(ids)
    assert {None, 0, 1} <= ids_seen


@pytest.mark.parametrize("has_ended", [False, True])
def test_a_late_old_trip_does_not_replace_the_latest_prediction(has_ended):
    car = Car()
    car.drive(WORK, HOME, WORK, HOME)
    latest = car.start(car.now_s + 5 * HOUR, HOME, "latest", offset_s=HOUR)
    if has_ended:  # The late trip then takes its slot.
        car.end(car.now_s + 6 * HOUR, WORK, "latest")
    under_way = car.vehicle.open_trip()
    assert (under_way is None) == has_ended
    assert car.start(car.now_s, WORK, "late")["trip_id"] == "late"
    car.restart()
    assert (car.vehicle.latest_prediction(), car.vehicle.open_trip()) == (latest, under_way)
    assert car.end(car.now_s + HOUR, HOME, "late")["hit"]
    assert (car.vehicle.latest_prediction(), car.vehicle.utc_offset_s) == (latest, HOUR)


def test_a_start_from_a_clock_years_ahead_does_not_stay_the_latest():
    car = Car()
    car.start(5 * YEAR, HOME, "wrong")
    assert car.start(0, HOME, "right") == car.vehicle.latest_prediction()


def test_the_open_trip_is_the_latest_until_it_ends():
    car = Car()
    assert (car.vehicle.open_trip(), car.vehicle.utc_offset_s) == (None, None)
    car.start(0, HOME, "never ends", offset_s=HOUR)
    car.start(HOUR, WORK, "latest", offset_s=2 * HOUR)
    assert (car.vehicle.open_trip().trip_id, car.vehicle.utc_offset_s) == ("latest", 2 * HOUR)
    car.end(2 * HOUR, SHOP, "latest", offset_s=2 * HOUR)
    assert (car.vehicle.open_trip(), car.vehicle.utc_offset_s) == (None, 2 * HOUR)
    car.end(9 * HOUR, HOME, "had no start", offset_s=3 * HOUR)
    assert car.vehicle.utc_offset_s == 3 * HOUR
