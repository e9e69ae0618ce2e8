"""Regret events that replace earlier ones, or that come late."""

from random import Random

import pytest

from tests.dashboard.outputs import (
    as_records,
    at,
    everything_in,
    followed,
    hour_us,
    index_of,
    prediction,
    regret,
    stop,
    store_of,
    update,
)
from tests.dashboard.views.test_learning import refitted
from tripcast.dashboard.views import fleet, live_map, under_way
from tripcast.dashboard.views.arrivals import board
from tripcast.dashboard.views.learning import over_trips_seen
from tripcast.dashboard.views.moments import moment_at, present
from tripcast.dashboard.views.playback import playback
from tripcast.dashboard.views.shadow import comparison
from tripcast.dashboard.views.vehicle import vehicle


def trip(number, **end):
    updates = [update("a", number, minute) for minute in (5, 10)]
    return [prediction("a", number), *updates, regret("a", number, **followed() | end)]


def correction(name, replaces, **changes):
    """The true trip 2, which began at hour 1.5 and ended at hour 3."""
    whole = {"time": at(3), "start_time": at(1.5), "duration_s": 5400}
    return regret("a", 2, event_id=name, replaces=replaces, **whole | changes)


def stalled():
    """A stall cut trip 2 in two, and the first correction was itself corrected."""
    return [
        *trip(1),
        *trip(2, lat=58.0, end_place=7, hit=False, zone="Nowhere"),
        *trip(3),
        correction("first", ["end-2", "end-3"], lat=59.0),
        correction("second", ["first"]),
    ]


def without_counts(shown):
    totals, listed, pages, *rest = shown
    for each in (totals, *listed["vehicles"], *pages):
        del each["predictions"]
    return totals, listed, pages, rest


@pytest.mark.parametrize("seed", range(6))
def test_in_any_order_and_read_twice_it_is_as_if_only_the_true_trips_had_come(seed, tmp_path):
    random, records = Random(seed), as_records(stalled())
    for _ in range(2):
        random.shuffle(records)
        size = random.choice([1, 3, 99])
        batches = [records[n : n + size] for n in range(0, len(records), size)]
        store = store_of(*batches, folder=tmp_path)
        true = store_of(as_records([*trip(1), *trip(2)[:-1], correction("second", [])]))
        assert without_counts(everything_in(store)) == without_counts(everything_in(true))
        assert playback(store.db, "a", "start-3") is None
        store.close()


@pytest.mark.parametrize("ends_first", [True, False])
def test_a_start_inside_a_later_trip_was_false_and_is_not_under_way(ends_first):
    starts, end = as_records([*trip(2)[:-1], *trip(3)[:-1]]), correction("whole", [])
    db = store_of(starts).db
    assert under_way.count(db, present(db)) == 1
    db = store_of(*[starts, as_records([end])][:: -1 if ends_first else 1]).db
    assert under_way.count(db, present(db)) == 0
    then = under_way.trip_of(db, moment_at(db, hour_us(2.7)), "a")
    assert then["prediction_event_id"] == "start-2"
    assert [each["playback"] for each in vehicle(db, "a")["latest"]] == ["start-2"]
    assert live_map.statuses(db, present(db))["arrived"] == 1


@pytest.mark.parametrize("starts_falsely", [True, False])
@pytest.mark.parametrize("step", [1, -1])
def test_a_trip_that_was_cut_short_is_under_way_again_once_its_updates_go_on(starts_falsely, step):
    cut = {"time": at(0.7), "lon": 11.84}
    events = [*trip(1, **cut, duration_s=720), stop("a", "arrived", 0.7, **cut)]
    events += [prediction("a", 1.3), update("a", 1.3, 1)] * starts_falsely
    events.append(update("a", 1, 25))
    db = store_of(*([record] for record in as_records(events)[::step])).db
    (found,) = under_way.trips(db, present(db), "", 9)
    assert (found["prediction_event_id"], found["status"]) == ("start-1", "driving")
    assert board(db, present(db), 1800, "Depot")["zones"][0]["present"] == []


def test_a_replaced_trip_that_nothing_covers_does_not_come_back_under_way():
    ended_sooner = regret("a", 1, event_id="true", replaces=["end-2"], time=at(1.4))
    db = index_of([*trip(2, time=at(1.7)), ended_sooner])
    assert live_map.statuses(db, present(db)) == {
        "driving": 0,
        "stopped": 0,
        "unheard": 0,
        "arrived": 1,
    }
    assert live_map.traces(db) == []


def test_a_late_trip_is_learned_but_not_scored_and_stands_where_it_was_driven():
    late = {"late": True, "prediction_event_id": None, "hit": None, "regret_model_hit": None}
    found = regret("a", 3, time=at(1.3), start_time=at(1.1), start_zone="Depot", **late)
    db = index_of([*trip(1), *trip(2), found])
    assert {"trips": 3, "scored": 2, "hit_rate": 1}.items() <= fleet.totals(db).items()
    _, middle, _ = vehicle(db, "a")["latest"]
    assert (middle["time"], middle["prediction"]) == (at(1.1), None)
    assert (middle["end"]["is_late"], middle["end"]["start_zone"]) == (True, "Depot")


def test_a_trip_number_that_steps_back_loses_no_history_and_counts_no_curve_twice():
    ends = refitted("a", 6, 0.1)
    merged = ends[4] | {"event_id": "merged", "time": at(3), "replaces": ["end-2", "end-3"]}
    db = index_of([*ends, merged, ends[5] | {"event_id": "next", "time": at(7)}])
    assert [each["trip_number"] for each in vehicle(db, "a")["history"]] == [1, 2, 3, 4, 5, 6]
    found = over_trips_seen(db, 6)
    assert (found["regret_vehicles"], found["hit_vehicles"], len(found["hits"])) == (1, 1, 6)


def test_a_flag_that_rested_on_replaced_trips_goes():
    ends = [regret("a", n, hit=n <= 60) for n in range(1, 81)]
    assert vehicle(index_of(ends), "a")["hit_rate_fell"]
    true = regret("a", 61, event_id="true", replaces=[f"end-{n}" for n in range(61, 81)])
    assert not vehicle(index_of([*ends, true]), "a")["hit_rate_fell"]


def test_a_shadow_replaces_only_its_own_trips():
    both = [regret("a", n, **more) for n in (1, 2) for more in ({}, {"is_shadow": True})]
    db = index_of([*both, regret("a", 3, replaces=["end-1"], is_shadow=True)])
    assert (fleet.totals(db)["trips"], comparison(db)["trips"]) == (2, 1)
