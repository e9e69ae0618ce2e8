"""What a vehicle says of its trips' times, and of itself."""

from datetime import datetime, timedelta

import pytest

from tests.model.driving import HOME, HOUR, MINUTE, SHOP, WORK, Car, untidy_events
from tripcast.schemas.events import Kind


@pytest.mark.parametrize("predictor", ["context", "bayes"])
def test_arrival_is_the_start_plus_the_median_on_the_vehicles_clock(predictor):
    car = Car(predictor=predictor)
    car.drive(*[WORK, HOME] * 3)
    prediction = car.start(car.now_s + 0.25, HOME, offset_s=-5 * HOUR)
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
