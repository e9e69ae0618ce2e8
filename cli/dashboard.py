from pathlib import Path

import click

from tripcast.cli.options import command
from tripcast.cli.terminal import needs_extra
from tripcast.dashboard.settings import DashboardSettings
from tripcast.schemas.errors import UnusableInputError
from tripcast.streams.kafka.settings import KafkaSettings


@command(settings=DashboardSettings, kafka=KafkaSettings)
@click.option(
    "--results",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Show the --out folder of `tripcast run`, in place of Kafka's topics.",
)
@click.option(
    "--shadow-results",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="The --out folder of another run on the same trips, to compare with --results.",
)
def dashboard(
    settings: DashboardSettings,
    kafka: KafkaSettings,
    results: Path | None,
    shadow_results: Path | None,
) -> None:
    """Serve the dashboard and its API: trips under way, arrivals, hits and regret."""
    if shadow_results and not results:
        raise UnusableInputError("--shadow-results needs --results; on Kafka, give --shadow-topic")
    with needs_extra("dashboard"):
        from tripcast.dashboard.server import serve

    serve(settings, results or kafka, lambda url: click.echo(f"Dashboard: {url}"), shadow_results)
