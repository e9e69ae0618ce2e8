"""Find or register the schemas that our outputs are written with. Every call may block."""

import json
import logging
import random
import time
from contextlib import suppress
from importlib.resources import files

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.error import SchemaRegistryError
from google.protobuf.descriptor import FileDescriptor

from ...schemas.codecs.avro import AvroCodec
from ...schemas.codecs.framing import Codec
from ...schemas.codecs.protobuf import ProtobufCodec
from ...schemas.codecs.protobuf_files import as_base64, load_file
from ...schemas.errors import TripcastError

log = logging.getLogger(__name__)

_FORBIDDEN = 403
_INCOMPATIBLE = {409, 422}
_FAILED = 500
# The slower of two processes that register one schema at once may be told that it is
# incompatible, or has failed. These are the longest pauses before each further try.
_PAUSES_S = 0.1, 0.3, 0.6, 1.2


def shipped_schema(name: str, output_format: str, json_codec: Codec) -> tuple[Schema, Codec]:
    """Our schema of that file name in that format, and the codec that writes it."""
    shipped = files("tripcast.schemas")
    if output_format == "avro":
        text = (shipped / "avro" / f"{name}.avsc").read_text("utf-8")
        return Schema(text, "AVRO"), AvroCodec(text)
    if output_format == "protobuf":
        codec = ProtobufCodec((shipped / "protobuf" / f"{name}.proto").read_text("utf-8"))
        return Schema(as_base64(codec.file), "PROTOBUF"), codec
    return Schema((shipped / f"{name}.schema.json").read_text("utf-8"), "JSON"), json_codec


def id_to_write_with(client: SchemaRegistryClient, subject: str, schema: Schema) -> int:
    """Raises `TripcastError` if the subject holds another's schema, or `SchemaRegistryError`."""
    for pause_s in (*_PAUSES_S, 0):
        try:
            return _find_or_register(client, subject, schema)
        except SchemaRegistryError as error:
            refusal, status = error, error.http_status_code
        if status not in (_FORBIDDEN, *_INCOMPATIBLE, _FAILED):
            break
        # A failure may pass, but some registries fail whenever they compare two versions.
        is_settled = status != _FAILED or not pause_s
        if is_settled and (earlier := _earlier_release(client, subject, schema)):
            return earlier
        if status == _FORBIDDEN:
            break
        time.sleep(pause_s * random.uniform(0.5, 1))
    if status not in _INCOMPATIBLE:
        raise refusal
    raise TripcastError(
        f"the Schema Registry refuses our schema for {subject}: {refusal.error_message}; "
        "use a new topic, or set the subject's compatibility to NONE"
    )


def with_newer_fields(codec: ProtobufCodec) -> ProtobufCodec:
    """The shipped schema's codec, if `codec` is an earlier release's. Otherwise `codec`."""
    for path in (files("tripcast.schemas") / "protobuf").iterdir():
        text = path.read_text("utf-8")
        if f"package {codec.file.package};" in text:
            ours = ProtobufCodec(text)
            return ours if _fields_of(codec.file) <= _fields_of(ours.file) else codec
    return codec


def _find_or_register(client: SchemaRegistryClient, subject: str, schema: Schema) -> int:
    try:
        # Where CI has registered it, the right to read is enough.
        return client.lookup_schema(subject, schema).schema_id or 0
    except SchemaRegistryError as error:
        if error.http_status_code not in (404, *_INCOMPATIBLE):
            raise
    return client.register_schema(subject, schema)


def _earlier_release(client: SchemaRegistryClient, subject: str, schema: Schema) -> int | None:
    """The id of the subject's latest schema, if that is ours and admits our newer fields."""
    with suppress(SchemaRegistryError, ValueError):
        latest = client.get_version(subject)
        ours, theirs = schema.schema_str or "", latest.schema.schema_str or ""
        if ours == theirs:  # Another process was quicker.
            return latest.schema_id
        if _admits(theirs, ours, schema.schema_type):
            log.warning(
                "The Schema Registry takes no new version of %s, so our newer fields are written "
                "under its version %s, which does not list them; see docs/your-topics.md",
                subject,
                latest.version,
            )
            return latest.schema_id
    return None


def _admits(earlier: str, ours: str, schema_type: str | None) -> bool:
    """An open JSON object may have more properties, and a Protobuf message more fields."""
    if schema_type == "JSON":
        held = json.loads(earlier)
        return type(held) is dict and held.get("$id") == json.loads(ours)["$id"] and _is_open(held)
    if schema_type == "PROTOBUF":
        return set() < _fields_of(load_file(earlier, {})) <= _fields_of(load_file(ours, {}))
    return False


def _fields_of(file: FileDescriptor) -> set[tuple[str, int, int]]:
    messages = file.message_types_by_name.values()
    return {(it.full_name, it.number, it.type) for message in messages for it in message.fields}


def _is_open(part: object) -> bool:
    if isinstance(part, dict):
        limits = part.get("additionalProperties", True), part.get("unevaluatedProperties", True)
        return limits == (True, True) and all(map(_is_open, part.values()))
    return not isinstance(part, list) or all(map(_is_open, part))
