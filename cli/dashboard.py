"""`tripcast dashboard`: serve the pages and the API."""

from pathlib import Path

import click

from ..dashboard.settings import DashboardSettings
from ..schemas.errors import UnusableInputError
from ..streams.kafka.settings import KafkaSettings
from .options import command
from .terminal import needs_extra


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
        from ..dashboard.server import serve

    serve(settings, results or kafka, lambda url: click.echo(f"Dashboard: {url}"), shadow_results)
