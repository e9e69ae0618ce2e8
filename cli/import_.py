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
@click.option(
    "--accept-lost-erasures",
    is_flag=True,
    help="Go on although the erasures that came after the export cannot be read.",
)
def import_(
    folder: Path,
    relearn: bool,
    accept_lost_input: bool,
    accept_lost_erasures: bool,
    kafka: KafkaSettings,
    model: ModelSettings,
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
        plan = importer.run(
            bar.update,
            accept_lost_input=accept_lost_input,
            accept_lost_erasures=accept_lost_erasures,
        )
    if plan is None:
        click.echo(f"{kafka.app_id} has this export already; nothing was changed.")
        return
    tally = importer.tally
    click.echo(
        f"{'Relearned' if relearn else 'Imported'} {tally['vehicles']:,} vehicles as "
        f"{importer.spec.name}, into the {len(plan.positions)} partitions of {kafka.app_id}."
    )
    if importer.partitioner:
        click.echo(f"Placed them by {importer.partitioner}, which every producer must use.")
    if tally["merged"]:
        click.echo(f"Merged {tally['merged']:,} vehicles whose trips lay in several partitions.")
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
    if (old := export.manifest.app_id) != kafka.app_id:
        click.echo(f"If this replaces {old}, delete that one's state with `tripcast retire {old}`.")


import_.name = "import"
