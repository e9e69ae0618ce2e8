"""State that an earlier release wrote still loads, and predicts as it did."""

import gzip
import json
from base64 import b64decode

import pytest

from tests.model.driving import Car, untidy_events
from tests.model.state.state_fixture import fixture_path
from tripcast.model.state.envelope import STATE_FORMAT
from tripcast.model.vehicle import Vehicle
from tripcast.schemas.events import Kind, TripEvent


def nearly(value):
    """Another processor may round differently, most of all in single precision."""
    if isinstance(value, dict):
        return {key: nearly(item) for key, item in value.items()}
    if isinstance(value, list):
        return [nearly(item) for item in value]
    return pytest.approx(value, abs=1e-4) if isinstance(value, float) else value


def latest_start():
    starts = [each for each in untidy_events(seed=1, trips=80)[:110] if each.kind is Kind.START]
    return starts[-1]


def known_to(before, output):
    """The output without the fields that have been added since."""
    if isinstance(before, dict):
        return {key: known_to(before[key], output[key]) for key in before}
    if isinstance(before, list):
        return [known_to(*pair) for pair in zip(before, output, strict=True)]
    return output


@pytest.mark.parametrize("form", ["parts", "whole"])
@pytest.mark.parametrize("state_format", range(1, STATE_FORMAT + 1))
def test_stored_state_goes_on_as_before(state_format, form):
    for saved in json.loads(gzip.decompress(fixture_path(state_format).read_bytes())):
        car = Car(**saved["settings"])
        if form == "parts":
            car.parts = {name.encode(): b64decode(part) for name, part in saved["parts"].items()}
            car.vehicle = Vehicle.load("car", car.spec, car.read)
        else:
            car.vehicle = Vehicle.from_bytes("car", car.spec, b64decode(saved["whole"]))
        assert car.vehicle.places() == nearly(saved["places"])
        assert car.vehicle.latest_prediction()["trip_id"] == latest_start().trip_id
        for (kind, *fields), before in zip(saved["events"], saved["outputs"], strict=True):
            output = car.apply(TripEvent(Kind(kind), *fields))
            car.restart()
            assert sorted(car.parts) == sorted(car.vehicle.part_names())
            if before and car.spec.version != saved["model_version"]:
                # New weights or a new setting: what the paper's model decides must still agree.
                kept = {"event_id", "trips_seen", "source_place", "end_place", "step", "cumulative"}
                output, before = (
                    {k: each[k] for k in kept & set(each)} for each in (output, before)
                )
            assert known_to(before, output) == nearly(before)
