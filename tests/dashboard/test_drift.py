from collections import Counter
from itertools import chain

import pytest

from tests.dashboard.outputs import as_records, regret, store_of
from tripcast.dashboard.fleet_view import fleet, vehicles
from tripcast.model.settings import ModelSettings
from tripcast.model.spec import ModelSpec
from tripcast.model.vehicle import Vehicle
from tripcast.trips.simulation import simulate_trips, vehicle_name


def outputs_of(trips):
    vehicle = Vehicle(trips.vehicle_id[0], ModelSpec(ModelSettings(predictor="bayes")))
    return [vehicle.apply(event, Counter()) for event in trips.events()]


def learned(table):
    return store_of(as_records(chain(*map(outputs_of, table.by_vehicle()))))


def cause_of(steps):
    events = [regret("a", n + 1, *step) for n, step in enumerate(steps)]
    return vehicles(store_of(as_records(events)).db)["vehicles"][0]["cause"]


@pytest.mark.parametrize(("seed", "days_since"), [(1, 10), (2, 20), (3, 28)])
def test_a_driver_who_moves_house_comes_first_and_steady_drivers_are_not_flagged(seed, days_since):
    store = learned(simulate_trips(12, 100, seed, steady=True, moves={7: 100 - days_since}))
    first = vehicles(store.db)["vehicles"][0]
    assert (first["vehicle_id"], first["cause"]) == (vehicle_name(7), "new_places")
    assert fleet(store.db)["flagged"] == 1


def test_the_flag_goes_once_the_new_home_is_learned():
    store = learned(simulate_trips(1, 200, 1, steady=True, moves={0: 60}))
    assert fleet(store.db)["flagged"] == 0


@pytest.mark.parametrize(
    ("steps", "cause"),
    [
        ([(0.1, 0.05)] * 100 + [(0.4, 0.05)] * 20, "new_habits"),
        ([(0.1, 0.05)] * 100 + [(0.1, 0.35)] * 20, "new_places"),
        ([(0.6, 0.3)] * 120, None),
        ([(0.4, 0.05)] * 100 + [(0.1, 0.05)] * 20, None),
        ([(0.02, 0.0)] * 116 + [(1.0, 0.0)] * 4, None),
        ([(0.1, 0.05)] * 20 + [(0.6, 0.05)] * 20, None),
    ],
    ids=["habits", "places", "always high", "fallen", "a few odd trips", "too short a past"],
)
def test_among_the_same_places_only_a_clear_rise_counts(steps, cause):
    assert cause_of(steps) == cause
