import pytest

from tests.dashboard.outputs import as_records, at, prediction, regret, store_of
from tripcast.dashboard.views.fleet import ORDERS, PAGE_VEHICLES, overview, vehicles
from tripcast.dashboard.views.vehicle import vehicle


def page_of(events):
    return vehicle(store_of(as_records(events)).db, "a")


def ids(store, **choice):
    return [row["vehicle_id"] for row in vehicles(store.db, **choice)["vehicles"]]


def test_search_is_literal_ignores_case_and_puts_the_whole_match_first():
    names = ["100%", "1000", "a_b", "axb", "Åsa 7", "7", "007", "x'; --", "nul\0byte"]
    store = store_of(as_records([regret(name, 1) for name in names]))
    assert ids(store, search="%") == ["100%"]
    assert ids(store, search="a_") == ["a_b"]
    assert ids(store, search="åSA") == ["Åsa 7"]
    assert ids(store, search="';") == ["x'; --"]
    assert ids(store, search="byte") == ["nul\0byte"]
    assert ids(store, search="7") == ["7", "007", "Åsa 7"]


def test_vehicles_with_no_figure_come_last_in_both_directions():
    events = [regret("good", 1), regret("poor", 1, hit=False), prediction("new", 1)]
    store = store_of(as_records(events))
    assert ids(store, order="hit_rate") == ["good", "poor", "new"]
    assert ids(store, order="hit_rate", descending=False) == ["poor", "good", "new"]


@pytest.mark.parametrize("order", ORDERS)
def test_the_pages_hold_each_vehicle_once(order):
    names = [f"v{n}" for n in range(2 * PAGE_VEHICLES + 3)]
    store = store_of(as_records([regret(name, 1 + n % 3) for n, name in enumerate(names)]))
    pages = [ids(store, order=order, page=page) for page in range(4)]
    assert sorted(pages[0] + pages[1] + pages[2]) == sorted(names)
    assert pages[3] == pages[2]


def test_synthetic_vehicles_are_told_apart():
    store = store_of(as_records([regret("synthetic-0001", 1), regret("car-7", 1)]))
    assert overview(store.db) == {"vehicles": 2, "synthetic": 1, "is_papers_model": True}


def test_a_baseline_is_not_called_the_papers_model():
    store = store_of(as_records([regret("a", 1, model="v1+greedy", regret_model="v1+greedy")]))
    assert not overview(store.db)["is_papers_model"]


def test_places_follow_chains_of_merges_and_evictions():
    page = page_of(
        [
            regret("a", 1, end_place=5, lat=10.0),
            regret("a", 2, source_place=5, end_place=1),
            regret("a", 3, source_place=1, end_place=7),
            regret("a", 4, source_place=7, end_place=3, lat=11.0),
            regret("a", 5, end_place=3, lat=12.0, merged_places=[{"from": 5, "into": 3}]),
            regret("a", 6, end_place=2, lat=11.0, merged_places=[{"from": 3, "into": 2}]),
            regret("a", 7, source_place=2, end_place=1, dropped_places=[7]),
            regret("a", 8, end_place=None, lat=-3.0),
        ]
    )
    assert [(each["place_id"], each["trips"], each["lat"]) for each in page["places"]] == [
        (2, 4, 11.0),
        (1, 2, 57.7),
    ]
    assert page["transitions"] == [{"from": 2, "to": 1, "trips": 2}]
    assert page["lone_ends"] == [{"lat": -3.0, "lon": 11.9}]


def test_a_place_across_longitude_180_stays_there():
    (place,) = page_of([regret("a", 1, lon=179.9998), regret("a", 2, lon=-179.9996)])["places"]
    assert place["lon"] == pytest.approx(-179.9999, abs=1e-6)


def test_the_history_keeps_the_order_of_learning_when_an_end_comes_late():
    page = page_of([regret("a", 1), regret("a", 2, time=at(0)), regret("a", 3)])
    assert [trip["trip_number"] for trip in page["history"]] == [1, 2, 3]


def test_a_vehicle_that_the_worker_began_afresh_shows_its_present_model():
    afresh = regret("a", 1, time=at(50), end_place=4)
    page = page_of([regret("a", 1), regret("a", 2), afresh])
    assert [trip["trip_number"] for trip in page["history"]] == [1]
    assert [place["place_id"] for place in page["places"]] == [4]


def test_a_vehicle_that_was_sold_still_shows_the_trips_that_were_kept():
    relearned = regret("a", 3, time=at(50), end_place=4, merged_places=[{"from": 0, "into": 4}])
    page = page_of([regret("a", 20), regret("a", 21), relearned])
    assert [trip["trip_number"] for trip in page["history"]] == [1, 2, 3]
    assert [place["place_id"] for place in page["places"]] == [4]


def test_predictions_stand_beside_their_own_ends_and_either_may_be_missing():
    lone_end = regret("a", 2, prediction_event_id=None, hit=None)
    page = page_of([prediction("a", 1, 6), regret("a", 1), lone_end, prediction("a", 3, 8)])
    open_trip, no_start, whole = page["latest"]
    assert (open_trip["prediction"]["place_id"], open_trip["end"]) == (8, None)
    assert (no_start["prediction"], no_start["end"]["trip_number"]) == (None, 2)
    assert (whole["prediction"]["place_id"], whole["end"]["trip_number"]) == (6, 1)
