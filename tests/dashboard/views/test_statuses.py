"""Driving, stopped, arrived or unheard; rounds; and a feed that falls silent."""

import pytest

from tests.dashboard.outputs import (
    as_records,
    at,
    destination,
    followed,
    hour_now,
    hour_us,
    index_of,
    planned,
    prediction,
    regret,
    stop,
    store_of,
    update,
)
from tripcast.dashboard.views.arrivals import board
from tripcast.dashboard.views.learning import arrival_scores, arrival_scores_by_period
from tripcast.dashboard.views.live_map import Box, live_map, whereabouts
from tripcast.dashboard.views.moments import moment_at, present
from tripcast.dashboard.views.rounds import late_stops
from tripcast.dashboard.views.shadow import comparison
from tripcast.dashboard.views.under_way import silence
from tripcast.dashboard.views.vehicle import vehicle


def minute(number):
    """The hour at which trip 1 is that old."""
    return 0.5 + number / 60


def driven(name, until, every=1, p50_s=600, **last):
    earlier = [update(name, 1, n, p50_s) for n in range(every, until, every)]
    return [prediction(name, 1), *earlier, update(name, 1, until, p50_s) | last]


def fleet():
    return [
        *driven("on its way", 15, p50_s=1200),
        *driven("in traffic", 15, p50_s=1300, stopped_s=10),
        *driven("held up", 14, p50_s=1400, stopped_s=90),
        *driven("seldom heard", 10, every=5, p50_s=700),
        *driven("engine on", 12, stopped_s=120, zone="Depot"),
        *driven("asleep", 9),
        *driven("in a tunnel", 13, p50_s=1500),
        stop("in a tunnel", "signal_lost", minute(13)),
        *driven("said so", 10),
        stop("said so", "arrived", minute(10)),
        *driven("ended", 9),
        regret("ended", 1, time=at(minute(9)), zone="Depot"),
    ]


def statuses_in(db, moment):
    return {v["vehicle_id"]: v["status"] for v in live_map(db, moment, Box(), "")["listed"]}


def test_each_vehicle_has_its_status_and_those_that_drive_head_the_list():
    db = index_of(fleet())
    assert list(statuses_in(db, present(db)).items()) == [
        ("seldom heard", "driving"),
        ("on its way", "driving"),
        ("in traffic", "driving"),
        ("engine on", "stopped"),
        ("held up", "stopped"),
        ("asleep", "unheard"),
        ("in a tunnel", "unheard"),
        ("said so", "arrived"),
        ("ended", "arrived"),
    ]
    assert set(statuses_in(db, moment_at(db, hour_us(minute(8)))).values()) == {"driving"}


def test_a_parked_van_is_there_and_is_neither_expected_nor_overdue():
    db = index_of(fleet())
    (depot,) = board(db, present(db), 1800, None)["zones"]
    assert [(a["vehicle_id"], a["due_in_s"], a["is_expected"]) for a in depot["arrivals"]] == [
        ("seldom heard", 0, True),
        ("on its way", 300, True),
        ("in traffic", 400, True),
        ("held up", 500, True),
        ("asleep", 0, False),
        ("in a tunnel", 600, False),
    ]
    assert depot["expected"] == pytest.approx(4 * 0.9)
    assert [(s["vehicle_id"], s["news_age_s"], s["departure_time"]) for s in depot["present"]] == [
        ("engine on", 180, None),
        ("said so", 300, at(minute(17))),
        ("ended", 360, None),
    ]


def test_a_vehicle_that_has_left_is_not_there_and_its_zone_can_still_be_chosen():
    db = index_of([regret("a", 1, zone="Harbour"), prediction("a", 2)])
    shown = board(db, present(db), 1800, None)
    assert (shown["names"], shown["zones"]) == (["Harbour"], [])
    (harbour,) = board(db, moment_at(db, hour_us(1.2)), 1800, None)["zones"]
    assert harbour["present_count"] == 1


def test_a_trip_that_turned_private_is_unheard_and_then_given_up():
    def status_at(number):
        db = index_of([*driven("private", 5), stop("other", "departed", minute(number))])
        return statuses_in(db, present(db)).get("private")

    assert [status_at(n) for n in (7, 8, 34, 36)] == ["driving", "unheard", "unheard", None]


def live_index(minutes_ago, make):
    """`make` is given the number of a trip that began ten minutes before the last event."""
    heard = hour_now() - minutes_ago / 60
    return store_of(as_records(make(heard + 0.5 - 10 / 60), logged_hour=heard)).db


def driving(number, **last):
    return [update("a", number, n, 620) for n in range(1, 10)] + [update("a", number, 10, **last)]


