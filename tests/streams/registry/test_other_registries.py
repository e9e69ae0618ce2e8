"""What Confluent's registry, Karapace and Apicurio 3 do otherwise than the one that tests run."""

import base64
import json
import time
from pathlib import Path

import jsonschema
import orjson
import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from tests.support.commands import wait_until
from tests.support.mock_registry import mock_registry
from tests.support.outcomes import direct_outcome
from tests.support.records import HOME, start, tracked_commute
from tripcast.schemas.codecs.protobuf_files import as_base64, load_file
from tripcast.schemas.dead_letters import Reason, RefusedError
from tripcast.schemas.errors import TripcastError
from tripcast.schemas.events import Kind
from tripcast.schemas.settings import EventSettings
from tripcast.streams.engine.inbox import Lane
from tripcast.streams.engine.reading import RecordReader
from tripcast.streams.kafka.settings import KafkaSettings
from tripcast.streams.registry import registering
from tripcast.streams.registry.errors import RegistryUnavailableError
from tripcast.streams.registry.formats import Formats

# The schemas of release 0.1.0, less their descriptions.
RELEASED = Path(__file__).with_name("released")
PROTO = 'syntax = "proto3"; message Fix { optional bool on = 1; map<string, int32> io = 2; }'
PROTO_FIX = b"\0\x08\0\x12\5\x0a\1a\x10\7"


@pytest.fixture
def registry():
    with mock_registry() as registry:
        yield registry


def formats_of(registry, output_format="json"):
    settings = {"output_format": output_format, "positions": "follow"}
    return Formats(KafkaSettings(schema_registry_url=registry.url, **settings))


def read(formats, value, topic="fixes"):
    return formats.read(formats.decoder(value, topic=topic), value)


def avro(name, **fields):
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return json.dumps({"type": "record", "name": name, "fields": listed})


def test_no_format_is_asked_for_of_avro_its_references_or_json_schema(registry):
    registry.add("point", avro("Point", x="int"))
    point = {"name": "Point", "subject": "point", "version": 1}
    in_avro = registry.add("fixes-value", avro("Fix", at="Point"), references=[point])
    in_json = registry.add("fixes-value", "{}", "JSON")
    formats = formats_of(registry)
    assert read(formats, in_avro + b"\6") == {"at": {"x": 3}}
    assert read(formats, in_json + b'{"x": 3}') == {"x": 3}


def karapaces_descriptor():
    file = FileDescriptorProto(syntax="proto3")
    fields = file.message_type.add(name="Fix").field
    fields.add(name="on", number=1, type="TYPE_BOOL", label="LABEL_OPTIONAL", proto3_optional=True)
    fields.add(name="io", number=2, type_name="map<string, int32>", label="LABEL_OPTIONAL")
    return base64.b64encode(file.SerializeToString()).decode()


@pytest.mark.parametrize("serialized", [karapaces_descriptor(), "\n\x12raw bytes from Apicurio"])
def test_protobuf_is_read_from_its_text_where_the_serialized_form_is_broken(registry, serialized):
    schema_id = registry.add("fixes-value", PROTO, "PROTOBUF")
    registry.serialized[1] = serialized
    assert read(formats_of(registry), schema_id + PROTO_FIX) == {"on": False, "io": {"a": 7}}


def test_protobuf_as_java_spells_it(registry):
    text = """syntax = "proto3"; package acme;
    import "confluent/type/variant.proto";
    import "confluent/types/decimal.proto";
    message Fix {
      optional bool on = 1;
      repeated .acme.Fix.IoEntry io = 2;
      .confluent.type.Variant extra = 3;
      .confluent.type.Decimal price = 4;
      message IoEntry {
        option map_entry = true;

        string key = 1;
        int32 value = 2;
      }
    }"""
    found = read(formats_of(registry), registry.add("fixes-value", text, "PROTOBUF") + PROTO_FIX)
    assert found == {"on": False, "io": {"a": 7}, "extra": None, "price": None}


def test_the_registry_compiles_text_that_protoc_refuses_if_it_can(registry):
    text = PROTO.replace("on = 1", "on = 1 [(acme.undeclared) = 1]")
    value = registry.add("fixes-value", text, "PROTOBUF") + PROTO_FIX
    with pytest.raises(RefusedError, match="undeclared") as refused:
        read(formats_of(registry), value)
    assert refused.value.rejection.reason is Reason.BAD_SCHEMA
    registry.serialized[1] = as_base64(load_file(PROTO, {}))
    assert read(formats_of(registry), value) == {"on": False, "io": {"a": 7}}


