"""How safely Kafka keeps each topic, and where that falls short of exactly once."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient, ConfigResource, ResourceType

from ...schemas.errors import TripcastError
from .clients import client_config, connect, reason
from .settings import KafkaSettings

# With these, one broker can be lost with no record lost and no write refused.
REPLICAS = 3
MIN_IN_SYNC = 2
DAY_MS = 24 * 3600 * 1000

# Kafka's own record of which transactions committed.
_TRANSACTIONS_TOPIC = "__transaction_state"
_TRIES = 3


@dataclass(frozen=True)
class Durability:
    """One topic. `config` is None if this user may not read the topic's settings."""

    partitions: int
    replicas: int
    config: dict[str, str] | None
    holds_state: bool = False

    @property
    def min_in_sync(self) -> int | None:
        value = self._setting("min.insync.replicas")
        return int(value) if value else None

    @property
    def is_compacted(self) -> bool:
        return self._setting("cleanup.policy") == "compact"

    @property
    def retention_ms(self) -> int | None:
        """Negative if records are kept for ever, and None if it is unknown or does not apply."""
        value = self._setting("retention.ms")
        return int(value) if value and not self.is_compacted else None

    def shortfalls(self) -> list[str]:
        """Each says what can go wrong, and how to mend it."""
        found = []
        if self.replicas < REPLICAS:
            found.append(
                f"Fewer than {REPLICAS} replicas, so losing a broker loses records or stops the "
                "workers; for production, add replicas with kafka-reassign-partitions.sh"
            )
        if self.config is None:
            found.append("Settings not checked; this user needs DescribeConfigs (docs/security.md)")
        if self.replicas > 1 and self.min_in_sync == 1:
            found.append(
                "One replica's word is enough, so a committed record can be lost; "
                f"set min.insync.replicas={MIN_IN_SYNC} with kafka-configs.sh"
            )
        if self._setting("unclean.leader.election.enable") == "true":
            found.append(
                "A replica that is behind may become leader, which loses records; "
                "set unclean.leader.election.enable=false with kafka-configs.sh"
            )
        lag_ms = self._setting("max.compaction.lag.ms")
        if self.holds_state and lag_ms and int(lag_ms) > DAY_MS:
            found.append(
                "Kafka may keep an erased vehicle's old records for over a day; if it lets you, "
                f"set max.compaction.lag.ms={DAY_MS} with kafka-configs.sh"
            )
        return found

    def _setting(self, name: str) -> str | None:
        return (self.config or {}).get(name)


def survey(kafka: KafkaSettings, names: Sequence[str]) -> dict[str, Durability]:
    """Those of the topics that exist, and Kafka's transaction log if this user may see it."""
    known = connect(kafka).topics
    names = [name for name in (*names, _TRANSACTIONS_TOPIC) if name in known]
    configs = topic_configs(kafka, names)
    if _TRANSACTIONS_TOPIC in names:
        configs.setdefault(_TRANSACTIONS_TOPIC, {})  # No documented ACL covers it.
    return {
        name: Durability(
            partitions=len(known[name].partitions),
            replicas=min(len(each.replicas) for each in known[name].partitions.values()),
            config=configs.get(name),
            holds_state=name == kafka.changelog_topic,
        )
        for name in names
    }


def warnings_for(topics: dict[str, Durability]) -> list[str]:
    """One line for each shortfall, which names the topics that have it."""
    having = defaultdict(list)
    for name, topic in topics.items():
        for shortfall in topic.shortfalls():
            having[shortfall].append(name)
    return [f"{shortfall}. Topics: {', '.join(names)}" for shortfall, names in having.items()]


def topic_configs(kafka: KafkaSettings, names: Sequence[str]) -> dict[str, dict[str, str]]:
    """The settings of each of the topics whose settings this user may read."""
    for _ in range(_TRIES - 1):
        # The question goes to one broker, which may be silent or not yet know a new topic.
        with suppress(KafkaException):
            return _ask_for_configs(kafka, names)
    try:
        return _ask_for_configs(kafka, names)
    except KafkaException as error:
        raise TripcastError(f"cannot read the topics' settings: {reason(error)}") from None


def _ask_for_configs(kafka: KafkaSettings, names: Sequence[str]) -> dict[str, dict[str, str]]:
    admin = AdminClient(client_config(kafka))
    resources = [ConfigResource(ResourceType.TOPIC, name) for name in names]
    answers = admin.describe_configs(resources, request_timeout=kafka.connect_timeout_s)
    configs = {}
    for resource, answer in answers.items():
        try:
            configs[resource.name] = {key: entry.value for key, entry in answer.result().items()}
        except KafkaException as error:
            if error.args[0].code() != KafkaError.TOPIC_AUTHORIZATION_FAILED:
                raise
    return configs
