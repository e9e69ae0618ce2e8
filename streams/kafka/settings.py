"""How to reach Kafka, and which topics to use there."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, FilePath, SecretStr, model_validator

from tripcast.schemas.events import Kind
from tripcast.schemas.settings import InputSettings

KafkaName = Annotated[str, Field(pattern=r"^[a-zA-Z0-9_][a-zA-Z0-9._-]{0,199}$")]
Partitioner = Literal["murmur2", "crc32", "fnv1a"]


class KafkaSettings(InputSettings):
    broker: str = Field(
        default="127.0.0.1:9092", min_length=1, description="Bootstrap servers, as host:port,..."
    )
    app_id: KafkaName = Field(
        default="tripcast", description="Prefix of the group, changelog and transactional ids."
    )
    starts_topic: KafkaName = Field(default="trip-starts", description="Input: trip starts.")
    ends_topic: KafkaName = Field(default="trip-ends", description="Input: trip ends.")
    positions_topic: KafkaName = Field(
        default="vehicle-positions", description="Input: GPS fixes, with --positions."
    )
    predictions_topic: KafkaName = Field(
        default="trip-predictions", description="Output: predictions."
    )
    updates_topic: KafkaName = Field(
        default="trip-updates", description="Output: predictions under way, with --positions."
    )
    regret_topic: KafkaName = Field(default="trip-regret", description="Output: regret.")
    dead_letters_topic: KafkaName = Field(
        default="trip-dead-letters", description="Output: refused inputs."
    )
    erasures_topic: KafkaName = Field(
        default="trip-erasures", description="Compacted list of forgotten vehicles."
    )
    partitioner: Partitioner = Field(
        default="murmur2",
        description="How the inputs are keyed: as Java, librdkafka or Sarama does by default.",
    )
    compression: Literal["lz4", "zstd", "snappy", "gzip", "none"] = Field(
        default="lz4", description="How records are compressed. Event Hubs needs gzip or none."
    )
    connect_timeout_s: float = Field(
        default=10, gt=0, le=600, description="How long to wait for the broker at start-up."
    )
    security_protocol: Literal["plaintext", "ssl", "sasl_plaintext", "sasl_ssl"] = Field(
        default="plaintext", description="How every client connects."
    )
    ssl_ca_file: FilePath | None = Field(
        default=None, description="PEM certificates to trust, in place of the system's."
    )
    ssl_cert_file: FilePath | None = Field(default=None, description="Client certificate (PEM).")
    ssl_key_file: FilePath | None = Field(default=None, description="Client private key (PEM).")
    ssl_key_password: SecretStr | None = Field(default=None, description="Password of that key.")
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] | None = Field(
        default=None, description="How to log in."
    )
    sasl_username: str | None = Field(default=None, description="SASL user.")
    sasl_password: SecretStr | None = Field(
        default=None, description="SASL password. Prefer the variable to the flag."
    )

    @property
    def changelog_topic(self) -> str:
        return f"{self.app_id}-vehicles-changelog"

    def topic_of(self, kind: Kind) -> str:
        return (self.starts_topic, self.ends_topic, self.positions_topic)[kind]

    @property
    def input_topics(self) -> tuple[str, ...]:
        """The topics of `input_kinds`, in that order."""
        return tuple(map(self.topic_of, self.input_kinds))

    @property
    def output_topics(self) -> tuple[str, ...]:
        """Indexed by `Output`."""
        always = self.predictions_topic, self.regret_topic, self.dead_letters_topic
        return always if self.positions == "off" else (*always, self.updates_topic)

    @property
    def all_topics(self) -> tuple[str, ...]:
        return *self.input_topics, *self.output_topics, self.erasures_topic, self.changelog_topic

    @property
    def uses_tls(self) -> bool:
        return self.security_protocol.endswith("ssl")

    @property
    def uses_sasl(self) -> bool:
        return self.security_protocol.startswith("sasl")

    @model_validator(mode="after")
    def _topics_must_differ(self) -> Self:
        if len(set(self.all_topics)) < len(self.all_topics):
            raise ValueError("two topic settings have the same name; give each topic its own")
        return self

    @model_validator(mode="after")
    def _security_must_be_whole(self) -> Self:
        """A security setting that would be ignored is an error, never a fall to plain text."""
        tls: list[Path | SecretStr | None] = [self.ssl_ca_file, self.ssl_cert_file]
        tls += [self.ssl_key_file, self.ssl_key_password]
        sasl = [self.sasl_mechanism, self.sasl_username, self.sasl_password]
        if any(tls) and not self.uses_tls:
            raise ValueError("ssl_* settings need security_protocol ssl or sasl_ssl")
        if any(sasl) and not self.uses_sasl:
            raise ValueError("sasl_* settings need security_protocol sasl_ssl or sasl_plaintext")
        if self.uses_sasl and not all(sasl):
            raise ValueError("SASL needs sasl_mechanism, sasl_username and sasl_password")
        if bool(self.ssl_cert_file) != bool(self.ssl_key_file):
            raise ValueError("ssl_cert_file and ssl_key_file go together")
        return self
