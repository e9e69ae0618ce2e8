"""What tripcast asks of a Schema Registry. Every call may block. Needs the `registry` extra."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.error import SchemaRegistryError

from ...schemas.codecs.avro import AvroCodec
from ...schemas.codecs.framing import Codec, schema_id_for
from ...schemas.codecs.json import JsonCodec
from ...schemas.codecs.protobuf import ProtobufCodec
from ...schemas.dead_letters import Reason, RefusedError
from ...schemas.errors import TripcastError, UnusableInputError
from ...schemas.settings import EventSettings
from ..kafka.settings import KafkaSettings
from ..kafka.tokens import token_source
from .errors import RegistryUnavailableError
from .registering import id_to_write_with, shipped_schema, with_newer_fields

# Parsed schemas to keep. Past it all are dropped, and those still in use are fetched again.
MAX_CACHED_SCHEMAS = 1000

_TIMEOUT_S = 5
# The registry's own codes for a subject, a version and a schema that it does not have.
_NOT_FOUND = {40401, 40402, 40403}
_NOT_ALLOWED = {401, 403}
# How registries say that they cannot give a schema in the format that was asked for.
_NO_SUCH_FORMAT = {400, 422, 500}
_UNUSED_ID = 2**31 - 1


class Registry:
    """Raises `RegistryUnavailableError` whenever the answer might be another on a later try."""

    def __init__(self, kafka: KafkaSettings, events: EventSettings) -> None:
        self._url = kafka.schema_registry_url
        self._json = JsonCodec(events)
        # By topic and the id as it is written, since an id is unique only within one of the
        # registry's contexts. Other threads may read it.
        self.codecs: dict[tuple[str | None, bytes], Codec] = {}
        try:
            self._client = SchemaRegistryClient(_client_config(kafka))
        except (OSError, ValueError) as error:
            raise UnusableInputError(
                f"cannot set up the Schema Registry's client: {error}; check that the "
                "schema_registry_* files are PEM and belong together"
            ) from None

    def codec(self, schema_id: bytes, topic: str | None) -> Codec:
        """Raises `RefusedError` if the registry has no such schema, or it cannot be used.

        Given the record's topic, the registry looks in whichever context has that topic's subject.
        With none, the record is taken for one of our outputs.
        """
        if codec := self.codecs.get((topic, schema_id)):
            return codec
        key = int.from_bytes(schema_id) if schema_id[0] == 0 else uuid.UUID(bytes=schema_id[1:])
        subject = topic and _subject_of(topic)
        with self._asking():
            try:
                codec = self._load(key, subject)
                if topic is None and isinstance(codec, ProtobufCodec):
                    codec = with_newer_fields(codec)
            except SchemaRegistryError as error:
                if not self._means_not_found(key, error):
                    raise
                self._check_right_to_read(subject)
                raise RefusedError(
                    Reason.UNKNOWN_SCHEMA,
                    f"the Schema Registry has no schema {key}, or lacks one that it refers to; "
                    "check that the producer uses this registry",
                ) from None
        if len(self.codecs) >= MAX_CACHED_SCHEMAS:
            self.codecs.clear()
        self.codecs[topic, schema_id] = codec
        return codec

    def register(self, topic: str, name: str, output_format: str) -> tuple[bytes, Codec]:
        """The id and the codec of our schema `name`, under the topic's usual subject."""
        schema, codec = shipped_schema(name, output_format, self._json)
        with self._asking():
            schema_id = schema_id_for(id_to_write_with(self._client, _subject_of(topic), schema))
        self.codecs[None, schema_id] = codec  # So that reading our own outputs needs no registry.
        return schema_id, codec

    def _load(self, key: int | uuid.UUID, subject: str | None) -> Codec:
        """Asks for the schema as it is stored, the one form that every registry gives rightly.

        A registry takes some Protobuf text that protoc does not. Only then is it asked to compile.
        """
        schema, imports = self._fetch(key, subject, None)
        try:
            return self._parse(key, schema, imports)
        except RefusedError as as_text:
            if schema.schema_type != "PROTOBUF":
                raise
            try:
                return self._parse(key, *self._fetch(key, subject, "serialized"))
            except RefusedError:
                raise as_text from None
            except SchemaRegistryError as error:
                raise (as_text if error.http_status_code in _NO_SUCH_FORMAT else error) from None

    def _fetch(
        self, key: int | uuid.UUID, subject: str | None, form: str | None
    ) -> tuple[Schema, dict[str, str]]:
        """A schema, and the text of all that it refers to, each after its own references."""
        # The client's cache would give one form for another, and has no bound.
        self._client.clear_caches()  # type: ignore[no-untyped-call]
        if isinstance(key, int):
            schema = self._client.get_schema(key, subject, form)
        else:
            schema = self._client.get_schema_by_guid(str(key), form)
        imports: dict[str, str] = {}
        seen: set[str] = set()

        def add_imports(of: Schema) -> None:
            for reference in of.references or ():
                if (name := reference.name or "") not in seen:
                    seen.add(name)
                    where = reference.subject or "", reference.version or 0
                    found = self._client.get_version(*where, deleted=True, fmt=form).schema
                    add_imports(found)
                    imports[name] = found.schema_str or ""

        if schema.schema_type != "JSON":  # JSON can be read with no schema at all.
            add_imports(schema)
        return schema, imports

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

    def _check_right_to_read(self, subject: str | None) -> None:
        """Karapace denies having a schema that this user may not read. Of a subject it is frank."""
        try:
            if subject:
                self._client.get_versions(subject)
        except SchemaRegistryError as error:
            if error.http_status_code in _NOT_ALLOWED or error.http_status_code >= 500:
                raise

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
                403: "; grant the rights in docs/your-topics.md",
                404: "; check the path in schema_registry_url, which for Apicurio ends in "
                "/apis/ccompat/v7",
            }
            raise RegistryUnavailableError(
                f"the Schema Registry at {self._url} answers HTTP {status}{advice.get(status, '')}"
            ) from None
        except Exception as error:  # The client lets out whatever its HTTP library raises.
            raise RegistryUnavailableError(
                f"cannot reach the Schema Registry at {self._url}: {error!s:.200}"
            ) from None


def _subject_of(topic: str) -> str:
    return f"{topic}-value"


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
