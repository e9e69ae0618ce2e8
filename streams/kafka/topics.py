"""Create the topics that are missing, and check that those which exist can be relied on."""

import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations, pairwise

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AdminClient, ClusterMetadata, TopicDescription
from confluent_kafka.cimpl import NewTopic
from pydantic import Field, field_validator

from ...schemas.errors import TripcastError
from ...schemas.settings import Settings
from .clients import client_config, connect, reason
from .durability import DAY_MS, MIN_IN_SYNC, REPLICAS, topic_configs
from .settings import KafkaSettings
from .transactions import explain

DEFAULT_PARTITIONS = 8

_COMPACTED = {
    "cleanup.policy": "compact",
    # Kafka never compacts the open segment. These close it, which keeps recovery short and
    # removes a forgotten vehicle's old records from a quiet topic too.
    "segment.bytes": str(128 * 2**20),
    "max.compaction.lag.ms": str(DAY_MS),
}
_TRANSIENT = {"cleanup.policy": "delete", "retention.ms": str(DAY_MS), "segment.ms": str(DAY_MS)}
# A managed Kafka may keep any of these to itself. The least needed come first.
_OPTIONAL = (
    *("segment.bytes", "unclean.leader.election.enable", "segment.ms"),
    *("max.compaction.lag.ms", "min.insync.replicas"),
)
_SETTING_REFUSED = {
    KafkaError.INVALID_CONFIG,
    KafkaError.INVALID_REQUEST,
    KafkaError.POLICY_VIOLATION,
}


class TopicSettings(Settings):
    """How new topics are made. Those that exist are never changed."""

    partitions: int | None = Field(
        default=None,
        ge=1,
        le=10_000,
        description="Partitions of each new topic, which is the most workers that can share the "
        f"load.  [default: as the existing inputs, or {DEFAULT_PARTITIONS}]",
    )
    replication: int | None = Field(
        default=None,
        ge=1,
        le=100,
        description="Copies of each new topic.  [default: 3, or every broker if there are fewer]",
    )
    retention_days: float | None = Field(
        default=None,
        le=36_500,
        description="How long new input and output topics keep a record; -1 is for ever.  "
        "[default: the broker's]",
    )

    @field_validator("retention_days")
    @classmethod
    def _must_keep_something(cls, days: float | None) -> float | None:
        if days is not None and days != -1 and days < 0.01:
            raise ValueError("give at least 0.01, or -1 to keep records for ever")
        return days

    @property
    def retention_ms(self) -> int | None:
        return None if self.retention_days is None else max(-1, round(self.retention_days * DAY_MS))


def ensure_topics(kafka: KafkaSettings, topics: TopicSettings) -> list[str]:
    """Create what is missing, check everything, and return the names of the new topics."""
    cluster = connect(kafka)
    existing = _partition_counts(cluster, kafka.all_topics)
    partitions = _partitions_for_new_topics(kafka, topics, existing)
    missing = [name for name in kafka.all_topics if name not in existing]
    if is_embedded(cluster):
        _touch(kafka, missing)
        check_topics(kafka, kafka.all_topics)
        return missing
    compacted = (kafka.changelog_topic, kafka.erasures_topic)
    retained = {"retention.ms": str(topics.retention_ms)} if topics.retention_ms else {}
    if wanted := {name: _COMPACTED if name in compacted else retained for name in missing}:
        _create(kafka, wanted, partitions, topics.replication)
    check_topics(kafka, kafka.all_topics)
    return missing


def ensure_compacted_topic(kafka: KafkaSettings, name: str) -> None:
    """Create a compacted topic of one partition, unless it exists."""
    if name not in connect(kafka).topics:
        _create(kafka, {name: _COMPACTED}, 1, None)


def ensure_transient_topic(kafka: KafkaSettings, name: str, partitions: int) -> None:
    """Create a topic that keeps its records for about a day, unless it exists."""
    if name not in connect(kafka).topics:
        _create(kafka, {name: _TRANSIENT}, partitions, None)


