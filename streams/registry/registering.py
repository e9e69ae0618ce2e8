"""Find or register the schemas that our outputs are written with. Every call may block."""

import json
import logging
import random
import time
from contextlib import suppress
from importlib.resources import files

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.error import SchemaRegistryError

from ...schemas.codecs.avro import AvroCodec
from ...schemas.codecs.framing import Codec
from ...schemas.codecs.protobuf import ProtobufCodec
from ...schemas.codecs.protobuf_files import as_base64
from ...schemas.errors import TripcastError

log = logging.getLogger(__name__)

_FORBIDDEN = 403
_INCOMPATIBLE = {409, 422}
# The slower of two processes that register one schema at once may get any of these.
_LOST_A_RACE = {*_INCOMPATIBLE, 500}
# The longest pause before each further try.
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
    pauses_s = list(_PAUSES_S)
    while True:
        try:
            return _find_or_register(client, subject, schema)
        except SchemaRegistryError as error:
            status = error.http_status_code
            if status in (_FORBIDDEN, *_INCOMPATIBLE) and (
                earlier := _earlier_version(client, subject, schema)
            ):
                return earlier
            if status in _LOST_A_RACE and pauses_s:
                time.sleep(pauses_s.pop(0) * random.uniform(0.5, 1))
            elif status in _INCOMPATIBLE:
                raise TripcastError(
                    f"the Schema Registry refuses our schema for {subject}: {error.error_message}; "
                    "use a new topic, or set the subject's compatibility to NONE"
                ) from None
            else:
                raise


def _find_or_register(client: SchemaRegistryClient, subject: str, schema: Schema) -> int:
    try:
        # Where CI has registered it, the right to read is enough.
        return client.lookup_schema(subject, schema).schema_id or 0
    except SchemaRegistryError as error:
        if error.http_status_code not in (404, *_INCOMPATIBLE):
            raise
    return client.register_schema(subject, schema)


def _earlier_version(client: SchemaRegistryClient, subject: str, schema: Schema) -> int | None:
    """The id of the subject's latest JSON Schema, if that is another release's of the same event.

    By default a registry refuses a new property in an open object, since old records might have
    used its name. But being open, the schema that it holds admits our new records too.
    """
    if schema.schema_type != "JSON":
        return None
    ours = json.loads(schema.schema_str or "")
    with suppress(SchemaRegistryError, ValueError):
        latest = client.get_version(subject)
        theirs = json.loads(latest.schema.schema_str or "")
        if isinstance(theirs, dict) and theirs.get("$id") == ours["$id"] and _is_open(theirs):
            if theirs != ours:
                log.warning(
                    "%s keeps its version %s, which admits our newer fields but does not list "
                    "them; to list them, set its compatibility to FORWARD and let us write it",
                    subject,
                    latest.version,
                )
            return latest.schema_id
    return None


def _is_open(part: object) -> bool:
    if isinstance(part, dict):
        limits = part.get("additionalProperties", True), part.get("unevaluatedProperties", True)
        return limits == (True, True) and all(map(_is_open, part.values()))
    return not isinstance(part, list) or all(map(_is_open, part))
