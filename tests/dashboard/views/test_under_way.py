from itertools import permutations

import pytest

from tests.dashboard.outputs import (
    as_records,
    at,
    destination,
    hour_now,
    hour_us,
    index_of,
    prediction,
    regret,
    store_of,
    update,
)
from tripcast.dashboard.views import live_map, under_way
from tripcast.dashboard.views.arrivals import board
from tripcast.dashboard.views.moments import busiest, moment_at, present
from tripcast.dashboard.views.playback import playback


def end_of(vehicle_id, hour, **changes):
    return regret(vehicle_id, hour, trip_number=1, **changes)


def driving(db, hour=None):
    moment = moment_at(db, hour and hour_us(hour))
    return {trip["vehicle_id"]: trip["elapsed_s"] for trip in under_way.trips(db, moment, "", 99)}


def test_an_end_closes_its_trip_in_any_order_even_if_an_update_is_dated_after_it():
    events = [prediction("a", 1), update("a", 1, 10), update("a", 1, 32), regret("a", 1)]
    for records in permutations(as_records(events)):
        db = store_of(*([record] for record in records)).db
        assert (driving(db), driving(db, 0.9), driving(db, 0.6)) == ({}, {"a": 600}, {"a": 0})
        assert driving(db, 0.4) == driving(db, 1.01) == {}
        trip = playback(db, "a", "start-1")
        assert [each["elapsed_s"] for each in trip["forecasts"]] == [0, 600]
        assert trip["forecasts"][0]["destinations"][0]["is_right"]


def test_with_no_position_no_distance_is_said_to_be_left():
    db = index_of([prediction("a", 1, destinations=[destination(distance_m=6000)])])
    (pick,) = under_way.trip_of(db, moment_at(db, hour_us(0.9)), "a")["destinations"]
    assert (pick["distance_m"], pick["remaining_m"]) == (6000, None)


def test_a_trip_with_no_end_is_given_up():
    lost = [prediction("no positions", 1), update("silent", 1, 10)]
    assert driving(index_of([*lost, end_of("other", 1.1)])) == {"no positions": 0, "silent": 600}
    assert driving(index_of([*lost, end_of("other", 1.2)])) == {"no positions": 0}
    assert driving(index_of([*lost, end_of("other", 1.6)])) == {}


def test_a_later_trip_replaces_one_whose_end_was_lost():
    events = [update("a", 1, 1), update("a", 1.1, 2)]
    assert driving(index_of(events)) == {"a": 120}
    assert driving(index_of([*events, end_of("a", 1.1, time=at(0.7))])) == {}


def test_now_is_the_wall_clock_for_a_live_fleet_though_one_clock_runs_ahead():
    now = hour_now()
    events = [update("on time", now + 0.4, 5), update("ahead", now + 20, 1)]
    db = store_of(as_records(events, logged_hour=now)).db
    assert present(db).clock == "wall"
    assert present(db).time_us == pytest.approx(hour_us(now), abs=60e6)
    assert driving(db) == {"ahead": 60, "on time": 300}


@pytest.mark.parametrize(("hours_since", "expected"), [(0.1, {"a": 300}), (2, {})])
def test_a_replay_has_its_own_clock_which_runs_on_after_it(hours_since, expected):
    db = store_of(as_records([update("a", 1, 5)], logged_hour=hour_now() - hours_since)).db
    assert (present(db).clock, driving(db)) == ("events", expected)


def test_the_busiest_moment_has_the_most_trips_under_way():
    trips = [("a", 1), ("a", 5), ("b", 5.2), ("c", 5.4), ("a", 9), ("b", 9)]
    db = index_of([make(*trip) for trip in trips for make in (prediction, end_of)])
    assert under_way.count(db, busiest(db)) == 3


def test_a_prediction_of_an_older_worker_still_gets_an_arrival_time():
    db = index_of([prediction("a", 1)])
    (trip,) = under_way.trips(db, present(db), "", 9)
    assert trip["destinations"][0]["arrival_time"] == at(0.5 + 1500 / 3600)
    assert (trip["lat"], trip["zones"]) == (None, [])


def test_the_board_lists_who_is_due_in_time_and_counts_the_unlikely():
    db = index_of(
        [
            update("soon", 1, 10, 900),
            update("overdue", 1, 10, 300, probability=0.5),
            update("too late", 1, 10, 2460),
            update("unlikely", 1, 10, 1200, probability=0.05),
            update("elsewhere", 1, 10, zone="Harbour"),
        ]
    )
    depot, harbour = board(db, present(db), 1800, None)["zones"]
    due = [(each["vehicle_id"], each["due_in_s"]) for each in depot["arrivals"]]
    assert due == [("overdue", -300), ("soon", 300)]
    assert (depot["unlikely"], depot["expected"]) == (1, pytest.approx(1.45))
    assert harbour["arrivals"][0]["latest_time"] == at(0.5 + 2100 / 3600)


def test_the_map_details_what_is_in_view_also_across_longitude_180():
    events = [update("fiji", 1, m, lat=-17.0, lon=-179.9 + m / 100) for m in (1, 2)]
    db = index_of([*events, update("sweden", 1, 1)])
    shown = live_map.live_map(db, present(db), live_map.Box(179, -18, 181, -16), "")
    assert (shown["count"], len(shown["dots"])) == (2, 2)
    assert shown["tracks"] == [["fiji", [(event["lon"], -17) for event in events]]]
