"""`tripcast topics`"""

import click

from ..streams.kafka.durability import DAY_MS, Durability, survey, warnings_for
from ..streams.kafka.settings import KafkaSettings
from ..streams.kafka.topics import TopicSettings, ensure_topics
from .options import command
from .terminal import notice


@command(topic=TopicSettings, kafka=KafkaSettings)
def topics(topic: TopicSettings, kafka: KafkaSettings) -> None:
    """Create the Kafka topics that are missing, and check them all.

    It prints each topic's replicas, in-sync minimum and retention, and warns of those that can
    lose a committed record. It never alters or deletes a topic, so it is safe to run at every
    deployment.
    """
    created = ensure_topics(kafka, topic)
    found = survey(kafka, kafka.all_topics)
    width = max(map(len, kafka.all_topics))
    for name in kafka.all_topics:
        state = "created" if name in created else "exists"
        click.echo(f"{name:<{width}}  {state:<7}  {_describe(found[name])}")
    for warning in warnings_for(found):
        notice(f"Warning: {warning}")
    otherwise = [
        name
        for name in kafka.all_topics
        if found[name].retention_ms not in (None, topic.retention_ms)
    ]
    if topic.retention_ms and otherwise:
        notice(
            "Warning: --retention-days applies only to new topics; "
            f"set retention.ms={topic.retention_ms} with kafka-configs.sh. "
            f"Topics: {', '.join(otherwise)}"
        )


def _describe(topic: Durability) -> str:
    facts = [_count(topic.partitions, "partition"), _count(topic.replicas, "replica")]
    if topic.min_in_sync:
        facts.append(f"at least {topic.min_in_sync} in sync")
    if topic.is_compacted:
        facts.append("compacted")
    elif (kept_ms := topic.retention_ms) is not None:
        facts.append("kept for ever" if kept_ms < 0 else f"kept {_count(kept_ms / DAY_MS, 'day')}")
    return "  ".join(facts)


def _count(number: float, noun: str) -> str:
    return f"{number:g} {noun}{'s' * (number != 1)}"
