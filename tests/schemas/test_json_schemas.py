import json
import re
from functools import cache
from importlib.resources import files
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jsonschema import Draft202012Validator

from tests.support.commands import tripcast
from tests.support.kafka_topics import read_committed
from tripcast.model.registry import PREDICTORS
from tripcast.schemas.dead_letters import DeadLetter, Reason, Rejection, dead_letter
from tripcast.schemas.decoding import EventDecoder
from tripcast.schemas.erasures import decode_erasure
from tripcast.schemas.events import TRIP_KINDS, Kind, TripEvent
from tripcast.schemas.outputs import Prediction, Regret
from tripcast.schemas.settings import EventSettings
from tripcast.streams.kafka.erasures import publish_erasure
from tripcast.streams.kafka.settings import KafkaSettings

TOPICS = [field.default for name, field in KafkaSettings.model_fields.items() if "_topic" in name]
INPUTS = {Kind.START: "trip-starts", Kind.END: "trip-ends"}
NOW_US = 1_800_000_000_000_000
# Events of the same schema version that were published before these fields must stay valid.
ADDED_LATER = {
    *("zones", "curve", "start_time", "duration_s", "distance_m", "zone", "en_route"),
    *("start_lat", "start_lon", "start_zone", "ended_by", "late", "replaces", "planned"),
}
MISSING = object()
GOOD = {"vehicle_id": "car-7", "trip_id": "t", "time": 1_700_000_000, "lat": 57.7, "lon": 11.9}
ODD = [MISSING, None, True, [], {}, "", "x", 0, 7, -1.5]
DEGREES = [*ODD, 0.0, "0", "-0.0", 90, -90.5, 180, 180.5, "57.7", " +1.2e1 ", ".5", "57,7", "NaN"]
VALUES = {
    "vehicle_id": [*ODD, "<b>🚗/", "x" * 256, "x" * 257, 10**20],
    "trip_id": [*ODD, "x" * 256, "x" * 257],
    "time": [
        *ODD,
        *(946_684_799, 946_684_800, 1.7e9, 17 * 10**11, 17 * 10**14, 5 * 10**10),
        *("1700000000", "1700000000000", "1700000000.5", "1700000000000000"),
        *("2024-03-04T07:41:10+01:00", "2024-03-04t07:41:10.123456789z", "2024-03-04 07:41"),
        *("2016-12-31T23:59:60Z", "2024-03-04T07:41:10-0500", "2024-03-04 07:41:10 +01"),
        *("2024-03-04", "1970-01-01T00:00:00Z", "2024-13-04T07:41Z", "2024-03-04T24:00:00Z"),
        *("2024-03-04T07:41:10+25:00", "03/04/2024 07:41", "2024-03-04T07:41:10 CET"),
    ],
    "lat": DEGREES,
    "lon": DEGREES,
    "unknown": ODD,
}


@cache
def validator(topic):
    schema = json.loads((files("tripcast.schemas") / f"{topic}.schema.json").read_text())
    return Draft202012Validator(schema, format_checker=Draft202012Validator.FORMAT_CHECKER)


def verdicts(kind, changes):
    """Whether the schema, and whether the decoder, accepts a good event with these changes."""
    event = {name: value for name, value in (GOOD | changes).items() if value is not MISSING}
    key, value = str(event.get("vehicle_id")).encode(), json.dumps(event).encode()
    decoded = EventDecoder(EventSettings()).decode(kind, key, value, NOW_US)
    accepted = isinstance(decoded, TripEvent) and decoded.fault is None
    return validator(INPUTS[kind]).is_valid(event), accepted


def validate_results(folder):
    counts = []
    for name in ("predictions", "regret", "dead-letters"):
        lines = (folder / f"{name}.jsonl").read_bytes().splitlines()
        for line in lines:
            validator(f"trip-{name}").validate(json.loads(line))
        counts.append(len(lines))
    return counts


@pytest.mark.parametrize("topic", TOPICS)
def test_every_public_topic_has_a_sound_schema(topic):
    schema = validator(topic).schema
    Draft202012Validator.check_schema(schema)
    assert all(field["description"] for field in schema["properties"].values())
    for example in schema.get("examples", []):
        validator(topic).validate(example)


