"""Matching ends to starts, and the faults that real trackers send."""

import pytest

from tests.model.driving import (
    DAY,
    HOME,
    HOUR,
    MINUTE,
    SHOP,
    WORK,
    YEAR,
    Car,
    event,
    spot,
    untidy_events,
)
from tripcast.schemas.dead_letters import Reason, Rejection
from tripcast.schemas.events import Kind

NO_FIX = Rejection(Reason.BAD_POSITION, "no fix")
WORK_ID, HOME_ID = 0, 1


@pytest.fixture
def car():
    return commuter()


def commuter(**settings):
    car = Car(**settings)
    car.drive(*[WORK, HOME] * 4)
    return car


def pick(prediction):
    return prediction["destinations"][0]["place_id"]


def test_the_first_start_is_predicted_with_no_destinations():
    car = Car()
    prediction, regret = car.drive(WORK)
    assert (prediction["destinations"], prediction["new_place_probability"]) == ([], 1)
    assert (regret["hit"], regret["miss_distance_m"], regret["exact"]) == (False, None, True)
    assert regret["prediction_event_id"] == prediction["event_id"] != regret["event_id"]


def test_an_end_with_no_position_closes_its_trip_and_teaches_nothing(car):
    places, start = car.vehicle.places(), event(Kind.START, car.now_s + HOUR)
    car.start(car.now_s, HOME, "a")
    assert car.vehicle.awaits_end(start)
    assert car.end(car.now_s + 60, None, "a", NO_FIX) is NO_FIX
    assert not car.vehicle.awaits_end(start)
    assert (car.vehicle.trips_seen, car.vehicle.places()) == (8, places)
    car.now_s += 3 * DAY
    car.drive(WORK)
    assert not car.tally


def test_a_start_with_no_position_is_predicted_from_the_previous_end(car):
    prediction = car.start(car.now_s)
    assert (prediction["source_place"], pick(prediction)) == (HOME_ID, WORK_ID)


def test_an_end_with_no_start_is_learned_from_the_previous_end(car):
    regret = car.end(car.now_s, WORK, "a")
    assert (regret["source_place"], regret["end_place"]) == (HOME_ID, WORK_ID)
    assert regret["hit"] is regret["prediction_event_id"] is regret["regret_model_hit"] is None


def test_a_trip_that_never_ends_is_counted_lost_once(car):
    car.start(car.now_s, HOME, "lost")
    car.now_s += HOUR
    assert pick(car.drive(WORK)[0]) == WORK_ID
    assert not car.tally
    car.drive(*[HOME, WORK] * 4)
    assert car.tally == {"lost_trips": 1}


def test_beyond_the_open_trips_the_oldest_is_lost():
    car = Car()
    for number in range(17):
        car.start(number, HOME, f"t{number}")
    assert car.tally == {"lost_trips": 1}
    assert [car.end(100, WORK, trip_id)["hit"] for trip_id in ("t0", "t1")] == [None, False]


def test_a_trip_counted_as_overdue_is_not_counted_again_when_evicted():
    car = Car(max_open_trips=2)
    for number in range(5):
        car.start(number * 2 * DAY, HOME, f"t{number}")
    assert car.tally == {"lost_trips": 4}


def test_a_trip_of_over_a_day_teaches_its_place_but_no_transition(car):
    probe = event(Kind.START, YEAR, HOME)
    before = car.vehicle.what_if(probe)["destinations"]
    car.start(car.now_s, HOME, "long")
    regret = car.end(car.now_s + DAY + 1, WORK, "long")
    assert (regret["hit"], regret["end_place"]) == (True, WORK_ID)
    assert car.vehicle.places()[WORK_ID]["visits"] == 5
    after = car.vehicle.what_if(probe)["destinations"]
    assert [each["probability"] for each in after] == [each["probability"] for each in before]


def test_an_end_closes_the_latest_open_trip_that_fits(car):
    for minute, trip_id in enumerate(["a", "b", "a", "c"]):
        car.start(car.now_s + minute * MINUTE, HOME, trip_id)
    later = car.start(car.now_s + 10 * MINUTE, HOME, "a")
    assert car.end(car.now_s + 5 * MINUTE, WORK)["trip_id"] == "c"
    assert car.end(car.now_s + 6 * MINUTE, WORK, "b")["trip_id"] == "b"
    assert car.end(car.now_s + 11 * MINUTE, WORK, "a")["prediction_event_id"] == later["event_id"]


