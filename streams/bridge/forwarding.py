"""What a bridge writes for each record that it reads."""

import re
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any, cast

from confluent_kafka import Message

from ...schemas.codecs.framing import schema_id_of
from ...schemas.dead_letters import QUOTED_BYTES, Origin, RefusedError, Rejection, dead_letter
from ..engine.batch import TAKEN
from ..ingest.publisher import Outgoing
from ..kafka.headers import TRACE_HEADER, value_and_trace
from ..kafka.settings import KafkaSettings
from ..registry.formats import Decoder, Formats
from .translating import InputRecord, Translator

# For a record that is too broken to be read.
_PRIVATE_MARK = re.compile(rb'"private"\s*:(?!\s*(false|null))')


class Forwarder:
    """`theirs` reads the platform's records, and `ours` writes dead letters."""

    def __init__(
        self, translator: Translator, kafka: KafkaSettings, theirs: Formats, ours: Formats
    ) -> None:
        self._translator, self._kafka, self._theirs, self._ours = translator, kafka, theirs, ours

    def forward(self, batch: list[Message]) -> tuple[list[Outgoing], Counter[str]]:
        """Raises `RegistryUnavailableError` or `NotYetError` if it should be called again."""
        tally: Counter[str] = Counter()
        decoders: dict[bytes, Decoder] = {}
        outgoing = [each for message in batch for each in self._for(message, decoders, tally)]
        return outgoing, tally

    def _for(
        self, message: Message, decoders: dict[bytes, Decoder], tally: Counter[str]
    ) -> Iterator[Outgoing]:
        value, trace = value_and_trace(message.value(), cast(Any, message.headers() or ()))
        headers: Any = {TRACE_HEADER: trace} if trace else None
        records, rejection = self._translate(message, value, decoders)
        if rejection:
            origin: Origin = {
                "topic": message.topic() or "",
                "partition": message.partition() or 0,
                "offset": message.offset() or 0,
            }
            topic = self._kafka.dead_letters_topic
            letter = dead_letter(rejection, message.key(), value, origin)
            # A refused record may not tell its trip. Its offset still leads to it.
            if self._translator.has_private_trips or _PRIVATE_MARK.search(value or b""):
                letter["value"], letter["value_encoding"] = None, "utf-8"
                letter["message"] += " (not quoted, as it may be of a private trip)"
            tally["dead letters"] += 1
            key = (message.key() or b"")[:QUOTED_BYTES]
            yield Outgoing(topic, key, self._ours.encoder(topic)(letter), headers)
        tally["passed over"] += not (records or rejection)
        for kind, key, written in records:
            tally[TAKEN[kind]] += 1
            yield Outgoing(self._kafka.topic_of(kind), key, written, headers)

    def _translate(
        self, message: Message, value: bytes | None, decoders: dict[bytes, Decoder]
    ) -> tuple[list[InputRecord], Rejection | None]:
        schema_id, written_ms, now_s = schema_id_of(value), message.timestamp()[1], time.time()
        if schema_id not in decoders:
            # A timestamp far ahead must not make an unknown schema wait until then.
            written_s = written_ms / 1000 if written_ms / 1000 < now_s + 1 else 0
            decoders[schema_id] = self._theirs.decoder(value, written_s, message.topic())
        try:
            record = self._theirs.read(decoders[schema_id], value)
        except RefusedError as refused:
            return [], refused.rejection
        self._translator.field_map.add_envelope(record, message.key(), written_ms * 1000)
        return self._translator.translate_items(record, round(now_s * 1e6))
