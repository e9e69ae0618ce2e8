"""`tripcast replay`: publish a file to the input topics."""

import signal
from pathlib import Path

import click
from pydantic import Field

from ..model.settings import ModelSettings
from ..schemas.errors import TripcastError
from ..schemas.settings import Settings
from ..schemas.times import DAY_US
from ..streams.kafka.settings import KafkaSettings
from ..trips.settings import FileSettings
from .options import command
from .plans_option import plans_file_option
from .terminal import notice, progress_bar

_FIRST_NOTICE_S, _NOTICE_EVERY_S = 5, 30
_TOO_OLD = (
    "Warning: some of these events are over {days:g} days older than their vehicle's live ones. "
    "Workers will refuse them as too_old, unless they have learned them before. To teach a running "
    "application its past, use `tripcast seed {file}`."
)


class ReplaySettings(Settings):
    """How fast a file is published."""

    speed: float | None = Field(
        default=None,
        ge=0.001,
        description="Seconds of the file in each second: 3600 is an hour. Gaps of a week or more "
        "are skipped.  [default: flat out]",
    )
    max_age_days: float = Field(
        default=ModelSettings.model_fields["max_age_days"].default,
        gt=0,
        le=100_000,
        description="The workers' setting, by which this warns of events that are too old.",
    )


@command(settings=ReplaySettings, kafka=KafkaSettings, files=FileSettings)
@click.argument("file", type=click.Path(path_type=Path))
@plans_file_option
def replay(
    file: Path,
    plans_file: Path | None,
    settings: ReplaySettings,
    kafka: KafkaSettings,
    files: FileSettings,
) -> None:
    """Publish FILE to the input topics, in an order that makes no event late.

    FILE is a trips table, JSON Lines of events, or a GPS log. With --positions, a log's fixes are
    published. While Kafka is away it waits. Replaying it again is harmless, since workers drop
    repeats. For trips that are older than the live ones, use `tripcast seed`.
    """
    from ..streams.ingest.ages import AgeCheck
    from ..streams.ingest.replay import replay as publish
    from ..streams.kafka.topics import check_topics
    from ..streams.routing import keyed_like_inputs
    from ..trips.inputs import open_inputs, with_plans

    records, _ = open_inputs(file, files, kafka.positions, notice)
    records = with_plans(records, plans_file, files, notice) if plans_file else records
    kafka = kafka.model_copy(update={"plans": plans_file is not None})
    check_topics(kafka, [*kafka.input_topics, kafka.dead_letters_topic])
    kafka = keyed_like_inputs(kafka, notice)
    ages = AgeCheck(kafka, round(settings.max_age_days * DAY_US))
    published = unusable = too_old = 0
    notice_at_s: float = _FIRST_NOTICE_S

    def how_far() -> str:
        total = f" of {records.total:,}" if records.total else ""
        return f"{published:,}{total} events are published, and replaying the file again is safe"

    def waiting(waited_s: float, cause: TripcastError) -> None:
        nonlocal notice_at_s
        if waited_s >= notice_at_s:
            notice_at_s = waited_s + _NOTICE_EVERY_S
            notice(f"Waiting for Kafka, for {waited_s:.0f} s now; {how_far()}. {cause}")

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with progress_bar("Replaying", records.total, "events") as bar:
            for stretch in publish(records, kafka, settings.speed, waiting):
                published += len(stretch)
                unusable += sum(record.rejection is not None for record in stretch)
                if (old := sum(map(ages.is_too_old, stretch))) and not too_old:
                    notice(_TOO_OLD.format(days=settings.max_age_days, file=file))
                too_old += old
                bar.update(len(stretch))
                if notice_at_s > _FIRST_NOTICE_S:
                    notice("Kafka is back.")
                    notice_at_s = _FIRST_NOTICE_S
    # confluent-kafka turns an interrupt that lands in its logging into a SystemError.
    except (KeyboardInterrupt, SystemError):
        raise TripcastError(f"stopped early; {how_far()}") from None
    except TripcastError:
        if published:
            notice(f"Stopped early; {how_far()}.")
        raise
    label = "synthetic events" if records.synthetic else "events"
    click.echo(f"Published {published - unusable:,} {label} to {' and '.join(kafka.input_topics)}.")
    if unusable:
        click.echo(f"Sent {unusable:,} unusable lines to {kafka.dead_letters_topic}.")
    if too_old:
        notice(f"Warning: about {too_old:,} events were too old; use `tripcast seed` for them.")
