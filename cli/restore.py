"""`tripcast restore`"""

import click

from ..agents.settings import DataSettings
from ..schemas.errors import TripcastError
from ..streams.kafka.settings import KafkaSettings
from .options import command


@command(data=DataSettings, kafka=KafkaSettings)
@click.option(
    "--accept-repeats",
    is_flag=True,
    help="Use an outdated copy too. The events since it was made are published again.",
)
def restore(data: DataSettings, kafka: KafkaSettings, accept_repeats: bool) -> None:
    """Put a lost changelog back from a worker's --data-dir.

    Stop the workers, recreate the topic with `tripcast topics`, and run this on each worker's
    folder. It writes only partitions for which the folder knows more than the changelog, so it is
    safe to run again.
    """
    from ..agents.data_folder import stored_copies
    from ..streams.state.put_back import Verdict, put_back

    verdicts = set()
    with stored_copies(data.data_dir, kafka.app_id) as copies:
        for partition, verdict in put_back(kafka, copies, accept_repeats=accept_repeats):
            click.echo(f"Partition {partition}: {verdict.value}")
            verdicts.add(verdict)
    if verdicts & {Verdict.OUTDATED, Verdict.DAMAGED}:
        last_resort = "--accept-repeats"
        if Verdict.OUTDATED not in verdicts:
            last_resort = "`tripcast worker --accept-lost-state`"
        raise TripcastError(
            "some copies were not put back; try the other workers' folders, and failing that use "
            + last_resort
        )