@pytest.mark.parametrize(
    ("topic", "typed"),
    [("trip-predictions", Prediction), ("trip-regret", Regret), ("trip-dead-letters", DeadLetter)],
)
def test_an_output_schema_has_just_the_fields_of_its_type(topic, typed):
    schema = validator(topic).schema
    assert set(schema["properties"]) == set(typed.__annotations__)
    assert set(schema["required"]) == typed.__required_keys__ - ADDED_LATER


@pytest.mark.parametrize("kind", TRIP_KINDS)
@pytest.mark.parametrize("field", VALUES)
def test_schema_and_decoder_agree_on_each_value(kind, field):
    found = [(value, *verdicts(kind, {field: value})) for value in VALUES[field]]
    assert [value for value, valid, accepted in found if valid != accepted] == []


@settings(max_examples=400)
@given(
    st.sampled_from(TRIP_KINDS),
    st.fixed_dictionaries({}, optional={name: st.sampled_from(VALUES[name]) for name in VALUES}),
)
def test_schema_and_decoder_agree_on_values_together(kind, changes):
    valid, accepted = verdicts(kind, changes)
    assert valid == accepted


@pytest.mark.parametrize("zero", [0, 0.0, "0", " -0.00 "])
def test_both_refuse_an_end_with_no_fix_and_accept_such_a_start(zero):
    assert verdicts(Kind.END, {"lat": zero, "lon": 0}) == (False, False)
    assert verdicts(Kind.START, {"lat": zero, "lon": 0}) == (True, True)


@pytest.mark.parametrize(
    "changes",
    [
        {"time": "2087-01-01T00:00:00Z"},
        {"time": "2023-02-30T00:00:00Z"},
        {"lat": "91"},
        {"trip_id": 7.0},
    ],
)
def test_the_documented_faults_that_only_the_decoder_sees(changes):
    assert verdicts(Kind.END, changes) == (True, False)


@pytest.mark.parametrize("predictor", sorted({PREDICTORS[0], "bayes", "greedy"}))
def test_outputs_on_real_trips_validate(predictor, ved_trips, tmp_path):
    header, *trips = ved_trips.read_text().splitlines()
    chosen = [line for line in trips if line.startswith("10,")]
    (tmp_path / "trips.csv").write_text("\n".join([header, *chosen]))
    tripcast("run", tmp_path / "trips.csv", "--direct", "--out", tmp_path, "--predictor", predictor)
    assert validate_results(tmp_path) == [201, 201, 0]


def test_outputs_on_untidy_events_validate(tmp_path):
    events = [
        GOOD | {"type": "trip_end", "trip_id": None},
        GOOD | {"type": "trip_start", "time": 1_700_001_000, "lat": None},
        GOOD | {"type": "trip_end", "time": 1_700_002_000.25},
        GOOD | {"type": "trip_end", "time": 1_700_003_000, "lat": 0, "lon": 0},
        GOOD | {"type": "trip_start", "time": "soon"},
    ]
    (tmp_path / "events.jsonl").write_text("\n".join([*map(json.dumps, events), "{"]))
    tripcast("run", tmp_path / "events.jsonl", "--direct", "--out", tmp_path)
    assert validate_results(tmp_path) == [1, 2, 3]


@pytest.mark.parametrize("reason", Reason)
def test_a_dead_letter_from_kafka_validates(reason):
    origin = {"topic": "trip-ends", "partition": 0, "offset": 0}
    letter = dead_letter(Rejection(reason, "why"), None, b"\xff" * 20_000, origin)
    validator("trip-dead-letters").validate(letter)


def test_a_published_erasure_validates_and_the_example_erases(kafka):
    publish_erasure(kafka, "car-7")
    (record,) = read_committed(kafka, kafka.erasures_topic)
    validator("trip-erasures").validate(json.loads(record.value()))
    (example,) = validator("trip-erasures").schema["examples"]
    assert decode_erasure(json.dumps(example).encode())[0] == "car-7"


def test_the_manual_lists_every_reason_and_every_field():
    page = (Path(__file__).parents[2] / "docs" / "events.md").read_text()
    reasons = page.partition("### Reasons")[2].partition("\n## ")[0]
    page += (Path(__file__).parents[2] / "docs" / "stops-and-plans.md").read_text()
    assert sorted(re.findall(r"^\| `(\w+)`", reasons, re.MULTILINE)) == sorted(Reason)
    fields = {name for topic in TOPICS for name in validator(topic).schema["properties"]}
    assert {name for name in fields if f"`{name}`" not in page} == set()
