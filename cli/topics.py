"""`tripcast topics`"""

import click

from tripcast.cli.options import command
from tripcast.streams.kafka.settings import KafkaSettings
from tripcast.streams.kafka.topics import TopicSettings, check_topics, ensure_topics


@command(topic=TopicSettings, kafka=KafkaSettings)
def topics(topic: TopicSettings, kafka: KafkaSettings) -> None:
    """Create the Kafka topics that are missing, and check them all.

    It never alters or deletes a topic, so it is safe to run at every deployment.
    """
    created = ensure_topics(kafka, topic)
    width = max(map(len, kafka.all_topics))
    for name, count in check_topics(kafka, kafka.all_topics).items():
        state = "created" if name in created else "exists"
        click.echo(f"{name:<{width}}  {state:<7}  {count} partition{'s' * (count > 1)}")
