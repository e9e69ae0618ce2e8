import click

from ..schemas.errors import UnusableInputError
from ..streams.kafka.settings import KafkaSettings
from .options import command


@command(kafka=KafkaSettings)
@click.argument("vehicle")
def forget(vehicle: str, kafka: KafkaSettings) -> None:
    """Erase what was learned about VEHICLE, from the workers and the dashboard.

    Its events from before now are dropped from then on, so no replay brings it back. What the
    input and output topics hold stays until their retention ends.
    """
    from ..streams.kafka.erasures import publish_erasure

    if not vehicle or vehicle.encode(errors="replace").decode() != vehicle:
        raise UnusableInputError("VEHICLE must be a vehicle id in UTF-8")
    before = publish_erasure(kafka, vehicle)
    click.echo(f"Asked the workers to forget {vehicle!r} and its events from before {before}.")
