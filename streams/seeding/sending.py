"""Publish seeds, and wait for the workers' receipts."""

import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import cast

from ...model.relearning.past import PastTrip
from ...schemas.errors import TripcastError
from ..kafka.group import has_workers
from ..kafka.producing import publish
from ..kafka.reading import end_offsets, reading
from ..kafka.settings import KafkaSettings, Partitioner
from ..kafka.topics import check_topics, ensure_transient_topic, topic_identities
from ..state.keys import LAST_SEED_KEY
from ..state.seeds import Seed, SeedReceipt

# What a worker can make of a vehicle's seed.
VERDICTS = "changed", "unchanged", "misrouted", "failed"


class SeedJob:
    """One run of `tripcast seed`. Making one creates the seeds topic, if it is missing."""

    def __init__(self, kafka: KafkaSettings) -> None:
        self._kafka, self._id = kafka, uuid.uuid4().hex
        changelog, topic = kafka.changelog_topic, kafka.seeds_topic
        partitions = check_topics(kafka, [changelog])[changelog]
        ensure_transient_topic(kafka, topic, partitions)
        if (found := check_topics(kafka, [topic])[topic]) != partitions:
            raise TripcastError(
                f"{topic} has {found} partitions but {changelog} has {partitions}; delete {topic}, "
                "which holds nothing that lasts"
            )
        self._topic_id = topic_identities(kafka, [topic])[topic]

    def run(
        self,
        pasts: Iterable[tuple[str, list[PastTrip]]],
        partitioner: Partitioner,
        patience_s: float,
        progress: Callable[[int], object],
    ) -> Counter[str]:
        """Returns once every seed is committed: the vehicles by `VERDICTS`, and their `trips`.

        Raises if no worker gives a receipt for `patience_s`.
        """
        kafka, tally = self._kafka, Counter[str]()
        changelog_ends = end_offsets(kafka, [kafka.changelog_topic])
        awaited = publish(kafka, kafka.seeds_topic, self._records(pasts, tally), partitioner)
        with reading(kafka, changelog_ends, wait_ms=100) as reader:
            heard_s = time.monotonic()
            while awaited:
                if time.monotonic() > heard_s + patience_s:
                    raise self._silence(sorted(awaited), patience_s)
                for record in reader.read(0.2):
                    if record.key() == LAST_SEED_KEY:
                        heard_s, partition = time.monotonic(), cast(int, record.partition())
                        receipt = SeedReceipt.from_bytes(record.value())
                        tally.update(news := receipt.tallies.get(self._id, {}))
                        progress(sum(news.get(verdict, 0) for verdict in VERDICTS))
                        is_ours = receipt.topic_id == self._topic_id
                        if is_ours and receipt.next_offset > awaited.get(partition, -1):
                            awaited.pop(partition, None)
        return tally

    def _records(
        self, pasts: Iterable[tuple[str, list[PastTrip]]], tally: Counter[str]
    ) -> Iterator[tuple[bytes, bytes]]:
        for vehicle_id, trips in pasts:
            tally["sent"] += 1
            yield vehicle_id.encode(), Seed(self._id, trips).to_bytes()

    def _silence(self, partitions: list[int], patience_s: float) -> TripcastError:
        kafka = self._kafka
        cause = f"check that the workers are ready, are upgraded and may read {kafka.seeds_topic}"
        with suppress(TripcastError):  # This user need not have a right to the group.
            if not has_workers(kafka, kafka.app_id):
                cause = f"no worker is running as {kafka.app_id}"
        return TripcastError(
            f"partitions {partitions} have taken no seed for {patience_s:g} s: {cause}. The seeds "
            "wait for a day, and seeding again is safe"
        )
