import doctest
import subprocess
import sys
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import numpy as np
import pytest

import tripcast.model
from tripcast.model import ModelSettings, TripcastError, VehicleModel

BAYES = ModelSettings(predictor="bayes")


def test_the_documented_example():
    page = Path(__file__).parents[2] / "docs" / "python-api.md"
    failed, tried = doctest.testfile(str(page), module_relative=False)
    assert (failed, tried > 5) == (0, True)


def test_the_public_names():
    names = {
        "Departure",
        "Guess",
        "LearnedTrip",
        "ModelSettings",
        "Parked",
        "Place",
        "Prediction",
        "Regret",
        "StopEvent",
        "TripcastError",
        "Update",
        "VehicleModel",
    }
    assert {name for name in tripcast.model.__all__ if hasattr(tripcast.model, name)} == names


def test_reading_settings_loads_no_numba():
    code = "import sys, tripcast.model.settings; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "time",
    [
        datetime(2024, 3, 4, 8, 0),
        datetime.fromisoformat("2024-03-04T08:00+01:00"),
        datetime(2024, 3, 4, 7, 0, tzinfo=UTC),
        "2024-03-04T07:00:00Z",
        1_709_535_600,
        1_709_535_600_000.0,
        np.int64(1_709_535_600),
    ],
    ids=repr,
)
def test_every_form_of_a_time_gives_the_vehicles_local_time(time):
    model = VehicleModel("car", ModelSettings(predictor="bayes", timezone="Europe/Stockholm"))
    assert model.start_trip(time, np.float64(57.7), 12)["time"] == "2024-03-04T08:00:00+01:00"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("yesterday", 57.7, 12), "bad_time"),
        ((0, 57.7, 12), "time_out_of_range"),
        (("2024-03-04T08:00Z", 0, 0), "bad_position"),
        (("2024-03-04T08:00Z", float("nan"), 12), "bad_position"),
        (("2024-03-04T08:00Z", 91, 12), "bad_position"),
        (("2024-03-04T08:00Z", object(), 12), "not text or a number"),
    ],
)
def test_bad_input_raises_one_error_and_the_model_goes_on(arguments, cause):
    model = VehicleModel("car", BAYES)
    with pytest.raises(TripcastError, match=cause):
        model.end_trip(*arguments)
    assert model.end_trip("2024-03-04T09:00Z", 57.7, 12)["trip_number"] == model.trips_seen == 1


@pytest.mark.parametrize(
    ("trip_id", "lat"), [(19, Decimal("57.7")), (UUID(int=19), np.float32(57.7))], ids=repr
)
def test_a_warehouses_types_give_what_text_and_floats_do(trip_id, lat):
    def drive(model, trip_id, lat):
        prediction = model.start_trip("2024-03-04T08:00Z", lat, 12, trip_id=trip_id)
        return prediction, model.end_trip("2024-03-04T09:00Z", lat, 13, trip_id=trip_id)

    typed, plain = VehicleModel(np.int64(7), BAYES), VehicleModel("7", BAYES)
    assert drive(typed, trip_id, lat) == drive(plain, str(trip_id), 57.7)
    assert VehicleModel.from_bytes(7, typed.to_bytes(), BAYES).vehicle_id == "7"


def test_a_repeat_gives_none():
    model = VehicleModel("<b>🚗", BAYES)
    assert model.start_trip("2024-03-04T08:00Z", trip_id="a")["vehicle_id"] == "<b>🚗"
    assert model.start_trip("2024-03-04T08:00Z", trip_id="a") is None


@pytest.mark.parametrize("vehicle_id", ["", None, True, 7.5])
def test_a_vehicle_id_must_be_text_or_an_integer(vehicle_id):
    with pytest.raises(TripcastError, match="vehicle_id"):
        VehicleModel(vehicle_id, BAYES)


@pytest.mark.parametrize("data", [b"", b"not a model at all, though long enough"])
def test_other_bytes_are_refused(data):
    with pytest.raises(TripcastError, match="corrupt"):
        VehicleModel.from_bytes("car", data, BAYES)


def test_weights_for_a_predictor_that_takes_none_are_refused():
    with pytest.raises(TripcastError, match="takes no weights"):
        VehicleModel("car", ModelSettings(predictor="bayes", weights_file="weights.json"))