def test_two_trips_with_one_start_time_are_both_predicted_and_learned(car):
    predictions = [car.start(car.now_s, HOME, trip_id) for trip_id in "ab"]
    regrets = [car.end(car.now_s + 60, WORK, trip_id) for trip_id in "ab"]
    assert [each["prediction_event_id"] for each in regrets] == [
        each["event_id"] for each in predictions
    ]
    assert len({each["event_id"] for each in predictions + regrets}) == 4


def test_a_trip_with_no_id_gets_one_from_its_first_event(car):
    prediction = car.start(car.now_s, HOME)
    car.restart()
    assert car.end(car.now_s + 60, WORK)["trip_id"] == prediction["trip_id"]
    assert commuter().start(car.now_s, HOME)["trip_id"] == prediction["trip_id"]
    assert car.end(car.now_s + 120, HOME)["trip_id"] not in ("", prediction["trip_id"])


def test_a_late_end_is_scored_against_its_own_prediction(car):
    car.start(car.now_s, HOME, "out")
    car.start(car.now_s + HOUR, WORK, "back")
    regret = car.end(car.now_s + 10 * MINUTE, WORK, "out")
    assert (regret["hit"], regret["source_place"]) == (True, HOME_ID)
    assert car.tally == {"late_events": 1}


@pytest.mark.parametrize(("start_id", "end_id"), [("a", "a"), (None, None), ("a", None)])
def test_a_start_after_its_own_end_gets_no_prediction(car, start_id, end_id):
    car.end(car.now_s + 10 * MINUTE, WORK, end_id)
    assert car.start(car.now_s, HOME, start_id) is None
    assert car.tally == {"late_starts": 1, "late_events": 1}
    assert car.start(car.now_s, HOME, start_id) is None
    assert car.tally["repeats"] == 1
    assert car.start(car.now_s + MINUTE, HOME, start_id), "one end explains only one start"


def test_a_start_at_the_instant_of_an_earlier_trips_end_is_predicted(car):
    car.end(car.now_s, WORK)
    assert pick(car.start(car.now_s, WORK)) == HOME_ID


def test_an_end_minutes_before_its_own_start_is_refused(car):
    car.start(car.now_s, HOME, "a")
    assert car.end(car.now_s - 5 * MINUTE, WORK, "a").reason is Reason.END_BEFORE_START
    assert car.end(car.now_s - 5 * MINUTE, WORK, "a") is None
    assert car.end(car.now_s - HOUR - 1, WORK, "a")["hit"] is None
    assert car.end(car.now_s + 5 * MINUTE, WORK, "a")["hit"] is True


def test_a_device_that_restarts_its_trip_numbers_makes_new_trips(car):
    for minute in (0, 20, 40):
        assert car.start(car.now_s + minute * MINUTE, HOME, "1")
        assert car.end(car.now_s + (minute + 10) * MINUTE, WORK, "1")["hit"]
    assert not car.tally


def test_every_kind_of_event_is_spotted_as_a_repeat_however_old():
    car = Car(min_trip_seconds=30, max_open_trips=2)
    events = [
        *(event(Kind.START, 0, HOME, "evicted"), event(Kind.START, 1, HOME, "still open")),
        *(event(Kind.START, 100, HOME, "short"), event(Kind.END, 105, HOME, "short")),
        *(event(Kind.START, 200, HOME, "no fix"), event(Kind.END, 300, None, "no fix", NO_FIX)),
        *(event(Kind.START, 400, HOME), event(Kind.END, 500, WORK)),
        *(event(Kind.START, 600, HOME, "half named"), event(Kind.END, 700, WORK)),
        event(Kind.END, 800, HOME, "no start"),
    ]
    for each in events:
        assert not car.vehicle.is_stale(each)
        car.apply(each)
    car.now_s = 100 * DAY
    car.drive(WORK, HOME, WORK)
    car.restart()
    before = car.vehicle.to_bytes()
    assert all(car.vehicle.is_stale(each) and car.apply(each) is None for each in events)
    assert car.tally["repeats"] == len(events)
    assert (car.vehicle.to_bytes(), car.save()) == (before, {})


