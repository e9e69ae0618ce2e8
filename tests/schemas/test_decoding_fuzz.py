"""Any bytes give a sound event or a dead letter that can be published."""

import json
import math
import random
import tracemalloc
from collections import Counter

import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tripcast.schemas.dead_letters import Reason, Rejection, dead_letter
from tripcast.schemas.decoding import EventDecoder
from tripcast.schemas.events import Kind
from tripcast.schemas.settings import EventSettings
from tripcast.schemas.times import DAY_US, format_time, parse_time

NOW_US = 1_772_433_670_000_000
LIMITS = EventSettings(timezone="Europe/Stockholm")
DECODER = EventDecoder(LIMITS)
CLEAN = {
    "vehicle_id": "7",
    "trip_id": "t",
    "time": "2026-03-02T07:41:10+01:00",
    "lat": 57,
    "lon": 9,
}
SPLINTERS = [
    *b'{ } [ ] " \\ : , - + . e Z T 0 60 NaN -inf null true 1e999 \\u0000 \\ud800'.split(),
    *(b"\0", b"\xff", b"\xef\xbb\xbf", b"\xf0\x9f\x9a\x97", b" ", b"9" * 25, b"[" * 40),
]


def outcome(value, key=b"7"):
    """Decodes, checks what must always hold, and names the result."""
    result = DECODER.decode(Kind.END, key, value, NOW_US)
    if isinstance(result, Rejection):
        assert len(result.message) < 200
        assert len(orjson.dumps(dead_letter(result, key, value, {}))) < 256 * 1024
        return result.reason
    assert result.vehicle_id.encode() == key
    assert result.trip_id is None or 0 < len(result.trip_id) <= LIMITS.max_id_length
    assert 946_684_800 * 10**6 <= result.time_us <= NOW_US + DAY_US
    when = result.time_us, result.utc_offset_s
    assert parse_time(format_time(*when), None) == when
    if result.fault:
        assert math.isnan(result.lat) and math.isnan(result.lon)
        return result.fault.reason
    assert abs(result.lat) <= 90 and abs(result.lon) <= 180 and (result.lat or result.lon)
    return "event"


@given(st.none() | st.binary(), st.none() | st.binary())
def test_arbitrary_bytes(value, key):
    outcome(value, key)


SCALARS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(st.characters(codec=None)),
    st.floats().map(str),
    st.datetimes(timezones=st.none() | st.timezones()).map(lambda moment: moment.isoformat()),
)


@settings(max_examples=400)
@given(st.sampled_from(list(CLEAN)), SCALARS | st.lists(SCALARS, max_size=2))
def test_arbitrary_json_in_each_field(name, found):
    outcome(json.dumps(CLEAN | {name: found}).encode())


def test_damaged_events():
    rng, seen = random.Random(1), Counter()
    for _ in range(40_000):
        value = bytearray(orjson.dumps(CLEAN))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(value) + 1)
            value[at : at + rng.choice([0, 0, 1, 1, 4])] = rng.choice([b"", *SPLINTERS])
        seen[outcome(bytes(value))] += 1
    # The damage must reach every stage of the decoder, or this test shows little.
    assert seen.keys() >= {
        *("event", Reason.NOT_JSON, Reason.NOT_UTF8, Reason.SCHEMA_REGISTRY_HEADER, Reason.BAD_ID),
        *(Reason.BAD_KEY, Reason.BAD_TIME, Reason.TIME_OUT_OF_RANGE, Reason.BAD_POSITION),
    }


def peak_bytes(value):
    tracemalloc.start()
    try:
        outcome(value)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("unit", [b"[", b'{"a":', b'"', b'\\"', b"9", b"1.", b"NaN,", b"[],", b" "])
def test_repetition_up_to_the_size_limit_takes_bounded_memory(unit):
    filler = unit * ((LIMITS.max_event_bytes - 100) // len(unit))
    for before, after in [(b"", b""), (b'"', b""), (b'{"vehicle_id":7,"time":"', b'x"}')]:
        assert peak_bytes(before + filler + after) < 8 * 2**20


def test_an_oversized_value_is_neither_parsed_nor_copied():
    value = b"[" + b"0," * 2**23 + b"0]"
    assert outcome(value) is Reason.TOO_LARGE
    assert peak_bytes(value) < 2**20
