"""A vehicle that is learned again from its past is the one that lived through it."""

import random
from collections import Counter
from dataclasses import replace
from itertools import islice

import pytest

from tripcast.model.relearning.past import past_of
from tripcast.model.relearning.teaching import (
    relearned,
    with_trips,
    without_trips,
)
from tripcast.model.settings import ModelSettings
from tripcast.model.spec import ModelSpec
from tripcast.model.tracking import FleetModel, TrackedVehicle
from tripcast.schemas.events import Kind
from tripcast.trips.reading import read_trips
from tripcast.trips.settings import FileSettings

MINUTE_US = 60 * 10**6


def fleet_of(**settings):
    return FleetModel(ModelSpec(ModelSettings(**settings)), follows_trips=False)


FLEET = fleet_of()


@pytest.fixture(scope="module")
def cars(ved_trips):
    table = read_trips(ved_trips, FileSettings(), print)
    return list(islice((car for car in table.by_vehicle() if len(car) > 150), 6))


def lived(events, fleet=FLEET):
    vehicle = TrackedVehicle("car", fleet)
    for event in events:
        vehicle.apply(replace(event, vehicle_id="car"), Counter())
    return vehicle


def place_ids(vehicle):
    return [place["place_id"] for place in vehicle.model.places()]


def assert_alike(found, expected):
    """In all that any later event can show, but for which id each place has."""
    assert found.model.history.tobytes() == expected.model.history.tobytes()
    ids = dict(zip(place_ids(expected), place_ids(found), strict=True)) | {None: None}
    assert len(set(ids.values())) == len(ids)
    assert found.model.places() == [
        place | {"place_id": ids[place["place_id"]]} for place in expected.model.places()
    ]
    assert found.routes().rows.tobytes() == expected.routes().rows.tobytes()
    prediction = expected.latest_prediction()
    prediction["source_place"] = ids.get(prediction["source_place"])
    for destination in prediction["destinations"]:
        destination["place_id"] = ids.get(destination["place_id"])
    assert found.latest_prediction() == prediction
    for total in ("total_regret", "distribution_regret", "next_refit", "open_trips"):
        assert found.model.state.head[total] == expected.model.state.head[total]


@pytest.mark.parametrize("settings", [{}, {"places": "v2", "predictor": "bayes", "eps_m": 150}])
def test_relearning_gives_the_bytes_of_a_model_that_had_those_settings_all_along(cars, settings):
    other = fleet_of(**settings)
    for car in cars:
        events = car.events()[:-1]  # Its last trip is under way.
        assert relearned(lived(events), other, 0).to_bytes() == lived(events, other).to_bytes()


def test_lost_and_nameless_events_and_starts_with_no_position_are_relearned_as_they_came(cars):
    chance = random.Random(1)
    for car in cars:
        events = []
        for event in car.events():
            luck = chance.random()
            if luck < 0.1 and event.kind is Kind.START:
                event = replace(event, lat=float("nan"), lon=float("nan"))
            elif luck < 0.1:
                event = replace(event, trip_id=None)
            events += [event] * (luck < 0.97)
        assert_alike(relearned(lived(events), FLEET, 0), lived(events))


@pytest.mark.parametrize("rows", [slice(0, 100), slice(0, None, 2), slice(60, 90), slice(None)])
def test_seeded_trips_fall_into_place_wherever_they_belong_and_only_once(cars, rows):
    for car in cars:
        seeded = set(range(len(car))[rows]) if rows.stop or rows.step else set(range(100))
        live = lived(car.take([n for n in range(len(car)) if n not in seeded]).events())
        past = past_of(lived(car.take(rows).events(), fleet_of(predictor="bayes")))
        taught, gained = with_trips(live, FLEET, past)
        assert gained == len(seeded)
        assert_alike(taught, lived(car.events()))
        assert with_trips(taught, FLEET, past) == (taught, 0)


def test_a_trip_that_the_history_and_the_stream_each_have_a_part_of_becomes_whole(cars):
    events = cars[0].events()
    for history in (events[:201], events[:202]):
        live = lived(events[201:])
        assert past_of(live)[0].start is None
        taught, _ = with_trips(live, FLEET, past_of(lived(history)))
        assert_alike(taught, lived(events))


def test_the_same_trips_under_other_ids_and_timed_a_little_differently_add_nothing(cars):
    car = cars[0].take(cars[0].end_us - cars[0].start_us > 3 * MINUTE_US)
    live = lived(car.events())
    shifted = [
        replace(each, trip_id=f"other-{each.trip_id}", time_us=each.time_us + MINUTE_US)
        for each in car.events()
    ]
    assert with_trips(live, FLEET, past_of(lived(shifted))) == (live, 0)


@pytest.mark.parametrize("settings", [{"max_history_trips": 40}, {"min_trip_seconds": 300}])
def test_trips_that_the_model_does_not_keep_are_not_new_the_second_time(cars, settings):
    fleet, events = fleet_of(**settings), cars[0].events()
    past = past_of(lived(events[:-20]))
    taught, gained = with_trips(lived(events[-20:], fleet), fleet, past)
    assert (
        gained
        == lived(events, fleet).model.trips_seen - lived(events[-20:], fleet).model.trips_seen
    )
    assert with_trips(taught, fleet, past) == (taught, 0)


def test_a_repeat_of_an_event_that_taught_nothing_is_still_known(cars):
    fleet, events = fleet_of(min_trip_seconds=300), cars[0].events()
    again = relearned(lived(events, fleet), fleet, 0)
    assert again.model.trips_seen < len(cars[0])
    assert all(map(again.model.is_stale, events))


def test_a_sold_vehicle_is_one_that_was_new_at_the_sale(cars):
    for car in cars:
        whole, sold_us = lived(car.events()), int(car.end_us[100]) - 1  # During a trip.
        sold = {(trip.first_us, trip.last_us) for trip in past_of(whole) if trip.first_us < sold_us}
        kept = without_trips(whole, FLEET, sold)
        later = car.take(car.start_us >= sold_us).events()
        assert_alike(kept, lived(later))


def test_places_that_outlive_a_trip_keep_their_ids_and_no_id_is_used_twice(cars):
    for car in cars:
        whole = lived(car.events())
        spans = list(zip(car.start_us.tolist(), car.end_us.tolist(), strict=True))
        kept = without_trips(whole, FLEET, spans[:40:2])
        assert_alike(kept, lived(car.take([*range(1, 40, 2), *range(40, len(car))]).events()))
        busiest = max(whole.model.places(), key=lambda place: place["visits"])
        assert kept.model.place_ids_at([busiest["lat"]], [busiest["lon"]]) == [busiest["place_id"]]
        gained = set(place_ids(kept)) - set(place_ids(whole))
        assert len(gained) <= 2
        assert all(whole.model.next_place_id <= each < kept.model.next_place_id for each in gained)
