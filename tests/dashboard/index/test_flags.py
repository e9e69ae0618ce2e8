from collections import Counter, defaultdict
from itertools import chain
from random import Random

import pytest

from tests.dashboard.outputs import index_of, regret
from tripcast.dashboard.index.flags import hit_rate_trend
from tripcast.dashboard.views.fleet import totals, vehicles
from tripcast.dashboard.views.vehicle import vehicle
from tripcast.model.settings import ModelSettings
from tripcast.model.spec import ModelSpec
from tripcast.model.vehicle import Vehicle
from tripcast.trips.reading import read_trips
from tripcast.trips.settings import FileSettings
from tripcast.trips.simulation import simulate_trips, vehicle_name


def ends_of(trips):
    model = Vehicle(trips.vehicle_id[0], ModelSpec(ModelSettings()))
    return [end for event in trips.events() if "step" in (end := model.apply(event, Counter()))]


def learned(table):
    return index_of(chain(*map(ends_of, table.by_vehicle())))


def with_days_shuffled(ends, random):
    """No lasting change is left, but a day's trips are still alike."""
    days = defaultdict(list)
    for end in ends[5:]:
        days[end["time"][:10]].append(end)
    return list(chain(*random.sample(list(days.values()), len(days))))


def checks(trips):
    """What the dashboard would hold after every tenth trip."""
    return (trips[:seen] for seen in range(60, len(trips), 10))


@pytest.mark.parametrize(("seed", "days_since"), [(1, 10), (2, 20), (3, 28)])
def test_a_driver_who_moves_house_comes_first_and_steady_drivers_are_not_flagged(seed, days_since):
    db = learned(simulate_trips(12, 100, seed, steady=True, moves={7: 100 - days_since}))
    first = vehicles(db)["vehicles"][0]
    assert (first["vehicle_id"], first["cause"]) == (vehicle_name(7), "new_places")
    assert totals(db)["flagged"] == 1


def test_the_flag_goes_once_the_new_home_is_learned():
    assert totals(learned(simulate_trips(1, 200, 1, steady=True, moves={0: 60})))["flagged"] == 0


def test_real_falls_are_found_and_chance_flags_under_one_check_in_a_hundred(ved_trips):
    table = read_trips(ved_trips, FileSettings(), print)
    cars = {own.vehicle_id[0]: ends_of(own) for own in table.by_vehicle() if len(own) >= 60}
    fall = hit_rate_trend(cars["201"])
    assert fall.is_flagged
    assert fall.past - fall.recent > 0.3
    random = Random(1)
    flagged = [
        hit_rate_trend(trips).is_flagged
        for ends in [*cars.values()] * 3
        for trips in checks(with_days_shuffled(ends, random))
    ]
    assert len(flagged) > 4000
    assert sum(flagged) < 0.01 * len(flagged)


@pytest.mark.parametrize("goes_elsewhere", [True, False])
def test_new_places_are_named_as_the_cause_only_if_the_map_shows_them(goes_elsewhere):
    usual = [regret("a", n, hit=n % 4 > 0) for n in range(1, 101)]
    lately = [regret("a", n, hit=False, lat=57.7 + goes_elsewhere / 100) for n in range(101, 121)]
    page = vehicle(index_of(usual + lately), "a")
    assert (page["hit_rate_fell"], page["regret_rose"]) == (True, False)
    assert page["cause"] == ("new_places" if goes_elsewhere else None)
    assert [end["is_new"] for end in page["recent_ends"]] == [goes_elsewhere] * 20


@pytest.mark.parametrize(
    ("steps", "has_risen"),
    [
        ([(0.1, 0.05)] * 100 + [(0.4, 0.05)] * 20, True),
        ([(0.1, 0.05)] * 100 + [(0.1, 0.35)] * 20, True),
        ([(0.6, 0.3)] * 120, False),
        ([(0.4, 0.05)] * 100 + [(0.1, 0.05)] * 20, False),
        ([(0.02, 0.0)] * 116 + [(1.0, 0.0)] * 4, False),
        ([(0.1, 0.05)] * 20 + [(0.6, 0.05)] * 20, False),
    ],
    ids=["distribution", "state space", "always high", "fallen", "odd trips", "too short a past"],
)
def test_among_the_same_places_only_a_clear_rise_in_regret_counts(steps, has_risen):
    page = vehicle(index_of([regret("a", n + 1, *step) for n, step in enumerate(steps)]), "a")
    assert (page["regret_rose"], page["hit_rate_fell"], page["cause"]) == (has_risen, False, None)
