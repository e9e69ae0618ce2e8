"""`tripcast import`"""

from pathlib import Path

import click

from ..model.settings import ModelSettings
from ..streams.kafka.settings import KafkaSettings
from .options import command
from .terminal import notice, progress_bar


@command(kafka=KafkaSettings, model=ModelSettings)
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option(
    "--relearn",
    is_flag=True,
    help="Learn the stored trips again under this command's model settings.",
)
@click.option(
    "--accept-lost-input",
    is_flag=True,
    help="Go on although some events that came after the export will never be read.",
)
def import_(
    folder: Path, relearn: bool, accept_lost_input: bool, kafka: KafkaSettings, model: ModelSettings
) -> None:
    """Load the export in DIR into an application that has no state yet.

    Give it the new workers' settings, after `tripcast topics` and before they start. On the
    export's own inputs they go on from where it was taken. Other inputs, with any partition count,
    are read from their beginning. If it is interrupted, run it again.
    """
    from ..streams.backup.folder import Export
    from ..streams.backup.importing import Importer

    export = Export(folder)
    importer = Importer(export, kafka, model, notice, relearn=relearn)
    if relearn:
        importer.spec.warm_up(notice, events=2 * export.manifest.trips)
    with progress_bar("Importing", export.manifest.vehicles, "vehicles") as bar:
        plan = importer.run(bar.update, accept_lost_input=accept_lost_input)
    if plan is None:
        click.echo(f"{kafka.app_id} has this export already; nothing was changed.")
        return
    tally = importer.tally
    click.echo(
        f"{'Relearned' if relearn else 'Imported'} {tally['vehicles']:,} vehicles as "
        f"{importer.spec.name}, into the {len(plan.positions)} partitions of {kafka.app_id}."
    )
    for topic in kafka.input_topics:
        origin = "its beginning" if topic in plan.new_topics else "where the export was taken"
        click.echo(f"Workers will read {topic} from {origin}.")
    if tally["read_again"]:
        click.echo(
            f"Up to {tally['read_again']:,} inputs were read after the export. Their outputs will "
            "be published again, with the same event_id."
        )
    if tally["erased"]:
        click.echo(f"Applied the erasures of {tally['erased']:,} vehicles forgotten since.")
    if tally["split"]:
        notice(
            f"Warning: dropped {tally['split']:,} lesser copies of vehicles that were in several "
            "partitions. To add their trips, seed the export's trips.parquet."
        )


import_.name = "import"