def topic_identities(kafka: KafkaSettings, names: Iterable[str]) -> dict[str, str]:
    """A unique id for each of these topics that exists. A recreated topic gets a new one."""
    cluster = connect(kafka)
    if not (present := [name for name in names if name in cluster.topics]):
        return {}
    admin = AdminClient(client_config(kafka))
    asked = admin.describe_topics(TopicCollection(present), request_timeout=kafka.connect_timeout_s)
    try:
        return {name: topic_identity(cluster.cluster_id, asked[name].result()) for name in present}
    except KafkaException as error:
        raise explain(error, f"describing {', '.join(present)}") from None


def topic_identity(cluster_id: str | None, topic: TopicDescription) -> str:
    """Brokers before Kafka 2.8 give all topics one id, so the cluster's is part of it."""
    return f"{cluster_id}/{topic.topic_id}"


def check_topics(kafka: KafkaSettings, names: Sequence[str]) -> dict[str, int]:
    """The partition count of each of `names`, once they are known to be fit for use.

    All must exist. The inputs and the changelog, where named, must have the same count, and the
    changelog, and the erasures with it, must be compact-only. Nothing is created.
    """
    cluster = connect(kafka)
    counts = _partition_counts(cluster, names)
    if missing := [name for name in names if name not in counts]:
        raise _absence(kafka, missing)
    _check_co_partitioned(kafka, counts)
    if kafka.changelog_topic in counts and not is_embedded(cluster):
        _check_compact_only(kafka, kafka.changelog_topic)
        if kafka.erasures_topic in counts:
            _check_compact_only(kafka, kafka.erasures_topic)
    return counts


def is_embedded(cluster: ClusterMetadata) -> bool:
    """librdkafka's own broker leaves CreateTopics and DescribeConfigs unanswered."""
    return (cluster.cluster_id or "").startswith("mockCluster")


def _partition_counts(cluster: ClusterMetadata, names: Iterable[str]) -> dict[str, int]:
    return {name: len(cluster.topics[name].partitions) for name in names if name in cluster.topics}


def _partitions_for_new_topics(
    kafka: KafkaSettings, topics: TopicSettings, existing: dict[str, int]
) -> int:
    _check_co_partitioned(kafka, existing)
    for name in (*kafka.input_topics, kafka.changelog_topic):
        if name in existing:
            if topics.partitions not in (None, existing[name]):
                raise TripcastError(
                    f"{name} already has {existing[name]} partitions, and another count would part "
                    "vehicles from their state; leave --partitions out, or use new input topics "
                    "and a new --app-id"
                )
            return existing[name]
    return topics.partitions or DEFAULT_PARTITIONS


def _check_co_partitioned(kafka: KafkaSettings, counts: dict[str, int]) -> None:
    inputs = {name: counts[name] for name in kafka.input_topics if name in counts}
    for (one, count), (other, others) in pairwise(inputs.items()):
        if count != others:
            raise TripcastError(
                f"{one} has {count} partitions and {other} has {others}, so a vehicle's events "
                "would not meet; recreate one with the other's count"
            )
    stored = counts.get(kafka.changelog_topic)
    for name, count in inputs.items():
        if stored not in (None, count):
            raise TripcastError(
                f"{name} has {count} partitions but {kafka.changelog_topic} has {stored}, so "
                "vehicles would not find their state; use inputs with the changelog's count, or "
                "see 'More partitions' in docs/backup.md"
            )


def _check_compact_only(kafka: KafkaSettings, name: str) -> None:
    if not (config := topic_configs(kafka, [name]).get(name)):
        raise TripcastError(
            f"cannot read the settings of {name}; "
            "this user needs DescribeConfigs on it (see docs/security.md)"
        )
    if (policy := config["cleanup.policy"]) != "compact":
        raise TripcastError(
            f"{name} has cleanup.policy={policy}, so retention would delete records that are still "
            f"needed; run: kafka-configs.sh --bootstrap-server {kafka.broker} --alter "
            f"--topic {name} --add-config cleanup.policy=compact"
        )


