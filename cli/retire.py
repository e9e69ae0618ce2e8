"""`tripcast retire`"""

import shutil
from contextlib import ExitStack

import click
from pydantic import TypeAdapter, ValidationError

from ..agents.settings import DataSettings
from ..schemas.errors import UnusableInputError
from ..streams.kafka.settings import KafkaName, KafkaSettings
from .options import command


@command(data=DataSettings, kafka=KafkaSettings)
@click.argument("old_app_id")
@click.option(
    "--accept-lost-state",
    is_flag=True,
    help="Delete it although this application has not imported all that it knows.",
)
def retire(
    old_app_id: str, accept_lost_state: bool, data: DataSettings, kafka: KafkaSettings
) -> None:
    """Delete the state of OLD_APP_ID, once this application has imported it.

    No erasure reaches an application whose workers are gone. This deletes its changelog, its seeds
    and its folders in --data-dir. Give it the new workers' settings, and run it on each machine
    that has such folders. It deletes nothing while an old worker runs, or if the old state has
    changed since its export.
    """
    from ..agents.data_folder import COPY_PREFIX, stored_copies
    from ..streams.backup.retiring import check_is_succeeded, delete_topics
    from ..streams.kafka.clients import connect
    from ..streams.kafka.group import check_no_workers

    try:
        TypeAdapter(KafkaName).validate_python(old_app_id)
    except ValidationError:
        raise UnusableInputError(f"{old_app_id!r} is no app id") from None
    if old_app_id == kafka.app_id:
        raise UnusableInputError(f"give --app-id the application that has replaced {old_app_id}")
    old, home = kafka.model_copy(update={"app_id": old_app_id}), data.data_dir / old_app_id
    connect(old)  # Its errors name the cause.
    check_no_workers(old)
    folders = sorted({copy.parent for copy in home.glob(f"worker-*/{COPY_PREFIX}*")})
    with ExitStack() as locks:
        copies = locks.enter_context(stored_copies(data.data_dir, old_app_id)) if folders else {}
        if not accept_lost_state:
            check_is_succeeded(old, kafka, copies)
        for folder in folders:
            shutil.rmtree(folder)
            click.echo(f"Deleted the folder {folder}.")
    if not folders:
        click.echo(f"{data.data_dir} has no folder of {old_app_id}.")
    if not (topics := delete_topics(old)):
        click.echo(f"Kafka shows this user no topic {old.changelog_topic}.")
    for topic in topics:
        click.echo(f"Deleted the topic {topic}.")
