import json
from datetime import UTC, datetime
from decimal import Decimal
from importlib.resources import files
from io import BytesIO
from types import NoneType, UnionType
from typing import Literal, Union, get_args, get_origin, get_type_hints, is_typeddict

import fastavro
import pytest
from google.protobuf.message_factory import GetMessageClass
from hypothesis import given
from hypothesis import strategies as st

from tripcast.schemas.codecs.avro import AvroCodec
from tripcast.schemas.codecs.protobuf import ProtobufCodec
from tripcast.schemas.dead_letters import DeadLetter, Reason, RefusedError
from tripcast.schemas.outputs import Prediction, Regret
from tripcast.schemas.stops import StopEvent
from tripcast.schemas.updates import Update
from tripcast.streams.registry.formats import OUTPUT_SCHEMAS

MOMENT = datetime(2026, 3, 2, 6, 0, 0, 123000, UTC)


def record_of(name, **fields):
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def logical(name, kind="long", **others):
    return {"type": kind, "logicalType": name, **others}


AVRO = record_of(
    "a.Event",
    vin="string",
    millis=logical("timestamp-millis"),
    local=logical("local-timestamp-micros"),
    nanos=logical("timestamp-nanos"),
    lat=logical("decimal", "bytes", precision=9, scale=6),
    state={"type": "enum", "name": "State", "symbols": ["OFF", "ON"]},
    either=["null", "long", record_of("Point", x="float")],
    tags={"type": "map", "values": {"type": "array", "items": "string"}},
)
AVRO_EVENT = {
    "vin": "V1",
    "millis": MOMENT,
    "local": MOMENT.replace(tzinfo=None),
    "nanos": MOMENT,
    "lat": Decimal("57.701100"),
    "state": "ON",
    "either": {"x": 1.5},
    "tags": {"a": ["b"]},
}
PROTO = """syntax = "proto3";
import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto";
import "google/protobuf/struct.proto";
import "google/type/latlng.proto";
import "google/type/datetime.proto";
import "confluent/type/decimal.proto";
message First { First next = 1; }
message Outer {
  message Event {
    enum State { OFF = 0; ON = 1; }
    uint64 id = 1;
    google.protobuf.Timestamp at = 2;
    google.protobuf.DoubleValue speed = 3;
    google.type.LatLng place = 4;
    google.type.DateTime local = 5;
    confluent.type.Decimal price = 6;
    State state = 7;
    optional bool ignition = 8;
    oneof body { string text = 9; int32 number = 10; }
    map<int32, State> doors = 11;
    repeated google.protobuf.Timestamp stops = 12;
    google.protobuf.Struct extra = 13;
  }
}"""
# Two indexes: the file's second message, and the first inside that.
NESTED = b"\4\2\0"


def avro_bytes(schema, event):
    stream = BytesIO()
    fastavro.schemaless_writer(stream, schema, event)
    return stream.getvalue()


@pytest.fixture(scope="module")
def avro():
    event = AVRO_EVENT | {"nanos": 1_772_431_200_123_000_999}
    return AvroCodec(json.dumps(AVRO)), avro_bytes(AVRO, event)


@pytest.fixture(scope="module")
def protobuf():
    codec = ProtobufCodec(PROTO)
    local = {"year": 2026, "month": 3, "day": 2, "hours": 7, "utc_offset": {"seconds": 3600}}
    message = GetMessageClass(codec.file.message_types_by_name["Outer"].nested_types[0])(
        id=2**64 - 1,
        at=MOMENT,
        speed={"value": 0},
        place={"latitude": 57.7},
        local=local,
        price={"value": b"\xff\x38", "scale": 2},
        state="ON",
        number=0,
        doors={2: 1},
        stops=[MOMENT],
        extra={"a": [1]},
    )
    return codec, NESTED + message.SerializeToString()


def refusal(codec, payload):
    with pytest.raises(RefusedError) as refused:
        codec.decode(payload)
    return refused.value.rejection.reason


def test_avro_gives_logical_types_and_unions_as_values(avro):
    codec, payload = avro
    assert codec.decode(payload) == AVRO_EVENT


def test_avro_that_is_cut_anywhere_or_too_long_is_refused(avro):
    codec, payload = avro
    spoiled = [*(payload[:length] for length in range(len(payload))), payload + b"\0"]
    assert {refusal(codec, each) for each in spoiled} == {Reason.BAD_PAYLOAD}


def test_an_avro_union_of_references_at_the_top():
    references = [record_of("a.Point", x="int"), record_of("a.Start", at="a.Point")]
    codec = AvroCodec('["null", "a.Start"]', list(map(json.dumps, references)))
    assert codec.decode(b"\2\6") == {"at": {"x": 3}}
    assert refusal(codec, b"\0") is Reason.NOT_AN_OBJECT


@pytest.mark.parametrize(
    ("kind", "written", "expected"),
    [
        (logical("uuid", "string"), "", ""),
        (logical("timestamp-millis"), 2**63 - 1, 2**63 - 1),
        (logical("local-timestamp-micros"), -(2**63), -(2**63)),
        (logical("date", "int"), 2**31 - 1, 2**31 - 1),
        (logical("time-millis", "int"), 86_400_000, 86_400_000),
        (logical("decimal", "bytes", scale=9), b"\1", b"\1"),
        ({"type": "string"}, b"G\xf6teborg", "G\ufffdteborg"),
    ],
)
def test_an_impossible_avro_value_spoils_no_other_field(kind, written, expected):
    bare = "bytes" if type(written) is bytes else kind["type"]
    payload = avro_bytes(record_of("A", odd=bare, vin="string"), {"odd": written, "vin": "V1"})
    codec = AvroCodec(json.dumps(record_of("A", odd=kind, vin="string")))
    assert codec.decode(payload) == {"odd": expected, "vin": "V1"}


