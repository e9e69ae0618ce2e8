"""An invented platform's trip events, written by Confluent's own serializers. Free of pytest."""

import json
from collections.abc import Callable
from datetime import UTC, datetime
from functools import cache
from typing import Any

import orjson
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONDeserializer, JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufDeserializer, ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf.message_factory import GetMessageClass

from tripcast.schemas.codecs.protobuf_files import load_file

FORMATS = "avro", "protobuf", "json-schema"
# How tripcast reads all three.
FIELDS = (
    *("vehicle_id=vin", "trip_id=journey", "time=recorded_at", "utc_offset_s=offset_min:min"),
    *("lat=position.latitude_e7:e7", "lon=position.longitude_e7:e7"),
)
FIELD_FLAGS = [part for text in FIELDS for part in ("--field", text)]

_AVRO_POINT = {
    "type": "record",
    "name": "acme.Point",
    "fields": [{"name": "latitude_e7", "type": "int"}, {"name": "longitude_e7", "type": "int"}],
}
_AVRO_EVENT = {
    "type": "record",
    "name": "acme.TripEvent",
    "fields": [
        {"name": "vin", "type": "string"},
        {"name": "journey", "type": ["null", "string"]},
        {"name": "recorded_at", "type": {"type": "long", "logicalType": "timestamp-micros"}},
        {"name": "offset_min", "type": "int"},
        {"name": "position", "type": ["null", "acme.Point"]},
        {"name": "tenant", "type": "string"},
    ],
}
_PROTO_POINT = """syntax = "proto3"; package acme;
message Point { sint32 latitude_e7 = 1; sint32 longitude_e7 = 2; }"""
_PROTO_EVENT = """syntax = "proto3"; package acme;
import "acme/point.proto";
import "google/protobuf/timestamp.proto";
message Unrelated { bool flag = 1; }
message TripEvent {
  string vin = 1;
  optional string journey = 2;
  google.protobuf.Timestamp recorded_at = 3;
  sint32 offset_min = 4;
  Point position = 5;
  string tenant = 6;
}"""
_JSON_EVENT = {
    "$schema": "http://json-schema.org/draft-07/schema#",
    "title": "TripEvent",
    "type": "object",
    "required": ["vin", "recorded_at"],
}


def their_event(ours: bytes) -> dict[str, Any]:
    event = orjson.loads(ours)
    time = datetime.fromisoformat(event["time"])
    offset = time.utcoffset()
    degrees = {"latitude_e7": event["lat"], "longitude_e7": event["lon"]}
    return {
        "vin": event["vehicle_id"],
        "journey": event.get("trip_id"),
        "recorded_at": time.astimezone(UTC),
        "offset_min": round(offset.total_seconds() / 60) if offset else 0,
        "position": {name: round(each * 1e7) for name, each in degrees.items()},
        "tenant": f"tenant of {event['vehicle_id']}",
    }


def serializer(name: str, url: str, topic: str) -> Callable[[bytes], bytes]:
    """Takes one of our own events. `name` is one of `FORMATS`, or `json` for plain JSON."""
    client = SchemaRegistryClient({"url": url})
    context = SerializationContext(topic, MessageField.VALUE)
    write: Any
    if name == "avro":
        client.register_schema("acme.Point", Schema(json.dumps(_AVRO_POINT), "AVRO"))
        references = [SchemaReference("acme.Point", "acme.Point", 1)]
        write = AvroSerializer(client, Schema(json.dumps(_AVRO_EVENT), "AVRO", references))
        return lambda ours: write(their_event(ours), context)
    if name == "protobuf":
        write = ProtobufSerializer(_trip_event_class(), client)
        return lambda ours: write(_trip_event_class()(**their_event(ours)), context)

    def as_json(ours: bytes) -> bytes:
        return orjson.dumps(their_event(ours), option=orjson.OPT_UTC_Z)

    if name == "json":
        return as_json
    write = JSONSerializer(json.dumps(_JSON_EVENT), client)
    return lambda ours: write(orjson.loads(as_json(ours)), context)


def deserializer(name: str, url: str, topic: str, proto_text: str) -> Callable[[bytes], Any]:
    """Gives a dict, or for Protobuf a message of the first type in `proto_text`."""
    client = SchemaRegistryClient({"url": url})
    read: Any
    if name == "protobuf":
        first = next(iter(load_file(proto_text, {}).message_types_by_name.values()))
        read = ProtobufDeserializer(GetMessageClass(first), schema_registry_client=client)
    else:
        read = AvroDeserializer(client) if name == "avro" else JSONDeserializer(None, None, client)
    return lambda value: read(value, SerializationContext(topic, MessageField.VALUE))


@cache
def _trip_event_class() -> Any:
    file = load_file(_PROTO_EVENT, {"acme/point.proto": _PROTO_POINT})
    return GetMessageClass(file.message_types_by_name["TripEvent"])
