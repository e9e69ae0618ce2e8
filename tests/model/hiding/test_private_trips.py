"""Private trips through the Python API. tests/streams/engine/test_privacy.py has the rest."""

import copy

import pytest

from tests.support.records import HOME, WORK, at
from tests.support.traces import has_trace
from tripcast.model import VehicleModel

SECRETS = CLINIC, ROAD, CABIN = (57.812347, 12.214563), (57.832783, 12.251108), (57.853219, 12.2876)


def commute(car, day):
    return [
        car.start_trip(at(day, 8), *HOME),
        car.end_trip(at(day, 8, 20), *WORK),
        car.start_trip(at(day, 17), *WORK),
        car.end_trip(at(day, 17, 20), *HOME),
    ]


@pytest.mark.parametrize("marked", range(3), ids=["start", "update", "end"])
def test_one_mark_hides_the_whole_trip_also_across_saving(marked):
    car = VehicleModel("a")
    for day in range(3):
        commute(car, day)
    untouched = copy.copy(car)
    for step, call in enumerate(["start_trip", "update", "end_trip"]):
        given = getattr(car, call)(at(2, 20, 5 * step), *SECRETS[step], private=step == marked)
        assert (given is None) == (step >= marked)
        assert has_trace(car.to_bytes(), SECRETS) == (step < marked)
        car = VehicleModel.from_bytes("a", car.to_bytes())
    assert commute(car, 3) == commute(untouched, 3)
