"""Fill an empty changelog, so that workers see either all of it or a reason to refuse."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from ...schemas.errors import TripcastError
from ..kafka.group import check_no_workers
from ..kafka.reading import offset_ranges, read_ranges
from ..kafka.settings import KafkaSettings
from ..kafka.transactions import TransactionalProducer
from ..state.changelog_reader import changelog_readers
from ..state.checkpoint import PARTITION_FORMAT, Checkpoint
from ..state.keys import CHECKPOINT_KEY, HELD_PREFIX, METADATA_PREFIX

# A partition, a key, and its value or None to delete it.
Entry = tuple[int, bytes, bytes | None]

_TRANSACTION_BYTES = 8 * 2**20
# Every vehicle has one of these. A partition has other keys before it has seen any vehicle.
_VEHICLE_PREFIXES = METADATA_PREFIX, HELD_PREFIX


class ChangelogLoader:
    """The right to import into one application. Making one takes it from any other import.

    The first transaction marks every partition as unfinished, and the last writes every checkpoint.
    """

    def __init__(self, kafka: KafkaSettings) -> None:
        self._kafka = kafka
        self._producer = TransactionalProducer(kafka, f"{kafka.app_id}-import")
        self._producer.look_up([kafka.changelog_topic])

    def is_loaded(self, nonce_prefix: str) -> bool:
        """True if the import that gives such nonces has ended, and no worker has gone on from it.

        Raises if the application has any other state. What an unfinished import left is none, and
        nor are the checkpoints of workers that have seen no vehicle.
        """
        topic, is_loaded = self._kafka.changelog_topic, False
        for number, offsets in offset_ranges(self._kafka, topic).items():
            latest, has_vehicles = None, False
            for record in read_ranges(self._kafka, topic, {number: offsets}):
                key, value = record.key(), record.value()
                if key == CHECKPOINT_KEY:
                    latest = Checkpoint.from_bytes(value) if value else None
                has_vehicles |= (key or b"").startswith(_VEHICLE_PREFIXES)
                is_ours = latest is not None and latest.nonce.startswith(nonce_prefix)
                if has_vehicles and latest and not (latest.is_importing or is_ours):
                    raise self._has_state()
            if has_vehicles and latest is None:
                raise self._has_state()
            is_loaded |= bool(latest and latest.nonce.startswith(nonce_prefix))
        return is_loaded

    def load(self, entries: Iterable[Entry], checkpoints: Sequence[Checkpoint]) -> None:
        check_no_workers(self._kafka)
        self._commit_checkpoints(map(_unfinished, checkpoints))
        # A worker that has joined since the first check may not have seen the mark.
        check_no_workers(self._kafka)
        self._commit_in_portions(self._leftovers())
        self._commit_in_portions(iter(entries))
        self._commit_checkpoints(checkpoints)

    def _leftovers(self) -> Iterator[Entry]:
        for number, reader in changelog_readers(self._kafka).items():
            yield from ((number, key, None) for key in reader.keys() - {CHECKPOINT_KEY})

    def _commit_checkpoints(self, checkpoints: Iterable[Checkpoint]) -> None:
        self._commit([(n, CHECKPOINT_KEY, each.to_bytes()) for n, each in enumerate(checkpoints)])

    def _commit_in_portions(self, entries: Iterator[Entry]) -> None:
        """Each portion is at hand before its transaction begins, however long relearning takes."""
        portion, size = [], 0
        for entry in entries:
            portion.append(entry)
            if (size := size + 100 + len(entry[2] or b"")) >= _TRANSACTION_BYTES:
                self._commit(portion)
                portion, size = [], 0
        if portion:
            self._commit(portion)

    def _commit(self, entries: list[Entry]) -> None:
        with self._producer.transaction():
            for partition, key, value in entries:
                self._producer.produce(self._kafka.changelog_topic, value, key, partition)

    def _has_state(self) -> TripcastError:
        return TripcastError(
            f"{self._kafka.app_id} has state already, and an import replaces nothing. Import under "
            "a new --app-id, or add these trips to it with `tripcast seed` and the export's "
            "trips.parquet. To go back to the export, see docs/backup.md"
        )


def _unfinished(checkpoint: Checkpoint) -> Checkpoint:
    """At no position, so that it is never taken to supersede a worker's local copy."""
    return replace(
        checkpoint,
        positions=(0,) * len(checkpoint.positions),
        retired_inputs=(),
        nonce=f"before-{checkpoint.nonce}",
        is_importing=True,
        format=PARTITION_FORMAT,
    )
