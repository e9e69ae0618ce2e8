from pathlib import Path

import click
from pydantic import Field

from tripcast.cli.options import command
from tripcast.cli.terminal import notice, progress_bar
from tripcast.schemas.settings import Settings
from tripcast.streams.kafka.settings import KafkaSettings
from tripcast.trips.settings import FileSettings


class ReplaySettings(Settings):
    speed: float | None = Field(
        default=None,
        ge=0.001,
        description="Seconds of the file in each second: 3600 is an hour. Gaps of a week or more "
        "are skipped.  [default: flat out]",
    )


@command(settings=ReplaySettings, kafka=KafkaSettings, files=FileSettings)
@click.argument("file", type=click.Path(path_type=Path))
def replay(file: Path, settings: ReplaySettings, kafka: KafkaSettings, files: FileSettings) -> None:
    """Publish FILE to the input topics, in an order that makes no event late.

    FILE is a trips table, JSON Lines of events, or a GPS log. Replaying it again is harmless,
    since workers drop repeats.
    """
    from tripcast.streams.ingest.replay import replay as publish
    from tripcast.streams.kafka.topics import check_topics
    from tripcast.trips.reading import open_events

    records = open_events(file, files, notice)
    check_topics(kafka, [*kafka.input_topics, kafka.dead_letters_topic])
    published = unusable = 0
    with progress_bar("Replaying", records.total, "events") as bar:
        for stretch in publish(records, kafka, settings.speed):
            published += len(stretch)
            unusable += sum(record.rejection is not None for record in stretch)
            bar.update(len(stretch))
    label = "synthetic events" if records.synthetic else "events"
    click.echo(f"Published {published - unusable:,} {label} to {' and '.join(kafka.input_topics)}.")
    if unusable:
        click.echo(f"Sent {unusable:,} unusable lines to {kafka.dead_letters_topic}.")