def _absence(kafka: KafkaSettings, missing: list[str]) -> TripcastError:
    # A listing hides the topics that a user may not see. Asking by name tells the two apart.
    admin = AdminClient(client_config(kafka))
    try:
        error = admin.list_topics(missing[0], kafka.connect_timeout_s).topics[missing[0]].error
    except KafkaException:
        error = None
    if error and error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
        return TripcastError(
            f"this user may not see the topic {missing[0]}; grant the ACLs in docs/security.md"
        )
    ours = missing[0] in kafka.all_topics
    fix = "run `tripcast topics` with the same settings" if ours else "check its name"
    return TripcastError(f"Kafka at {kafka.broker} has no topic {', '.join(missing)}; {fix}")


def _create(
    kafka: KafkaSettings, configs: dict[str, dict[str, str]], partitions: int, replicas: int | None
) -> None:
    # Clients are not told of a broker that is down, but Kafka can place a replica on it. So the
    # full number is asked for first, however few brokers are in sight.
    for count in [replicas] if replicas else range(REPLICAS, 0, -1):
        refusals = _ask_to_create(kafka, configs, partitions, count)
        if all(each.code() != KafkaError.INVALID_REPLICATION_FACTOR for each in refusals.values()):
            break
    for name, refusal in refusals.items():
        message = f"cannot create the topic {name}: {reason(refusal)}"
        if refusal.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            message += "; grant the ACLs in docs/security.md"
        if refusal.code() == KafkaError.INVALID_REPLICATION_FACTOR:
            message += "; lower --replication"
        raise TripcastError(message)
    _await_leaders(kafka, list(configs))


def _ask_to_create(
    kafka: KafkaSettings, configs: dict[str, dict[str, str]], partitions: int, replicas: int
) -> dict[str, KafkaError]:
    safety = {
        "min.insync.replicas": str(min(MIN_IN_SYNC, replicas)),
        "unclean.leader.election.enable": "false",
    }
    admin = AdminClient(client_config(kafka))

    def create(name: str, config: dict[str, str]) -> KafkaError | None:
        topic = NewTopic(name, partitions, replicas, config=config)
        try:
            admin.create_topics([topic], request_timeout=25)[name].result()
        except KafkaException as error:
            refusal: KafkaError = error.args[0]
            # If another process was quicker, its topic is checked like any other.
            return None if refusal.code() == KafkaError.TOPIC_ALREADY_EXISTS else refusal
        return None

    def create_with_most(name: str) -> KafkaError | None:
        """No two services word a refusal alike, so what they take is found by trying."""
        for config in _with_ever_fewer_options(configs[name] | safety):
            refusal = create(name, config)
            if not refusal or refusal.code() not in _SETTING_REFUSED:
                break
        return refusal

    with ThreadPoolExecutor(len(configs)) as pool:
        outcomes = zip(configs, pool.map(create_with_most, configs), strict=True)
        return {name: refusal for name, refusal in outcomes if refusal}


def _with_ever_fewer_options(config: dict[str, str]) -> Iterator[dict[str, str]]:
    optional = [key for key in _OPTIONAL if key in config]
    for count in range(len(optional) + 1):
        for left_out in combinations(optional, count):
            yield {key: value for key, value in config.items() if key not in left_out}


def _touch(kafka: KafkaSettings, names: list[str]) -> None:
    admin = AdminClient(client_config(kafka) | {"allow.auto.create.topics": True})
    for name in names:
        admin.list_topics(name, kafka.connect_timeout_s)


def _await_leaders(kafka: KafkaSettings, names: list[str]) -> None:
    """The controller answers before the brokers have heard of a new topic."""
    deadline = time.monotonic() + kafka.connect_timeout_s
    while time.monotonic() < deadline:
        known = connect(kafka).topics
        if all(
            name in known and all(each.leader >= 0 for each in known[name].partitions.values())
            for name in names
        ):
            return
        time.sleep(0.05)
