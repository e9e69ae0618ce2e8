"""Reads and writes plain JSON, or through a registry Avro, Protobuf and JSON Schema."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ...schemas.codecs.framing import Codec, schema_id_of
from ...schemas.codecs.json import JsonCodec
from ...schemas.dead_letters import Origin, Reason, RefusedError, Rejection
from ...schemas.errors import TripcastError
from ...schemas.events import Kind
from ...schemas.settings import EventSettings
from ..kafka.settings import KafkaSettings
from .errors import NotYetError
from .lookups import Lookups

if TYPE_CHECKING:
    from .client import Registry

Encoder = Callable[[Any], bytes]

# Our schemas' file names, indexed by `Output`.
OUTPUT_SCHEMAS = (
    "trip-predictions",
    "trip-regret",
    "trip-dead-letters",
    "trip-updates",
    "vehicle-stops",
)
JSON_ENCODERS: tuple[Encoder, ...] = (JsonCodec.encode,) * len(OUTPUT_SCHEMAS)
# A registry's replica may hear of a new schema later than we see its first record.
_REPLICA_LAG_S = 3
# Null in Avro and Protobuf, where JSON leaves them out.
_LEFT_OUT_OF_JSON = "carried", *Origin.__annotations__


@dataclass(frozen=True)
class _Unreadable:
    """Stands in for the codec of a schema that is unknown or unusable."""

    rejection: Rejection

    def decode(self, payload: bytes) -> dict[str, Any]:
        raise RefusedError(self.rejection.reason, self.rejection.message)


Decoder = Codec | _Unreadable


class Formats:
    """Reads and writes JSON, Avro, Protobuf and JSON Schema.

    With no `schema_registry_url`, all is plain JSON and nothing ever waits.

    `decoder`, `encoder` and `output_as_json` may block, and raise `RegistryUnavailableError`.
    The other methods never do.
    """

    def __init__(self, kafka: KafkaSettings, events: EventSettings | None = None) -> None:
        self._kafka = kafka
        self._events = events or EventSettings(max_event_bytes=256 * 1024)
        self._json = JsonCodec(self._events)
        self._registry = _connect(kafka, self._events) if kafka.schema_registry_url else None
        self._lookups = Lookups()
        self._registered: dict[str, Encoder] = {}
        self._encoders: Future[tuple[Encoder, ...]] | None = None

    @property
    def has_registry(self) -> bool:
        return self._registry is not None

    @property
    def waited_s(self) -> float:
        """For how long something has been waiting for the registry."""
        return self._lookups.waited_s

    def topic_of(self, kind: Kind) -> str:
        return self._kafka.topic_of(kind)

    def decoder_at_hand(self, value: bytes | None, topic: str | None = None) -> Decoder | None:
        """None if the registry must be asked."""
        if self._registry and (schema_id := schema_id_of(value)):
            return self._registry.codecs.get((topic, schema_id))
        return self._json

    def decoder(
        self, value: bytes | None, written_s: float = 0, topic: str | None = None
    ) -> Decoder:
        """`written_s` is the record's timestamp. Raises `NotYetError` only if that is recent.

        `topic` is needed for any record but our own outputs, since one id can name two schemas.
        """
        if not (self._registry and (schema_id := schema_id_of(value))):
            return self._json
        try:
            return self._registry.codec(schema_id, topic)
        except RefusedError as refused:
            is_unknown = refused.rejection.reason is Reason.UNKNOWN_SCHEMA
            if is_unknown and time.time() < written_s + _REPLICA_LAG_S:
                raise NotYetError from None
            return _Unreadable(refused.rejection)

    def ask_for_decoder(
        self, value: bytes | None, written_s: float, topic: str | None = None
    ) -> Future[Decoder]:
        written_s = min(written_s, time.time())
        return self._lookups.ask(lambda: self.decoder(value, written_s, topic))

    def read(
        self, decoder: Decoder, value: bytes | None, limits: JsonCodec | None = None
    ) -> dict[str, Any]:
        """A record's value as named fields. Raises `RefusedError`.

        `limits` is a codec whose limits hold in place of the usual ones.
        """
        value = (limits or self._json).check_size(value)
        if self._registry:
            if value[0] == 0 and not schema_id_of(value):
                raise RefusedError(Reason.BAD_PAYLOAD, "the value is cut short in its schema id")
            value = value[len(schema_id_of(value)) :]
        if isinstance(decoder, JsonCodec):
            return (limits or decoder).decode_exactly(value)
        return decoder.decode(value)

    def encoder(self, topic: str) -> Encoder:
        """For one of the output topics. Its schema is registered the first time."""
        kafka = self._kafka
        if kafka.output_format == "json" or not self._registry:
            return JsonCodec.encode
        if topic not in self._registered:
            (name,) = (OUTPUT_SCHEMAS[at] for at, each in kafka.outputs.items() if each == topic)
            schema_id, codec = self._registry.register(topic, name, kafka.output_format)
            self._registered[topic] = lambda event: schema_id + codec.encode(event)
        return self._registered[topic]

    def encoders_at_hand(self) -> tuple[Encoder, ...] | None:
        """Indexed by `Output`. None until the schemas are registered, which this sets going."""
        if self._kafka.output_format == "json":
            return JSON_ENCODERS
        if self._encoders is None:
            self._encoders = self._lookups.ask(self._all_encoders)
        return self._encoders.result() if self._encoders.done() else None

    def _all_encoders(self) -> tuple[Encoder, ...]:
        topics = self._kafka.outputs
        return tuple(
            self.encoder(topics[at]) if at in topics else unused
            for at, unused in enumerate(JSON_ENCODERS)
        )

    def output_as_json(self, value: bytes | None) -> bytes | None:
        """One of our outputs as `json` would have written it. What cannot be read is left as is."""
        if not (value and (schema_id := schema_id_of(value))):
            return value
        decoder = self.decoder(value)
        if isinstance(decoder, JsonCodec):
            return value[len(schema_id) :] if self._registry else value
        try:
            event = self.read(decoder, value)
        except RefusedError:
            return value
        for name in _LEFT_OUT_OF_JSON:
            if event.get(name) in (None, {}):
                event.pop(name, None)
        if event.get("curve") == []:  # Protobuf has no null list.
            event["curve"] = None
        for path, carried in event.get("carried", {}).items():
            if isinstance(carried, dict):  # Protobuf's `CarriedValue`.
                event["carried"][path] = next(it for it in carried.values() if it is not None)
        return JsonCodec.encode(event)


def _connect(kafka: KafkaSettings, events: EventSettings) -> "Registry":
    try:
        from .client import Registry
    except ImportError as error:
        raise TripcastError(
            f"schema_registry_url needs {error.name or 'more libraries'}; install tripcast with "
            "its extra: pip install 'tripcast[registry]'"
        ) from None
    return Registry(kafka, events)
