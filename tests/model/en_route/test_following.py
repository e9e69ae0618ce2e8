"""What updates say along a trip, with the shipped weights."""

import numpy as np
import pytest

from tests.model.en_route.streets import (
    ELSEWHERE,
    TO_GYM,
    TO_WORK,
    Van,
    degrees,
    fixes_along,
    halfway,
    length_m,
    miss_m,
)
from tripcast.model.en_route.path import MAX_POINTS
from tripcast.model.en_route.routes import Routes, route_between
from tripcast.model.geo import to_point


@pytest.mark.parametrize("speed_m_s", [1.4, 10, 30])
@pytest.mark.parametrize("interval_s", [1, 10, 60])
def test_the_turn_that_is_taken_settles_the_destination(interval_s, speed_m_s):
    van = Van().commute(interval_s=max(interval_s, 200 / speed_m_s), speed_m_s=speed_m_s)
    updates = van.drive(TO_GYM, interval_s=interval_s, speed_m_s=speed_m_s)
    assert miss_m(van.prediction["destinations"][0], TO_WORK[-1]) < 50

    late = next(update for update in updates if update["travelled_m"] > 3500)
    pick, duration_s = late["destinations"][0], length_m(TO_GYM) / speed_m_s
    assert miss_m(pick, TO_GYM[-1]) < 50
    assert pick["hit_probability"] > 0.7
    assert pick["eta"]["p50_s"] == pytest.approx(duration_s, rel=0.1)
    assert pick["distance_m"] == pytest.approx(length_m(TO_GYM), rel=0.1)
    assert pick["distance_m"] == late["travelled_m"] + pick["remaining_m"]
    assert (van.regret["hit"], van.regret["en_route"]["three_quarters"]) == (False, True)


def test_the_distance_so_far_is_rounded_once():
    van = Van().commute(days=1)
    first, *_ = van.drive([(0, 0), (0, 1000)], interval_s=30, speed_m_s=301.47 / 30)
    assert (first["elapsed_s"], first["travelled_m"]) == (30, 301)


def test_a_fix_every_five_minutes_is_enough():
    van = Van().commute(interval_s=300)
    first, *_ = van.drive(TO_GYM, interval_s=300)
    assert first["elapsed_s"] == 300
    assert miss_m(first["destinations"][0], TO_GYM[-1]) < 50


def test_a_vehicle_that_was_learned_without_fixes_is_followed_by_geometry():
    van = Van().commute(sends_fixes=False)
    assert van.regret["en_route"] is None
    assert miss_m(halfway(van.drive(TO_GYM))["destinations"][0], TO_GYM[-1]) < 50


def test_on_the_way_to_somewhere_new_the_area_follows_the_vehicle():
    van = Van().commute()
    updates = van.drive(ELSEWHERE)
    assert van.prediction["new_place_probability"] < 0.2
    for update in updates[len(updates) // 2 :]:
        assert update["new_place_probability"] > 0.7
    assert miss_m(updates[-2]["area"], ELSEWHERE[-1]) < updates[-2]["area"]["radius_m"]


def test_the_chances_add_up_from_a_vehicles_first_trip():
    van = Van()
    for corners in [TO_WORK, TO_WORK[::-1], TO_GYM, TO_GYM[::-1], ELSEWHERE]:
        updates = van.drive(corners)
        assert len(updates) > 20
        for update in updates:
            listed = sum(each["probability"] for each in update["destinations"])
            rest = update["other_probability"] + update["new_place_probability"]
            assert listed + rest == pytest.approx(1)


def test_the_starts_chances_stand_until_the_vehicle_moves():
    van = Van().commute()
    start_s, home = van.now_s + 12 * 3600, degrees(0, 0)
    prediction = van.model.start_trip(start_s, *home)
    before, after = (
        said["destinations"][0] for said in (prediction, van.model.update(start_s + 30, *home))
    )
    assert after["probability"] == pytest.approx(before["probability"], abs=0.02)


@pytest.mark.parametrize("kept", [4, 30, 61])
def test_a_trip_that_is_cut_short_has_the_same_earlier_updates(kept):
    whole, short = Van().commute(6), Van().commute(6)
    fixes = list(fixes_along(TO_GYM, whole.now_s + 12 * 3600))
    earlier = short.follow(fixes[:kept])
    assert len(earlier) == (kept - 1) // 3
    assert whole.follow(fixes)[: len(earlier)] == earlier


def test_an_update_comes_at_the_first_fix_that_is_due():
    updates = Van(update_interval_s=45).drive(TO_WORK, interval_s=20)
    assert [update["elapsed_s"] for update in updates[:3]] == [60, 120, 180]


def test_wild_and_repeated_fixes_change_nothing():
    clean, noisy = Van().commute(3), Van().commute(3)
    fixes = list(fixes_along(TO_WORK, clean.now_s + 12 * 3600))
    wild = fixes[20][0] + 5, *degrees(80_000, 0)
    assert noisy.follow([*fixes[:21], wild, fixes[20], *fixes[21:]]) == clean.follow(fixes)


def test_a_parked_vehicles_jitter_is_no_distance():
    van, random = Van(), np.random.default_rng(0)
    updates = van.follow([(van.now_s + s, *degrees(*random.normal(0, 4, 2))) for s in range(600)])
    assert updates[-1]["travelled_m"] < 30


def test_a_long_trip_keeps_a_bounded_path():
    van = Van()
    van.model.start_trip(van.now_s, *degrees(0, 0))
    sizes = []
    for fix in fixes_along([(0, 0), (200_000, 0)], van.now_s):
        van.model.update(*fix)
        sizes.append(van.model._vehicle.trip.path.progress.points)
    assert (len(sizes), max(sizes)) == (2001, MAX_POINTS)


def test_a_trip_that_was_thinned_since_it_was_stored_leaves_no_part_behind():
    van, stored = Van(), {}
    fixes = list(fixes_along([(0, 0), (20_000, 0)], van.now_s))
    van.model.start_trip(*fixes[0])
    for fix in fixes[:MAX_POINTS]:
        van.model.update(*fix)
    stored |= van.model._vehicle.changed_track_parts()
    assert stored[b"op15"]
    for fix in fixes[MAX_POINTS:]:
        van.model.update(*fix)
    van.model.end_trip(*fixes[-1])
    stored |= van.model._vehicle.changed_track_parts()
    assert [name for name, part in stored.items() if part and name.startswith(b"o")] == []


def test_old_routes_are_forgotten_and_their_parts_deleted():
    routes, stored = Routes(), {}
    for number in range(1000):
        routes.add(route_between(to_point(0, 0), to_point(0.01, 0), number))
        stored = {name: part for name, part in (stored | routes.changed_parts()).items() if part}
    loaded = Routes.load(lambda names: [stored.get(name) for name in names])
    assert loaded.rows["distance_m"].tolist() == list(range(800, 1000))
    assert sorted(stored) == sorted(routes.part_names())
