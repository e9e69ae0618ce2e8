"""`tripcast export`"""

import signal
from pathlib import Path

import click

from ..model.settings import ModelSettings
from ..streams.kafka.settings import KafkaSettings
from .options import command
from .terminal import progress_bar


@command(kafka=KafkaSettings, model=ModelSettings)
@click.option(
    "--out",
    required=True,
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="A new folder. It appears only when the export is whole.",
)
def export(out: Path, kafka: KafkaSettings, model: ModelSettings) -> None:
    """Copy every vehicle's learned state to a folder, while the workers run.

    `tripcast import` loads it again. The folder also has trips.parquet and places.geojson, for
    people. It holds true positions, so guard it as personal data.
    """
    from ..streams.backup.exporting import export_state

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that it tidies up.
    with progress_bar("Exporting", None, "vehicles") as bar:
        manifest = export_state(kafka, model, out, bar.update)
    click.echo(
        f"Exported {manifest.vehicles:,} vehicles and {manifest.trips:,} trips of {kafka.app_id} "
        f"to {out}."
    )
