"""What tripcast asks of a Schema Registry. Every call may block. Needs the `registry` extra."""

import logging
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from typing import Any

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.error import SchemaRegistryError

from ...schemas.codecs.avro import AvroCodec
from ...schemas.codecs.framing import Codec, schema_id_for
from ...schemas.codecs.json import JsonCodec
from ...schemas.codecs.protobuf import ProtobufCodec
from ...schemas.codecs.protobuf_files import as_base64
from ...schemas.dead_letters import Reason, RefusedError
from ...schemas.errors import TripcastError, UnusableInputError
from ...schemas.settings import EventSettings
from ..kafka.settings import KafkaSettings
from ..kafka.tokens import token_source
from .errors import RegistryUnavailableError

# Parsed schemas to keep. Past it all are dropped, and those still in use are fetched again.
MAX_CACHED_SCHEMAS = 1000

_TIMEOUT_S = 5
# The registry's own codes for a subject, a version and a schema that it does not have.
_NOT_FOUND = {40401, 40402, 40403}
_REFUSED_SCHEMA = {409, 422}
_UNUSED_ID = 2**31 - 1

# It logs each request at the level of our own news.
logging.getLogger("httpx2").setLevel(logging.WARNING)


class Registry:
    """Raises `RegistryUnavailableError` whenever the answer might be another on a later try."""

    def __init__(self, kafka: KafkaSettings, events: EventSettings) -> None:
        self._url = kafka.schema_registry_url
        self._json = JsonCodec(events)
        # By the id as it is written. Other threads may read it.
        self.codecs: dict[bytes, Codec] = {}
        try:
            self._client = SchemaRegistryClient(_client_config(kafka))
        except (OSError, ValueError) as error:
            raise UnusableInputError(
                f"cannot set up the Schema Registry's client: {error}; check that the "
                "schema_registry_* files are PEM and belong together"
            ) from None

    def codec(self, schema_id: bytes) -> Codec:
        """Raises `RefusedError` if the registry has no such schema, or it cannot be used."""
        if codec := self.codecs.get(schema_id):
            return codec
        key = int.from_bytes(schema_id) if schema_id[0] == 0 else uuid.UUID(bytes=schema_id[1:])
        with self._asking():
            try:
                schema, imports = self._fetch(key)
            except SchemaRegistryError as error:
                if not self._means_not_found(key, error):
                    raise
                raise RefusedError(
                    Reason.UNKNOWN_SCHEMA,
                    f"the Schema Registry has no schema {key}, or lacks one that it refers to; "
                    "check that the producer uses this registry",
                ) from None
            codec = self._parse(key, schema, imports)
        if len(self.codecs) >= MAX_CACHED_SCHEMAS:
            self.codecs.clear()
            self._client.clear_caches()  # type: ignore[no-untyped-call]
        self.codecs[schema_id] = codec
        return codec

    def register(self, topic: str, name: str, output_format: str) -> tuple[bytes, Codec]:
        """The id and the codec of our schema `name`, under the topic's usual subject."""
        schema, codec = self._our_schema(name, output_format)
        subject = f"{topic}-value"
        with self._asking():
            try:
                # Where CI has registered it, the right to read is enough.
                number = self._client.lookup_schema(subject, schema).schema_id
            except SchemaRegistryError as error:
                if error.http_status_code not in (404, *_REFUSED_SCHEMA):
                    raise
                number = self._add(subject, schema)
        schema_id = schema_id_for(number or 0)
        self.codecs[schema_id] = codec  # So that reading our own outputs needs no registry.
        return schema_id, codec

    def _add(self, subject: str, schema: Schema) -> int:
        try:
            return self._client.register_schema(subject, schema)
        except SchemaRegistryError as error:
            if error.http_status_code not in _REFUSED_SCHEMA:
                raise
            raise TripcastError(
                f"the Schema Registry refuses our schema for {subject}: {error.error_message}; "
                "use a new topic, or set the subject's compatibility to NONE"
            ) from None

    def _our_schema(self, name: str, output_format: str) -> tuple[Schema, Codec]:
        shipped = files("tripcast.schemas")
        if output_format == "avro":
            text = (shipped / "avro" / f"{name}.avsc").read_text("utf-8")
            return Schema(text, "AVRO"), AvroCodec(text)
        if output_format == "protobuf":
            codec = ProtobufCodec((shipped / "protobuf" / f"{name}.proto").read_text("utf-8"))
            return Schema(as_base64(codec.file), "PROTOBUF"), codec
        return Schema((shipped / f"{name}.schema.json").read_text("utf-8"), "JSON"), self._json

    def _fetch(self, key: int | uuid.UUID) -> tuple[Schema, dict[str, str]]:
        if isinstance(key, int):
            schema = self._client.get_schema(key, fmt="serialized")
        else:
            schema = self._client.get_schema_by_guid(str(key), fmt="serialized")
        imports: dict[str, str] = {}
        if schema.schema_type != "JSON":  # JSON can be read with no schema at all.
            self._add_imports(schema, imports, set())
        return schema, imports

    def _add_imports(self, schema: Schema, imports: dict[str, str], seen: set[str]) -> None:
        for reference in schema.references or ():
            if (name := reference.name or "") not in seen:
                seen.add(name)
                found = self._client.get_version(
                    reference.subject or "", reference.version or 0, True, "serialized"
                ).schema
                self._add_imports(found, imports, seen)
                imports[name] = found.schema_str or ""

    def _parse(self, key: object, schema: Schema, imports: dict[str, str]) -> Codec:
        if schema.schema_str is None:
            raise RegistryUnavailableError(f"{self._url} answers, but not as a Schema Registry")
        try:
            if schema.schema_type == "JSON":
                return self._json
            if schema.schema_type == "PROTOBUF":
                return ProtobufCodec(schema.schema_str, imports)
            return AvroCodec(schema.schema_str, list(imports.values()))
        except ValueError as error:
            message = f"the schema {key} cannot be used: {str(error)[:300]}"
            raise RefusedError(Reason.BAD_SCHEMA, message) from None

    def _means_not_found(self, key: int | uuid.UUID, error: SchemaRegistryError) -> bool:
        """A bare 404 may come from a proxy or a wrong URL, and so says nothing of the schema.

        It is also how a registry meets a GUID, if it has none, or a number out of its range. It
        is believed for those, once the registry has shown itself.
        """
        if error.http_status_code == 404 and (isinstance(key, uuid.UUID) or key > _UNUSED_ID):
            try:
                self._client.get_schema(_UNUSED_ID)
            except SchemaRegistryError as second:
                error = second
        return error.error_code in _NOT_FOUND

    @contextmanager
    def _asking(self) -> Iterator[None]:
        try:
            yield
        except (TripcastError, RefusedError):
            raise
        except SchemaRegistryError as error:
            status = error.http_status_code
            advice = {
                401: "; check schema_registry_username and schema_registry_password",
                403: "; grant the rights in docs/schema-registry.md",
                404: "; check the path in schema_registry_url",
            }
            raise RegistryUnavailableError(
                f"the Schema Registry at {self._url} answers HTTP {status}{advice.get(status, '')}"
            ) from None
        except Exception as error:  # The client lets out whatever its HTTP library raises.
            raise RegistryUnavailableError(
                f"cannot reach the Schema Registry at {self._url}: {error!s:.200}"
            ) from None


