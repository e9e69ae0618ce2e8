"""Delete the state of an application that another has taken over, since no erasure reaches it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from typing import cast

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from ...schemas.errors import TripcastError
from ..kafka.clients import client_config, connect
from ..kafka.reading import offset_ranges, read_ranges
from ..kafka.settings import KafkaSettings
from ..kafka.topics import check_topics
from ..kafka.transactions import explain
from ..state.changelog_reader import stored_checkpoint
from ..state.checkpoint import Checkpoint
from ..state.keys import CHECKPOINT_KEY
from ..state.rocksdb import PartitionDb
from ..state.store import StoreError
from .origin import ORIGIN_KEY, ImportOrigin, inputs_read

_FIRST_WINDOW = 100


def check_is_succeeded(
    old: KafkaSettings, successor: KafkaSettings, copies: Mapping[int, Sequence[PartitionDb]]
) -> None:
    """Raise unless `successor` has imported all that `old`'s changelog and local `copies` hold."""
    if doubt := next(_doubts(old, successor, copies), None):
        raise TripcastError(
            f"{doubt}, so nothing was deleted. Export {old.app_id} with its workers stopped and "
            "import that, or add --accept-lost-state to delete it all the same"
        )


def delete_topics(old: KafkaSettings) -> list[str]:
    """Those that are the application's alone and hold positions. Returns the ones that existed.

    Its consumer group stays, by which a worker that is started by mistake knows not to begin anew.
    """
    existing = connect(old).topics
    if names := [name for name in (old.seeds_topic, old.changelog_topic) if name in existing]:
        admin = AdminClient(client_config(old))
        for name, deletion in admin.delete_topics(names, request_timeout=25).items():
            try:
                deletion.result()
            except KafkaException as error:
                raise explain(error, f"deleting {name}") from None
    return names


def _doubts(
    old: KafkaSettings, successor: KafkaSettings, copies: Mapping[int, Sequence[PartitionDb]]
) -> Iterator[str]:
    changelog = successor.changelog_topic
    partitions = check_topics(successor, [changelog])[changelog]
    checkpoints = _latest_checkpoints(successor)
    if len(checkpoints) < partitions or any(each.is_importing for each in checkpoints.values()):
        yield f"{successor.app_id} has no whole state"
        return
    stored = _latest_values(successor, ORIGIN_KEY, [0]).get(0)
    if not stored or (origin := ImportOrigin.from_bytes(stored)).app_id != old.app_id:
        yield f"nothing shows that {successor.app_id} was imported from {old.app_id}"
        return
    if old.changelog_topic in connect(old).topics:
        for number, checkpoint in _latest_checkpoints(old).items():
            if checkpoint.nonce not in origin.nonces[number : number + 1]:
                yield f"{old.changelog_topic} has changed since the export"
    # A folder may well be older than the export, as a standby's is.
    for number, exported in enumerate(origin.inputs_read):
        for copy in copies.get(number, ()):
            if _inputs_read_by(copy) > exported:
                yield f"{copy.folder} is newer than the export"


def _inputs_read_by(copy: PartitionDb) -> int:
    with suppress(StoreError), closing(copy):  # Nothing could be restored from a damaged one.
        if checkpoint := stored_checkpoint(copy):
            return inputs_read(checkpoint)
    return 0


def _latest_checkpoints(kafka: KafkaSettings) -> dict[int, Checkpoint]:
    found = _latest_values(kafka, CHECKPOINT_KEY)
    return {number: Checkpoint.from_bytes(value) for number, value in found.items() if value}


def _latest_values(
    kafka: KafkaSettings, key: bytes, partitions: Sequence[int] | None = None
) -> dict[int, bytes | None]:
    """By partition of the changelog. It is searched from its end, in ever larger steps."""
    topic, window = kafka.changelog_topic, _FIRST_WINDOW
    unread, found = offset_ranges(kafka, topic, partitions), {}
    while unread:
        for record in read_ranges(kafka, topic, {n: each[-window:] for n, each in unread.items()}):
            if record.key() == key:
                found[cast(int, record.partition())] = record.value()
        unread = {n: each[:-window] for n, each in unread.items() if each and n not in found}
        window *= 10
    return found
