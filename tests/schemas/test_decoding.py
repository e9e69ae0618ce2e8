import json
import math

import pytest

from tripcast.schemas.dead_letters import Reason
from tripcast.schemas.decoding import EventDecoder
from tripcast.schemas.events import TRIP_KINDS, Kind, TripEvent
from tripcast.schemas.settings import EventSettings
from tripcast.schemas.times import DAY_US

TIME_US = 1_772_433_670_000_000
CLEAN = {
    "vehicle_id": '"car-7"',
    "trip_id": '"t-19"',
    "time": '"2026-03-02T06:41:10Z"',
    "lat": "57.7089",
    "lon": "11.9746",
}
EXPECTED = TripEvent(Kind.END, "car-7", "t-19", TIME_US, 0, 57.7089, 11.9746)


def record(**changes):
    """Each field is given as JSON text, so that it can be what no encoder writes."""
    fields = (f'"{name}": {text}' for name, text in (CLEAN | changes).items() if text is not None)
    return f"{{{', '.join(fields)}}}".encode()


def decode(value, key=b"car-7", kind=Kind.END, **settings):
    return EventDecoder(EventSettings(**settings)).decode(kind, key, value, TIME_US)


def short(value):
    return repr(value)[:40]


@pytest.mark.parametrize(
    "value",
    [
        record(),
        record(time="1772433670"),
        record(time="1772433670000"),
        record(time='"1772433670000"', lat='"57.7089"', lon='" +1.19746e1 "'),
        record(speed="NaN", heading="-Infinity", sim="8" * 400, extra='{"a": [null]}'),
        record(brackets='"' + "[{" * 100 + '"'),
        b"\xef\xbb\xbf" + record() + b"\r\n",
    ],
    ids=short,
)
def test_untidy_forms_give_the_clean_event(value):
    assert decode(value) == EXPECTED


NO_POSITION = [
    {"lat": "0", "lon": "0.0"},
    {"lat": '"0"', "lon": "-0.0"},
    {"lat": None, "lon": None},
    {"lon": "180.0001"},
    *({"lat": text} for text in ["90.0001", "-91", "577089000", "1e999", "9" * 400, "null"]),
    *({"lat": text} for text in ["NaN", "nan", "-nan", "inf", "-Infinity", '"NaN"', '"inf"']),
    *({"lat": text} for text in ["true", "[57.7]", '""', '"57,7"', '"5_7"', '"57.7N"']),
]


@pytest.mark.parametrize("changes", NO_POSITION, ids=short)
def test_a_bad_position_marks_an_end_and_is_left_out_of_a_start(changes):
    start, end = (decode(record(**changes), kind=kind) for kind in TRIP_KINDS)
    for event in (start, end):
        assert (event.trip_id, event.time_us) == ("t-19", TIME_US)
        assert math.isnan(event.lat) and math.isnan(event.lon)
    assert start.fault is None
    assert end.fault.reason is Reason.BAD_POSITION
    assert next(iter(changes)) in end.fault.message
    assert "57." not in end.fault.message and "11.9" not in end.fault.message


@pytest.mark.parametrize(("lat", "lon"), [(90, 180), (-90, -180), (0, 11), (57, 0)])
def test_the_edges_of_the_map_are_positions(lat, lon):
    event = decode(record(lat=lat, lon=lon))
    assert (event.lat, event.lon, event.fault) == (lat, lon, None)


