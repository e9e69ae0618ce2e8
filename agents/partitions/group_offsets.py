"""The consumer group's offsets, which show the lag and carry the settings they were read with."""

import asyncio
import logging
from collections.abc import Collection, Mapping
from contextlib import suppress

import orjson
from aiokafka import TopicPartition
from aiokafka.errors import KafkaError
from aiokafka.structs import OffsetAndMetadata

from ...streams.engine.rules import Rules
from ..group.faust_internals import BatchApp
from .partition import Partition

log = logging.getLogger(__name__)

_EVERY_S = 2


class GroupOffsets:
    """Reports how far the partitions have committed. The changelog alone decides what is new.

    A worker reads the others' settings from their offsets as it joins, and the last owner's as it
    takes a partition over. It warns if the same input would now give another result.
    """

    def __init__(self, app: BatchApp, rules: Rules, partitions: int) -> None:
        self._app = app
        # Until the first report, all of them: this worker may be given none for a long time.
        self._uncompared = set(range(partitions))
        self._settings = {"model_version": rules.model.version} | rules.events.model_dump(
            mode="json"
        )
        self._reported: dict[TopicPartition, OffsetAndMetadata] = {}
        self._compared: set[Partition] = set()

    async def keep_reporting(self, partitions: Mapping[int, Partition]) -> None:
        while True:
            await asyncio.sleep(_EVERY_S)
            await self.report(list(partitions.values()))

    async def report(self, partitions: Collection[Partition]) -> None:
        """A failure is left to the next report."""
        metadata = orjson.dumps(self._settings).decode()
        offsets = {
            TopicPartition(topic, each.number): OffsetAndMetadata(position, metadata)
            for each in partitions
            if each.committed_positions
            for topic, position in zip(
                self._app.kafka.input_topics, each.committed_positions, strict=False
            )
        }
        with suppress(KafkaError, TimeoutError):
            async with asyncio.timeout(_EVERY_S):
                self._uncompared |= {each.number for each in set(partitions) - self._compared}
                if self._uncompared:
                    await self._compare_settings(sorted(self._uncompared))
                    self._uncompared, self._reported = set(), {}
                self._compared = set(partitions)
                if offsets and offsets != self._reported:
                    await self._app.commit_group_offsets(offsets)
                    self._reported = offsets

    async def _compare_settings(self, partitions: list[int]) -> None:
        topic = self._app.kafka.input_topics[0]
        found = await self._app.group_offsets([TopicPartition(topic, n) for n in partitions])
        for metadata in {each.metadata for each in found.values()}:
            if differences := self._differences(metadata):
                log.warning(
                    "Another worker of this application has run with %s. Unless you are "
                    "changing that on purpose, give all workers the same settings and weights",
                    ", ".join(differences),
                )

    def _differences(self, metadata: str) -> list[str]:
        try:
            theirs = dict(orjson.loads(metadata))
        except (ValueError, TypeError):  # Written by an older worker, or by one of Kafka's tools.
            return []
        return [
            f"{name} = {theirs[name]} (here {ours})"
            for name, ours in self._settings.items()
            if theirs.get(name, ours) != ours
        ]