@pytest.mark.parametrize(
    ("minutes_ago", "make", "is_silent"),
    [
        (1, driving, False),
        (3, driving, True),
        (600, driving, True),
        (600, lambda n: driving(n, stopped_s=120), False),
        (600, lambda n: [*driving(n), stop("a", "arrived", n - 0.5 + 10 / 60)], False),
        (20, lambda n: [prediction("a", n)], False),
        (30, lambda n: [prediction("a", n)], True),
    ],
)
def test_it_is_silent_only_if_news_was_due(minutes_ago, make, is_silent):
    assert bool(silence(live_index(minutes_ago, make))) == is_silent


def test_after_a_backlog_a_vehicle_whose_news_is_older_than_the_others_is_unheard():
    db = live_index(0, lambda n: [*driving(n), *(update("b", n, m) for m in range(1, 7))])
    assert statuses_in(db, present(db)) == {"a": "driving", "b": "unheard"}


def test_while_nothing_can_be_heard_nothing_is_overdue():
    db = index_of(driven("a", 15))
    for is_deaf, due_in_s, expected in [(False, -300, 0.9), (True, 0, 0)]:
        (depot,) = board(db, moment_at(db, None, is_deaf), 1800, None)["zones"]
        assert (depot["arrivals"][0]["due_in_s"], depot["expected"]) == (due_in_s, expected)


def a_round():
    stops = [planned(0, 1, planned_hour=0.9), planned(1, 2), planned(2, 3, 0.8, planned_hour=2.8)]
    return [
        prediction("a", 1, planned=stops),
        stop("a", "departed", 0.5, planned=stops),
        stop("a", "arrived", 1, stop_id="order-0", planned=stops[1:]),
        regret("a", 1),
        prediction("a", 2, planned=stops[1:]),
        update("a", 2, 5, planned=[stops[1] | {"late_probability": 0.6}, stops[2]]),
    ]


@pytest.mark.parametrize("has_stop_events", [True, False])
@pytest.mark.parametrize(("hour", "late"), [(1.2, [2]), (None, [1, 2])])
def test_a_round_and_its_late_stops_when_parked_and_under_way(has_stop_events, hour, late):
    db = index_of([event for event in a_round() if has_stop_events or "type" not in event])
    moment = moment_at(db, hour and hour_us(hour))
    found = whereabouts(db, moment, "a")["round"]
    assert [each["stop_id"] for each in found["to_come"]] == ["order-1", "order-2"]
    done = [(each["stop_id"], each["planned_time"], each["arrival_time"]) for each in found["done"]]
    assert done == [("order-0", at(0.9), at(1))] * has_stop_events
    assert [each["stop_id"] for each in late_stops(db, moment)] == [f"order-{n}" for n in late]


@pytest.mark.parametrize("ends_first", [True, False])
def test_arrival_times_are_scored_for_the_true_end_with_and_without_plans(ends_first):
    def said(name, number, late_s, **more):
        places = [destination(3, 0.6, 200), destination(0, 0.3, 1800 - late_s)]
        return update(name, 1, number, destinations=places, **more)

    # 1, 4, 8, 12 and 25 minutes before the end. The sixth is farther from its bucket's middle.
    errors = [(29, 91), (26, 150), (22, -60), (18, -130), (5, 0), (20.5, 999)]
    forecasts = [said("free", *each) for each in errors]
    forecasts += [said("sent", 29, 0, planned=[planned(0, 1)]), said("sent", 26, 0)]
    forecasts[-1]["destinations"].pop()
    ends = [regret(name, 1, **followed()) for name in ("free", "sent")]
    records = as_records(ends + forecasts * 2 if ends_first else forecasts * 2 + ends)
    db = store_of(*([record] for record in records)).db
    assert arrival_scores(db) == [
        {"has_plan": 0, "forecasts": 5, "score": 0.5, "coverage": 0.8},
        {"has_plan": 1, "forecasts": 1, "score": 1, "coverage": 1},
    ]
    assert [each["score"] for each in arrival_scores_by_period(db)["periods"]] == [0.5, 1]


def test_a_shadow_with_a_wider_radius_is_no_better_for_that():
    live = [regret("a", n, hit=False, miss_distance_m=300.0, **followed()) for n in (1, 2)]
    found = comparison(index_of(live + [end | {"hit": True, "is_shadow": True} for end in live]))
    assert (found["gain"], found["has_other_radius"], found["hit_rate_at_half"]) == (0, 1, None)


@pytest.mark.parametrize(("every", "cause"), [(5, "shifted_places"), (2, None)])
def test_a_fall_among_known_places_names_the_largest_shift_if_there_is_one(every, cause):
    usual = [regret("a", n, end_place=0 if n % 2 else 1 + n % 3) for n in range(1, 101)]
    lately = [
        regret("a", n, hit=False, end_place=1 + n % 3 if n % every else 0) for n in range(101, 141)
    ]
    page = vehicle(index_of(usual + lately), "a")
    assert (page["hit_rate_fell"], page["cause"]) == (True, cause)
    assert page["shares"]["is_shift_clear"] == bool(cause)
    if cause:
        largest = page["shares"]["places"][0]
        assert (largest["place_id"], largest["past"], largest["recent"]) == (0, 47, 8)