def test_an_avro_default_need_not_fit_its_type():
    def with_default(name, kind, default):
        schema = record_of(name, x=kind)
        schema["fields"][0]["default"] = default
        return json.dumps(schema)

    codec = AvroCodec(with_default("A", "B", 0), [with_default("B", "int", None)])
    assert codec.decode(b"\6") == {"x": {"x": 3}}


def test_an_impossible_protobuf_time_spoils_no_other_field(protobuf):
    codec, _ = protobuf
    event = GetMessageClass(codec.file.message_types_by_name["Outer"].nested_types[0])
    message = event(id=7, at={"seconds": 2**63 - 1}, local={"hours": 7})
    found = codec.decode(NESTED + message.SerializeToString())
    assert (found["id"], found["at"], found["local"]) == (7, None, None)


def test_endless_nesting_is_refused(protobuf):
    chain = AvroCodec(json.dumps(record_of("Link", next=["null", "Link"])))
    assert chain.decode(b"\2\0") == {"next": {"next": None}}
    assert refusal(chain, b"\2" * 60_000 + b"\0") is Reason.TOO_DEEP
    body = b""
    for _ in range(2000):
        body = b"\x0a" + bytes([len(body) & 0x7F | 0x80, len(body) >> 7]) + body
    assert refusal(protobuf[0], b"\0" + body) is Reason.BAD_PAYLOAD


@pytest.mark.parametrize(
    ("codec", "schema", "words"),
    [
        (AvroCodec, json.dumps(record_of("A", b="Unknown")), "not Avro"),
        (AvroCodec, json.dumps(record_of("A", b={"type": "array", "items": "null"})), "empty"),
        (ProtobufCodec, 'syntax = "proto3"; message A { B b = 1; }', '"B" is not defined'),
    ],
)
def test_an_unusable_schema_says_why(codec, schema, words):
    with pytest.raises(ValueError, match=words):
        codec(schema)


def test_protobuf_gives_well_known_types_as_values(protobuf):
    codec, payload = protobuf
    assert codec.decode(payload) == {
        "id": 2**64 - 1,
        "at": MOMENT,
        "speed": 0,
        "place": {"latitude": 57.7, "longitude": 0},
        "local": "2026-03-02T07:00:00+01:00",
        "price": Decimal("-2"),
        "state": "ON",
        "ignition": None,
        "text": None,
        "number": 0,
        "doors": {"2": "ON"},
        "stops": [MOMENT],
        "extra": {"a": [1]},
    }
    unset = codec.decode(NESTED)
    assert (unset["id"], unset["state"], unset["at"], unset["stops"]) == (0, "OFF", None, [])


@pytest.mark.parametrize("indexes", [b"", b"\2", b"\2\x10", b"\2\1", b"\xff" * 9])
def test_protobuf_with_no_such_message_or_cut_short_is_refused(protobuf, indexes):
    codec, payload = protobuf
    assert refusal(codec, indexes) is refusal(codec, payload[:-1]) is Reason.BAD_PAYLOAD


@given(st.integers(0, 200), st.binary(min_size=1, max_size=12))
def test_any_bytes_give_a_record_or_a_refusal(avro, protobuf, at, noise):
    for codec, payload in (avro, protobuf):
        try:
            assert type(codec.decode(payload[:at] + noise + payload[at + len(noise) :])) is dict
        except RefusedError as refused:
            assert refused.rejection.reason is Reason.BAD_PAYLOAD


def example_of(kind, *, nulls):
    """A value of every field, or with `nulls` None wherever that may stand."""
    if get_origin(kind) in (Union, UnionType):
        return (
            None
            if nulls and NoneType in get_args(kind)
            else example_of(get_args(kind)[0], nulls=nulls)
        )
    if is_typeddict(kind):
        hints = get_type_hints(kind).items()
        return {name: example_of(it, nulls=nulls) for name, it in hints if name != "carried"}
    if get_origin(kind) is list:
        return [example_of(get_args(kind)[0], nulls=nulls)]
    return (
        "å" if get_origin(kind) is Literal else {int: 2**40, float: 0.1, str: "å", bool: True}[kind]
    )


@pytest.mark.parametrize(
    ("name", "typed"),
    list(zip(OUTPUT_SCHEMAS, (Prediction, Regret, DeadLetter, Update, StopEvent), strict=True)),
)
def test_the_shipped_schemas_hold_just_the_fields_of_their_types(name, typed):
    shipped = files("tripcast.schemas")
    avro = AvroCodec((shipped / "avro" / f"{name}.avsc").read_text())
    protobuf = ProtobufCodec((shipped / "protobuf" / f"{name}.proto").read_text())
    for codec in (avro, protobuf):
        for nulls in (False, True):
            event = example_of(typed, nulls=nulls)
            found = codec.decode(codec.encode(event))
            assert not found.pop("carried", None)
            if codec is protobuf and event.get("curve", []) is None:
                event["curve"] = []
            assert repr(sorted(found.items())) == repr(sorted(event.items()))


LONGS = st.integers(-(2**63), 2**63 - 1)


@given(st.dictionaries(st.text(), st.text() | st.booleans() | LONGS | st.floats()), LONGS)
def test_our_avro_has_fastavros_bytes(carried, number):
    text = (files("tripcast.schemas") / "avro" / "trip-predictions.avsc").read_text()
    event = example_of(Prediction, nulls=False) | {"carried": carried, "source_place": number}
    event |= {"zones": [], "destinations": event["destinations"] * 70, "other_probability": 1}
    assert AvroCodec(text).encode(event) == avro_bytes(json.loads(text), event)
