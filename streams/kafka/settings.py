"""How to reach Kafka, and which topics to use there."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ...schemas.events import Kind
from ...schemas.settings import InputSettings
from .access import RegistrySettings

_NAME = r"[a-zA-Z0-9_][a-zA-Z0-9._-]{0,199}"
KafkaName = Annotated[str, Field(pattern=f"^{_NAME}$")]
Partitioner = Literal["murmur2", "crc32", "fnv1a"]


class KafkaSettings(InputSettings, RegistrySettings):
    """One application: its connection, its id and its topics."""

    app_id: KafkaName = Field(
        default="tripcast", description="Prefix of the group, changelog and transactional ids."
    )
    starts_topic: KafkaName = Field(default="trip-starts", description="Input: trip starts.")
    ends_topic: KafkaName = Field(default="trip-ends", description="Input: trip ends.")
    positions_topic: KafkaName = Field(
        default="vehicle-positions", description="Input: GPS fixes, with --positions."
    )
    plans_topic: KafkaName = Field(
        default="vehicle-plans", description="Input: planned stops, with --plans."
    )
    predictions_topic: KafkaName = Field(
        default="trip-predictions", description="Output: predictions."
    )
    updates_topic: KafkaName = Field(
        default="trip-updates", description="Output: predictions under way, with --positions."
    )
    stops_topic: str = Field(
        default="vehicle-stops",
        pattern=rf"^({_NAME})?$",
        description="Output: arrivals and departures. Empty for none. If the predictions' topic is "
        "renamed, it is that name with -stops added.",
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
        description="How outputs are keyed, and inputs until their own keys show it: as Java, "
        "librdkafka or Sarama does by default.",
    )
    compression: Literal["lz4", "zstd", "snappy", "gzip", "none"] = Field(
        default="lz4", description="How records are compressed. Event Hubs needs gzip or none."
    )
    output_format: Literal["json", "avro", "protobuf", "json-schema"] = Field(
        default="json", description="How outputs are written. All but json need a Schema Registry."
    )

    @property
    def changelog_topic(self) -> str:
        return f"{self.app_id}-vehicles-changelog"

    @property
    def seeds_topic(self) -> str:
        """`tripcast seed` makes it, and workers do without it until then."""
        return f"{self.app_id}-seeds"

    def topic_of(self, kind: Kind) -> str:
        return (self.starts_topic, self.ends_topic, self.positions_topic, self.plans_topic)[kind]

    @property
    def input_topics(self) -> tuple[str, ...]:
        """The topics of `input_kinds`, in that order."""
        return tuple(map(self.topic_of, self.input_kinds))

    @property
    def outputs(self) -> dict[int, str]:
        """The topic of each `Output` that is in use."""
        always = self.predictions_topic, self.regret_topic, self.dead_letters_topic
        updates = "" if self.positions == "off" else self.updates_topic
        return {at: name for at, name in enumerate((*always, updates, self.stops_topic)) if name}

    @property
    def output_topics(self) -> tuple[str, ...]:
        return tuple(self.outputs.values())

    @property
    def all_topics(self) -> tuple[str, ...]:
        return *self.input_topics, *self.output_topics, self.erasures_topic, self.changelog_topic

    @model_validator(mode="before")
    @classmethod
    def _stops_go_with_predictions(cls, given: dict[str, object]) -> dict[str, object]:
        """Or else a second application would tell the first one's consumers of each stop again."""
        usual = cls.model_fields["predictions_topic"].default
        if "stops_topic" in given or given.get("predictions_topic", usual) == usual:
            return given
        return given | {"stops_topic": f"{given['predictions_topic']!s:.194}-stops"}

    @model_validator(mode="after")
    def _topics_must_differ(self) -> Self:
        if len(set(self.all_topics)) < len(self.all_topics):
            raise ValueError("two topic settings have the same name; give each topic its own")
        return self

    @model_validator(mode="after")
    def _formats_need_a_registry(self) -> Self:
        if self.output_format != "json" and not self.schema_registry_url:
            raise ValueError(f"output_format {self.output_format} needs schema_registry_url")
        return self
