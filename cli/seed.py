"""`tripcast seed`"""

import signal
from collections import Counter
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import click
from pydantic import Field

from ..model.settings import ModelSettings
from ..schemas.errors import TripcastError, UnusableInputError
from ..schemas.settings import Settings
from ..streams.kafka.settings import KafkaSettings
from ..trips.settings import FileSettings
from .options import command
from .terminal import notice, progress_bar

if TYPE_CHECKING:
    from ..streams.seeding.history import FileHistory


class SeedSettings(Settings):
    """The settings of `tripcast seed`."""

    seed_timeout_s: float = Field(
        default=120, gt=0, description="Give up once no worker has taken a seed for this long."
    )


@command(settings=SeedSettings, kafka=KafkaSettings, files=FileSettings, model=ModelSettings)
@click.argument("file", type=click.Path(path_type=Path))
def seed(
    file: Path,
    settings: SeedSettings,
    kafka: KafkaSettings,
    files: FileSettings,
    model: ModelSettings,
) -> None:
    """Teach the running workers the older trips in FILE, behind their live ones.

    FILE is a trips table, JSON Lines of events, or a GPS log. Each vehicle ends up as if those
    trips had come first, and nothing is published for them. When this returns, later events see
    that history. Seeding again changes nothing.
    """
    from ..streams.routing import keyed_like_inputs
    from ..streams.seeding.history import FileHistory
    from ..streams.seeding.sending import SeedJob
    from ..streams.state.store import StoreError
    from ..trips.inputs import open_inputs

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that it tidies up.
    # Workers that follow trips can use a log's routes too.
    records, positions = open_inputs(
        file, files, "off" if kafka.positions == "off" else None, notice
    )
    job = SeedJob(kafka)
    with (
        TemporaryDirectory(prefix="tripcast-") as scratch,
        closing(FileHistory(model, files, positions, Path(scratch, "history"))) as history,
    ):
        history.rules.for_whole_input().warm_up(notice, records.total)
        try:
            with progress_bar("Reading", records.total, "events") as bar:
                history.read(records, bar.update)
            for reason, count in history.refused.most_common():
                notice(f"Left out {count:,} as {reason}; {history.first_refusals[reason]}")
            if not history.trips:
                raise UnusableInputError(f"{file} holds no trip that can be learned")
            partitioner = keyed_like_inputs(kafka, notice, history.vehicle_ids()).partitioner
            with progress_bar("Seeding", history.vehicles, "vehicles") as bar:
                tally = job.run(history.pasts(), partitioner, settings.seed_timeout_s, bar.update)
        except StoreError as error:
            raise TripcastError(f"{error}; set TMPDIR to a disk with more room") from None
    _report(history, tally, "synthetic trips" if records.synthetic else "trips")


def _report(history: "FileHistory", tally: Counter[str], noun: str) -> None:
    from ..streams.seeding.sending import VERDICTS
    from ..streams.state.seeds import MAX_SEED_TRIPS

    click.echo(
        f"Seeded {tally['changed']:,} of {history.vehicles:,} vehicles, with {tally['trips']:,} of "
        f"the file's {history.trips:,} {noun}."
    )
    if tally["unchanged"]:
        click.echo(f"{tally['unchanged']:,} vehicles had nothing new to learn.")
    if tally["erased_trips"]:
        click.echo(f"Left out {tally['erased_trips']:,} trips from before their vehicle's erasure.")
    if history.trips_over_limit:
        notice(
            f"Warning: left out {history.trips_over_limit:,} trips, since a seed holds a vehicle's "
            f"latest {MAX_SEED_TRIPS:,}."
        )
    if tally["misrouted"]:
        raise TripcastError(
            f"{tally['misrouted']:,} vehicles were not seeded, since their events come in other "
            "partitions; see 'Partitioners' in docs/operations.md"
        )
    if missing := tally["failed"] + tally["sent"] - sum(tally[each] for each in VERDICTS):
        raise TripcastError(f"{missing:,} vehicles were not seeded; the workers' logs say why")