@pytest.mark.parametrize("max_history_trips", [10, 30, 2000])
def test_a_file_replayed_twice_teaches_nothing_the_second_time(max_history_trips):
    car, events = Car(max_history_trips=max_history_trips), untidy_events(1, trips=120)
    for each in events:
        car.apply(each)
    before, outputs = car.vehicle.to_bytes(), [car.apply(each) for each in events]
    assert car.vehicle.to_bytes() == before
    reasons = {output and output.reason for output in outputs}
    assert reasons == ({None} if max_history_trips == 2000 else {None, Reason.TOO_OLD})


def test_an_event_over_28_days_older_than_the_last_three_trips_is_refused(car):
    third_last_s = car.now_s - 18 * HOUR
    assert car.start(third_last_s - 28 * DAY - 1, HOME, "a").reason is Reason.TOO_OLD
    assert car.end(third_last_s - 28 * DAY - 1, HOME, "a").reason is Reason.TOO_OLD
    assert car.start(third_last_s - 28 * DAY, HOME, "a")["trip_id"] == "a"


@pytest.mark.parametrize("trips", [1, 2, 5])
def test_a_gps_week_rollover_is_refused_from_the_first_trip_on(trips):
    car = Car()
    car.drive(*[WORK] * trips)
    assert car.start(car.now_s - 1024 * 7 * DAY, HOME, "a").reason is Reason.TOO_OLD
    assert car.drive(HOME)[1]["trip_number"] == trips + 1


@pytest.mark.parametrize("trips_before", [0, 1, 6])
@pytest.mark.parametrize("wrong", [{Kind.START}, {Kind.END}, {Kind.START, Kind.END}], ids=str)
def test_a_time_years_ahead_harms_no_later_trip(wrong, trips_before):
    car = Car()
    car.drive(*[spot(-1000 * number - 1000) for number in range(trips_before)])
    car.start(car.now_s + 4 * YEAR * (Kind.START in wrong), HOME, "odd")
    car.end(car.now_s + 60 + 4 * YEAR * (Kind.END in wrong), SHOP, "odd")
    car.now_s += HOUR
    if trips_before:
        assert car.drive(spot(-1000))[1]["end_place"] == 0, "the lone point has not expired"
    prediction, regret = car.drive(*[WORK, HOME] * 4)
    assert regret["hit"]
    assert regret["prediction_event_id"] == prediction["event_id"]
    assert not car.vehicle.awaits_end(event(Kind.START, car.now_s))
    assert not car.tally


@pytest.mark.parametrize("limit", [{"min_trip_seconds": 60}, {"min_trip_metres": 50}], ids=str)
def test_trips_that_go_nowhere_are_learned_unless_a_minimum_is_set(car, limit):
    strict = commuter(**limit)
    for each in (car, strict):
        each.start(each.now_s, HOME, "flap")
    assert car.end(car.now_s + 4, spot(3), "flap")["end_place"] == HOME_ID
    assert strict.end(car.now_s + 4, spot(3), "flap") is None
    assert (strict.vehicle.trips_seen, strict.tally) == (8, {"short_trips": 1})
    assert not strict.vehicle.awaits_end(event(Kind.START, car.now_s + 10))


def test_what_the_engine_waits_for(car):
    def asks(time_s):
        start, end = event(Kind.START, time_s), event(Kind.END, time_s, WORK)
        named = event(Kind.END, time_s, WORK, "lost")
        vehicle = car.vehicle
        return vehicle.awaits_end(start), vehicle.has_start_for(end), vehicle.has_start_for(named)

    began_s = car.now_s
    assert asks(began_s) == (False, False, False)
    car.start(began_s, HOME, "lost")
    assert asks(began_s - 1) == (True, False, False)
    assert asks(began_s + 3 * DAY) == (True, True, True)
    car.now_s += HOUR
    car.drive(WORK)
    assert asks(began_s + DAY) == (True, True, True)
    assert asks(began_s + DAY + 1) == (False, False, True)


def test_times_are_published_with_the_vehicles_offset(car):
    prediction = car.start(10 * DAY, HOME, "a", offset_s=HOUR)
    regret = car.end(10 * DAY + 600, WORK, "a", offset_s=2 * HOUR)
    assert prediction["time"] == "2020-01-09T01:00:00+01:00"
    assert regret["time"] == "2020-01-09T02:10:00+02:00"
