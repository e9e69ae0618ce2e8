"""What real trackers send. Each case is one vehicle's records and a check of its results."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import orjson
import pytest

from tests.support.records import GYM, HOME, WORK, at, commute, end, start, trip
from tripcast.schemas.events import FileRecord, Kind

CASES = {}
ROLLOVER = timedelta(weeks=1024)


def case(function):
    """The function yields its records, and is then sent its results to check."""
    CASES[function.__name__] = function
    return function


def week_around(car, middle, **options):
    return [*commute(car, range(3), **options), *middle, *commute(car, range(4, 7), **options)]


def assert_all_went_on(results, extra_starts=0, extra_ends=0):
    """The last three days were predicted and learned in order, as if nothing had happened."""
    assert (len(results.predictions), len(results.regret)) == (12 + extra_starts, 12 + extra_ends)
    numbers = [event["trip_number"] for event in results.regret[-6:]]
    assert [event["trips_seen"] + 1 for event in results.predictions[-6:]] == numbers
    assert [event["hit"] for event in results.regret[-4:]] == [True] * 4


@case
def ends_with_no_usable_position(car):
    positions = [(0, 0), (91, 12), ("NaN", 12), (True, 12), None]
    middle = [
        record
        for hour, position in enumerate(positions)
        for record in trip(car, f"bad-{hour}", at(3, hour), HOME, position)
    ]
    results = yield week_around(car, middle)
    assert results.reasons == ["bad_position"] * 5
    assert_all_went_on(results, extra_starts=5)


@case
def a_start_with_no_usable_position(car):
    results = yield week_around(car, trip(car, "x", at(3, 8), (0, 0), WORK))
    assert results.predictions[6]["source_place"] == results.regret[5]["end_place"] is not None
    assert results.regret[6]["hit"]


@case
def impossible_times(car):
    times = [0, "2087-01-01T00:00:00Z", int(at(3).timestamp() * 1e6), "yesterday"]
    results = yield week_around(car, [start(car, "x", time, HOME) for time in times])
    assert results.reasons == ["bad_time", *["time_out_of_range"] * 3]
    assert_all_went_on(results)


@case
def gps_week_rollover(car):
    middle = trip(car, "old", at(3, 8) - ROLLOVER, HOME, GYM)
    middle += trip(car, "aged", at(-30), HOME, GYM)
    results = yield week_around(car, middle)
    assert results.reasons == ["too_old"] * 4
    assert_all_went_on(results)


def misdated(car, start_years, end_years, with_ids):
    trip_id = "odd" if with_ids else None
    middle = [
        start(car, trip_id, at(3, 8) + timedelta(days=365 * start_years), HOME),
        end(car, trip_id, at(3, 9) + timedelta(days=365 * end_years), WORK),
    ]
    results = yield week_around(car, middle, with_ids=with_ids)
    assert results.reasons == []
    assert_all_went_on(results, extra_starts=1, extra_ends=1)


for name, years in {"start": (1, 0), "end": (0, 1), "trip": (1, 1)}.items():
    for ids in (True, False):
        CASES[f"{name}_dated_a_year_ahead_{'with' if ids else 'without'}_ids"] = (
            lambda car, years=years, ids=ids: misdated(car, *years, ids)
        )


@case
def a_lone_end_dated_a_year_ahead(car):
    results = yield week_around(car, [end(car, "2-back", at(365), HOME)])
    # It shows itself only as the next trip's end falls due, so that one start goes before it.
    assert [event["trips_seen"] for event in results.predictions] == [*range(7), *range(8, 13)]
    assert [event["hit"] for event in results.regret[6:]] == [None, *[True] * 6]


@case
def a_lone_start_dated_a_year_ahead(car):
    results = yield week_around(car, [start(car, "2-back", at(365), HOME)])
    assert_all_went_on(results, extra_starts=1)


@case
def numbers_in_any_form(car):
    def reshaped(number, record):
        fields = orjson.loads(record.value)
        seconds = int(datetime.fromisoformat(fields["time"]).timestamp())
        fields["time"] = [seconds, seconds * 1000, str(seconds), str(seconds * 1000)][number % 4]
        fields["lat"] = str(fields["lat"])
        return record._replace(value=orjson.dumps(fields))

    clean = commute(car, range(6))
    results = yield [reshaped(*each) for each in enumerate(clean)]
    assert results.are_those_of(clean)


@case
def a_lost_end(car):
    results = yield week_around(car, [start(car, "lost", at(3, 8), HOME)])
    assert_all_went_on(results, extra_starts=1)
    assert results.direct_tally["lost_trips"] == 1


@case
def a_lost_start(car):
    results = yield week_around(car, [end(car, "lone", at(3, 9), WORK)])
    lone = results.regret[6]
    assert (lone["hit"], lone["prediction_event_id"]) == (None, None)
    assert lone["source_place"] == results.regret[5]["end_place"]
    assert_all_went_on(results, extra_ends=1)


@case
def an_end_before_its_own_start(car):
    results = yield week_around(car, trip(car, "x", at(3, 8), HOME, GYM, minutes=-5))
    assert results.reasons == ["end_before_start"]
    assert_all_went_on(results, extra_starts=1)


@case
def overlapping_trips(car):
    middle = [
        start(car, "long", at(3, 8), HOME),
        start(car, "twin", at(3, 8), HOME),
        start(car, "inner", at(3, 9), HOME),
        end(car, "inner", at(3, 10), WORK),
        end(car, "twin", at(3, 11), WORK),
        end(car, "long", at(3, 12), HOME),
    ]
    results = yield week_around(car, middle)
    assert [event["trips_seen"] for event in results.predictions[6:10]] == [6, 6, 6, 9]
    assert [event["trip_id"] for event in results.regret[6:9]] == ["inner", "twin", "long"]
    assert all(event["prediction_event_id"] for event in results.regret)


@case
def ties_in_time(car):
    """A trip begins as the last one ends, and ends as it begins."""
    middle = trip(car, "a", at(3, 8), HOME, WORK, 60) + trip(car, "b", at(3, 9), WORK, HOME, 0)
    results = yield week_around(car, middle)
    assert [event["trips_seen"] for event in results.predictions] == list(range(14))
    assert all(event["prediction_event_id"] for event in results.regret)


@case
def repeats(car):
    clean = commute(car, range(40))
    results = yield [record for each in clean for record in (each, each)] + clean
    assert results.are_those_of(clean)
    assert results.direct_tally["repeats"] == 2 * len(clean)


@case
def restarted_trip_numbers(car):
    results = yield [each for day in range(5) for each in trip(car, "1", at(day), HOME, WORK)]
    assert len({event["prediction_event_id"] for event in results.regret}) == 5


@case
def ignition_flapping(car):
    flaps = [each for n in range(3) for each in trip(car, f"f{n}", at(3, 6, n), HOME, HOME, 0.1)]
    results = yield week_around(car, flaps)
    assert len(results.regret) == 15


@case
def values_that_are_no_event(car):
    deep = b'{"a":' * 33 + b"1" + b"}" * 33
    values = {
        "empty_value": b"",
        "not_an_object": b"[1]",
        "not_json": b"{oops",
        "not_utf8": b'{"a": "\xe5"}',
        "schema_registry_header": b"\0\0\0\0\7{}",
        "too_deep": deep,
        "too_large": b'"' + b"x" * 2**21 + b'"',
    }
    junk = [FileRecord(Kind.END, car.encode(), value, 1) for value in (*values.values(), b"null")]
    junk.append(start(car, "x" * 257, at(3), HOME))
    results = yield week_around(car, junk)
    assert results.reasons == sorted([*values, "not_an_object", "bad_id"])
    assert_all_went_on(results)


@case
def a_wrong_key(car):
    stray = start("another", "x", at(3), HOME)
    results = yield week_around(car, [stray._replace(key=car.encode()), stray._replace(key=None)])
    assert results.reasons == ["bad_key"]
    assert "key each record by its vehicle_id" in results.letters[0]["message"]
    assert [letter["reason"] for letter in results.keyless_letters] == ["bad_key"]
    assert_all_went_on(results)


@case
def places_across_the_date_line_and_at_the_pole(car):
    ends = [(-16.8, 179.9999), (89.9999, 10), (-16.8, -179.9999), (89.9999, -170)] * 3
    results = yield [
        each for n, to in enumerate(ends) for each in trip(car, str(n), at(n), ends[n - 1], to)
    ]
    assert {event["end_place"] for event in results.regret[4:]} == {0, 1}
    island, pole = (event["destinations"][0] for event in results.predictions[-2:])
    assert abs(island["lon"]) == pytest.approx(180, abs=0.001)
    assert pole["lat"] == pytest.approx(90, abs=0.001)


@case
def daylight_saving(car):
    zone = ZoneInfo("Europe/Stockholm")
    mornings = [datetime(2024, 3, 20, 1, 50, tzinfo=zone) + timedelta(days=n) for n in range(16)]
    records = []
    for n, local in enumerate(mornings):  # The trip on 31 March spans the lost hour.
        arrival = (local.astimezone(UTC) + timedelta(minutes=20)).astimezone(zone)
        records += [start(car, str(n), local, HOME), end(car, str(n), arrival, WORK)]
    results = yield records
    assert {event["time"][11:16] for event in results.predictions} == {"01:50"}
    assert results.regret[11]["time"] == "2024-03-31T03:10:00+02:00"
    assert results.predictions[12]["destinations"][0]["eta"]["p90_s"] < 1800


@case
def a_creeping_parking_spot(car):
    records = []
    for week in range(15):
        work = (WORK[0] + week * 30 / 111_195, WORK[1])
        records += commute(car, range(7 * week, 7 * week + 5), work=work)
    results = yield records
    assert len({event["end_place"] for event in results.regret[2::2]}) == 1


@case
def a_trip_of_days(car):
    results = yield week_around(car, trip(car, "x", at(2, 20), HOME, WORK, minutes=30 * 60))
    assert results.regret[6]["end_place"] == results.regret[4]["end_place"]
    assert results.predictions[-2]["destinations"][0]["eta"]["p90_s"] < 3600


@case
def more_open_trips_than_the_limit(car):
    starts = [start(car, str(n), at(0, 0, n), HOME) for n in range(17)]
    results = yield [*starts, end(car, "0", at(0, 1), WORK), end(car, "1", at(0, 2), WORK)]
    assert [event["hit"] for event in results.regret] == [None, False]
    assert results.direct_tally["lost_trips"] == 1


@case
def a_file_replayed_past_the_remembered_history(car):
    clean = commute(car, range(-1300, 0))
    results = yield clean + clean
    assert len(results.regret) == 2600
    assert set(results.reasons) == {"too_old"}
    assert len(results.reasons) + results.direct_tally["repeats"] == len(clean)
    assert results.direct_tally["repeats"] >= 2 * 2000


def plain_commuter(car):
    results = yield commute(car, range(6))
    assert {event["vehicle_id"] for event in results.regret} == {car}
    assert_all_went_on(results)


CASES["<script>=cmd()/'\"\N{ONCOMING AUTOMOBILE}"] = plain_commuter