def _client_config(kafka: KafkaSettings) -> dict[str, Any]:
    password, key_password = kafka.schema_registry_password, kafka.schema_registry_key_password
    given = {
        "basic.auth.user.info": password
        and f"{kafka.schema_registry_username}:{password.get_secret_value()}",
        "ssl.ca.location": kafka.schema_registry_ca_file,
        "ssl.certificate.location": kafka.schema_registry_cert_file,
        "ssl.key.location": kafka.schema_registry_key_file,
    }
    config: dict[str, Any] = {name: str(value) for name, value in given.items() if value}
    if kafka.schema_registry_cert_file:
        # An empty password, unlike None, keeps OpenSSL from prompting on the terminal.
        config["ssl.key.password"] = key_password.get_secret_value() if key_password else ""
    if kafka.schema_registry_oauth:
        config |= _bearer_config(kafka)
    return config | {"url": kafka.schema_registry_url, "timeout": _TIMEOUT_S, "max.retries": 0}


def _bearer_config(kafka: KafkaSettings) -> dict[str, Any]:
    tokens = token_source(kafka)
    fixed = {"bearer.auth.logical.cluster": kafka.schema_registry_cluster}
    if pool := tokens.extensions().get("identityPoolId"):
        fixed["bearer.auth.identity.pool.id"] = pool

    def fields(_: object) -> dict[str, str]:
        try:
            return fixed | {"bearer.auth.token": tokens.current().value}
        except TripcastError as error:
            raise RegistryUnavailableError(str(error)) from None

    return {
        "bearer.auth.credentials.source": "CUSTOM",
        "bearer.auth.custom.provider.function": fields,
        "bearer.auth.custom.provider.config": {},
    }