def test_one_id_names_each_topics_own_schema_in_its_own_context(registry):
    ids = {
        registry.add("orders-value", avro("Order", items="int")),
        registry.add(":.east:starts-value", avro("Start", lat="int")),
        registry.add(":.west:ends-value", avro("End", lon="int")),
    }
    [value], formats = [each + b"\2" for each in ids], formats_of(registry)
    assert read(formats, value, "starts") == {"lat": 1}
    assert formats.decoder_at_hand(value, "ends") is None
    assert read(formats, value, "ends") == {"lon": 1}
    assert formats.read(formats.decoder_at_hand(value, "starts"), value) == {"lat": 1}


def test_a_worker_asks_by_the_topic_that_it_reads(registry):
    registry.add("orders-value", avro("Order", items="int"))
    schema = avro("Start", vehicle_id="string", time="string")
    value = registry.add(":.east:trip-starts-value", schema) + b"\6car\x282026-03-02T07:00:00Z"
    reader, lane = RecordReader(EventSettings(), formats_of(registry)), Lane(Kind.START, 0)
    lane.append(b"car", value, time.time_ns() // 1000)
    [(event, _)] = wait_until(lambda: reader.take_events(lane), "the schema")
    assert event.vehicle_id == "car"


def test_a_missing_right_is_waited_out_and_a_missing_schema_is_not(registry):
    value = registry.add("fixes-value", avro("Fix", x="int")) + b"\2"
    formats, registry.unreadable = formats_of(registry), {"fixes-value"}
    with pytest.raises(RegistryUnavailableError, match="HTTP 403; grant the rights"):
        read(formats, value)
    registry.unreadable = set()
    assert read(formats, value) == {"x": 1}
    with pytest.raises(RefusedError, match="has no schema 9"):
        read(formats, b"\0\0\0\0\x09\2")


def test_the_address_of_an_older_apicurio_is_corrected(registry):
    registry.url += "/apis/ccompat/v6"
    with pytest.raises(RegistryUnavailableError, match="/apis/ccompat/v7"):
        read(formats_of(registry), bytes(6))


@pytest.mark.parametrize("status", [409, 422, 500])
def test_the_loser_of_a_race_to_register_takes_the_winners_id(registry, status):
    registry.races = [status]
    formats_of(registry, "avro").encoder("trip-regret")
    assert (registry.races, len(registry.versions["trip-regret-value"])) == ([], 1)


@pytest.fixture(scope="module")
def outputs():
    records = [*tracked_commute("car", range(3), with_trips=True), start("car", "x", None, HOME)]
    outcome = direct_outcome(records, positions="follow")
    return {
        "trip-predictions": outcome.predictions["car"],
        "trip-regret": outcome.regret["car"],
        "trip-updates": outcome.updates["car"][-20:],
        "trip-dead-letters": outcome.dead_letters,
    }


@pytest.mark.parametrize("is_read_only", [False, True])
def test_newer_fields_are_written_under_the_released_json_schemas(
    registry, outputs, is_read_only, caplog
):
    registry.is_read_only = is_read_only
    formats = formats_of(registry, "json-schema")
    for topic, events in outputs.items():
        released = (RELEASED / f"{topic}.schema.json").read_text()
        registry.add(f"{topic}-value", released, "JSON")
        assert events
        for event in events:
            value = formats.encoder(topic)(event)
            held = registry.versions[f"{topic}-value"][-1]
            assert (int.from_bytes(value[:5]), orjson.loads(value[5:])) == (held["id"], event)
        validator = jsonschema.Draft202012Validator(json.loads(released))
        assert [error.message for each in events for error in validator.iter_errors(each)] == []
    assert len(registry.versions["trip-regret-value"]) == 1
    assert "no new version of trip-regret-value" in caplog.text


def test_newer_protobuf_fields_are_written_and_read_under_the_released_schema(registry, outputs):
    registry.add("trip-regret-value", (RELEASED / "trip-regret.proto").read_text(), "PROTOBUF")
    registry.is_read_only, event = True, outputs["trip-regret"][-1] | {"replaces": ["an id"]}
    value = formats_of(registry, "protobuf").encoder("trip-regret")(event)
    assert orjson.loads(formats_of(registry).output_as_json(value)) == event
    assert read(formats_of(registry), value, "trip-regret")["trip_id"] == event["trip_id"]


@pytest.mark.parametrize("change", [{"$id": "urn:acme:orders"}, {"additionalProperties": False}])
def test_nothing_is_written_under_a_json_schema_that_would_not_admit_it(
    registry, change, monkeypatch
):
    monkeypatch.setattr(registering, "_PAUSES_S", [0])
    released = json.loads((RELEASED / "trip-regret.schema.json").read_text())
    registry.add("trip-regret-value", json.dumps(released | change), "JSON")
    with pytest.raises(TripcastError, match="refuses our schema for trip-regret-value"):
        formats_of(registry, "json-schema").encoder("trip-regret")