@pytest.mark.parametrize(
    ("value", "reason", "words"),
    [
        (None, "empty_value", "empty"),
        (b"", "empty_value", "empty"),
        (b" ", "not_json", "not JSON"),
        (b"car-7,57.7,11.9", "not_json", "not JSON"),
        (record()[:-1], "not_json", "not JSON"),
        (record() * 2, "not_json", "not JSON"),
        (record(trip_id='"\\ud800"'), "not_json", "not JSON"),
        (record().replace(b"t-19", b"t\xe5g"), "not_utf8", "at byte 37"),
        (record().decode().encode("utf-16"), "not_utf8", "UTF-8"),
        (record().decode().encode("utf-16-le"), "not_utf8", "UTF-16"),
        (record().decode().encode("utf-16-be"), "not_utf8", "UTF-16"),
        (b"\0\0\0\0\x2a" + record(), "schema_registry_header", "Schema Registry"),
        (b"null", "not_an_object", "null"),
        (b"[" + record() + b"]", "not_an_object", "an array"),
        (json.dumps(record().decode()).encode(), "not_an_object", "a string"),
        (b"7", "not_an_object", "a number"),
        (b"[" * 30_000 + b"]" * 30_000, "too_deep", "max_nesting"),
        (record(vehicle_id=None), "bad_id", "vehicle_id"),
        (record(vehicle_id='""'), "bad_id", "vehicle_id"),
        (record(vehicle_id="true"), "bad_id", "vehicle_id"),
        (record(vehicle_id="7.5"), "bad_id", "vehicle_id"),
        (record(trip_id="[1]"), "bad_id", "trip_id"),
        (record(trip_id="1" * 400), "bad_id", "max_id_length"),
        (record(time=None), "bad_time", "missing"),
        (record(time="true"), "bad_time", "unreadable"),
        (record(time='"02/03/2026"'), "bad_time", "RFC 3339"),
        (record(time="0"), "time_out_of_range", "before 2000"),
        (record(time='"1970-01-01T00:00:12Z"'), "time_out_of_range", "before 2000"),
        (record(time='"2087-03-02T06:41:10Z"'), "time_out_of_range", "future"),
        (record(time=TIME_US), "time_out_of_range", "microseconds"),
        (record(time=TIME_US * 1000), "time_out_of_range", "microseconds"),
    ],
    ids=short,
)
def test_a_rejection_says_which_fault_it_is(value, reason, words):
    rejection = decode(value)
    assert rejection.reason == reason
    assert words in rejection.message


@pytest.mark.parametrize("key", [None, b"", b"car-8", b'"car-7"', b"car-7 ", b"\xff"])
def test_the_key_must_be_the_vehicle_id(key):
    rejection = decode(record(), key)
    assert rejection.reason is Reason.BAD_KEY
    assert "key each record by its vehicle_id" in rejection.message


@pytest.mark.parametrize("digits", ["0", "7", "-7", str(2**64 - 1), "89460800120012345678"])
def test_an_integer_id_is_its_digits(digits):
    event = decode(record(vehicle_id=digits, trip_id=digits), digits.encode())
    assert (event.vehicle_id, event.trip_id) == (digits, digits)


@pytest.mark.parametrize("name", ["007", "1e5", "NaN", "<script>", "=cmd()", "a/b", "\"'\\", "🚗"])
def test_a_text_id_stays_as_typed_even_on_a_second_reading(name):
    value = record(vehicle_id=json.dumps(name), speed="NaN")
    assert decode(value, name.encode()).vehicle_id == name


@pytest.mark.parametrize("text", [None, "null", '""'])
def test_the_trip_id_is_optional(text):
    assert decode(record(trip_id=text)).trip_id is None


@pytest.mark.parametrize(
    ("sized", "limit", "setting", "reason"),
    [
        (lambda n: record().ljust(n), 64 * 1024, "max_event_bytes", "too_large"),
        (lambda n: record(x="[" * (n - 1) + "]" * (n - 1)), 32, "max_nesting", "too_deep"),
        (lambda n: record(trip_id=f'"{"🚗" * n}"'), 256, "max_id_length", "bad_id"),
        (lambda n: record(time=TIME_US // 10**6 + n), 86_400, "max_future_s", "time_out_of_range"),
    ],
)
def test_a_limit_is_inclusive_and_is_a_setting(sized, limit, setting, reason):
    assert isinstance(decode(sized(limit)), TripEvent)
    assert decode(sized(limit + 1)).reason == reason
    assert isinstance(decode(sized(limit + 1), **{setting: limit + 1}), TripEvent)


def test_the_earliest_year_is_inclusive_and_is_a_setting():
    assert isinstance(decode(record(time='"2000-01-01T00:00:00Z"')), TripEvent)
    too_early = record(time='"1999-12-31T23:59:59.999Z"')
    assert decode(too_early).reason is Reason.TIME_OUT_OF_RANGE
    assert isinstance(decode(too_early, earliest_year=1999), TripEvent)


def test_the_future_is_judged_by_the_records_timestamp_so_that_a_rerun_agrees():
    decoder = EventDecoder(EventSettings())
    assert "future" in decoder.decode(Kind.END, b"car-7", record(), TIME_US - 2 * DAY_US).message
