from pathlib import Path

import click

from tripcast.cli.options import command
from tripcast.cli.terminal import needs_extra
from tripcast.dashboard.settings import DashboardSettings
from tripcast.streams.kafka.settings import KafkaSettings


@command(settings=DashboardSettings, kafka=KafkaSettings)
@click.option(
    "--results",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Show the --out folder of `tripcast run`, in place of Kafka's topics.",
)
def dashboard(settings: DashboardSettings, kafka: KafkaSettings, results: Path | None) -> None:
    """Serve the live regret dashboard, a consumer of the output topics."""
    with needs_extra("dashboard"):
        from tripcast.dashboard.server import serve

    serve(settings, results or kafka, lambda url: click.echo(f"Dashboard: {url}"))
