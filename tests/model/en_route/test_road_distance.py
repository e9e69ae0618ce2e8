"""Distances by road, from the lengths of earlier trips."""

import numpy as np
import pytest

from tripcast.model.en_route.road_distance import road_distances_m
from tripcast.model.en_route.routes import Routes, route_between
from tripcast.model.geo import distance_m, to_point

HOME, WORK = to_point(57.70, 11.90), to_point(57.75, 11.90)
SHOP, GYM, NEW = to_point(57.70, 12.00), to_point(57.65, 11.80), to_point(57.50, 11.90)


def distances_from_home(trips, *ends):
    routes = Routes()
    for trip in trips:
        routes.add(route_between(*trip))
    return road_distances_m(routes.rows, HOME, np.array(ends)).tolist()


def test_the_same_trip_outweighs_all_others_and_a_detour_moves_nothing():
    trips = [(SHOP, GYM, 14_000)] * 100 + [(HOME, SHOP, 7000)]
    trips += [(HOME, WORK, metres) for metres in (9000, 40_000, 9100, 8900, 9050)]
    assert distances_from_home(trips, WORK, SHOP) == pytest.approx([9050, 7000], abs=1)


def test_a_new_place_takes_the_median_ratio_of_all_trips():
    trips = [(SHOP, GYM, ratio * (distance_m(SHOP, GYM) + 300)) for ratio in (3.0, 1.1, 1.4)]
    right_m = 1.4 * (distance_m(HOME, NEW) + 300)
    assert distances_from_home(trips, NEW) == pytest.approx([right_m], rel=1e-4)


def test_a_round_trip_keeps_its_length():
    assert distances_from_home([(HOME, HOME, 12_000)], HOME) == pytest.approx([12_000])
