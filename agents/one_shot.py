"""`tripcast run` through a broker: a replay, a real worker and a collector, in one process.

The embedded broker drops what is not read in time. So the replay stays at most one stretch ahead
of the worker, each partition waits until its outputs are collected, and the counts must agree.
"""

import asyncio
import threading
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from tempfile import TemporaryDirectory

from confluent_kafka import TopicPartition

from ..schemas.errors import TripcastError
from ..schemas.events import FileRecord
from ..streams.engine.batch import Batch, Output
from ..streams.engine.rules import Rules
from ..streams.ingest.replay import replay
from ..streams.kafka.reading import OffsetGoneError, end_offsets, reading
from ..streams.kafka.settings import KafkaSettings
from ..streams.results import Results
from ..streams.state.changelog_reader import changelog_readers
from .intake.input_offsets import Offsets
from .settings import WorkerSettings
from .worker import Worker

_CHECK_EVERY_S = 0.005


class OneShotWorker(Worker):
    """The worker of `tripcast run`, whose input has an end."""

    def __init__(
        self,
        kafka: KafkaSettings,
        rules: Rules,
        folder: Path,
        results: Results,
        progress: Callable[[int], object],
    ) -> None:
        rules = rules.for_whole_input()
        settings = WorkerSettings(commit_interval_ms=0)
        super().__init__(kafka, settings, rules, folder, url="http://127.0.0.1:0")
        self.tally: Counter[str] = Counter()
        self._results = results
        self._progress = progress
        self._outputs_due = self._events_taken = 0
        self._is_replayed = False
        self._is_done = threading.Event()

    def more_is_coming(self) -> bool:
        return not self._is_replayed

    async def committed(self, batch: Batch) -> None:
        self.tally.update(batch.tally)
        self._progress(batch.taken)
        self._events_taken += batch.taken
        self._outputs_due += sum(map(len, batch.outputs))
        await self._collected()

    async def run_through(self, records: Iterable[FileRecord]) -> None:
        kafka = self.shared.kafka
        outputs = await asyncio.to_thread(end_offsets, kafka, kafka.output_topics)
        jobs = [
            self.spawn(asyncio.to_thread(self._collect, outputs)),
            self.spawn(self._replay(records)),
        ]
        try:
            await self.run()
        finally:
            self._is_done.set()
            await asyncio.gather(*jobs)

    async def _replay(self, records: Iterable[FileRecord]) -> None:
        await self._until(self._owns_everything)
        stretches = replay(records, self.shared.kafka)
        published = 0
        while not self.is_stopping and (stretch := await asyncio.to_thread(next, stretches, None)):
            unusable = sum(record.rejection is not None for record in stretch)
            self._outputs_due += unusable
            self._progress(unusable)
            await self._collected()
            await self._taken(published)
            published += len(stretch) - unusable
        self._is_replayed = True
        await self._taken(published)
        bounds = await asyncio.gather(
            *map(self.shared.offsets.bounds, range(self.shared.partitions))
        )
        ends = [each for _, each in bounds]
        await self._until(lambda: self._owns_everything() and self._is_drained(ends))
        await self._collected()
        self.stop()

    def _owns_everything(self) -> bool:
        if self.is_in_group and len(self.partitions) < self.shared.partitions:
            raise TripcastError(
                f"other workers are running as {self.shared.kafka.app_id}; feed them with "
                "`tripcast replay`, or give this run its own --app-id and topics"
            )
        return self.is_ready

    def _is_drained(self, ends: list[Offsets]) -> bool:
        return all(
            each.engine is not None
            and not each.lock.locked()
            and each.engine.is_idle
            and each.has_committed(ends[number])
            for number, each in self.partitions.items()
        )

    async def _taken(self, events: int) -> None:
        await self._until(lambda: self._owns_everything() and self._events_taken >= events)

    async def _collected(self) -> None:
        due = self._outputs_due
        await self._until(lambda: sum(self._results.written) >= due)

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not (self.is_stopping or condition()):
            await asyncio.sleep(_CHECK_EVERY_S)

    def _as_json(self, value: bytes) -> bytes:
        return self.shared.formats.output_as_json(value) or b""

    def _collect(self, origins: list[TopicPartition]) -> None:
        kafka = self.shared.kafka
        outputs = {topic: Output(at) for at, topic in kafka.outputs.items()}
        try:
            with reading(kafka, origins) as reader:
                while not self._is_done.is_set():
                    records = reader.read(0.05)
                    for topic, output in outputs.items():
                        values = [each.value() or b"" for each in records if each.topic() == topic]
                        self._results.write(output, map(self._as_json, values))
        except OffsetGoneError as error:
            raise TripcastError(f"the broker dropped results from {error}; use --direct") from None


def check_is_new(kafka: KafkaSettings) -> None:
    """Refuse an application that has state. It may be a live one whose workers are down."""
    if any(any(reader.checkpoints()) for reader in changelog_readers(kafka).values()):
        raise TripcastError(
            f"{kafka.app_id} on {kafka.broker} already has state, and this run would add to it and "
            "publish to its topics; feed it with `tripcast replay`, leave --broker out, or give "
            "--into-existing"
        )


def run_through_broker(
    records: Iterable[FileRecord],
    kafka: KafkaSettings,
    rules: Rules,
    results: Results,
    progress: Callable[[int], object],
) -> Counter[str]:
    """Write all outputs to `results`, and return the engine's tallies."""

    async def main(folder: Path) -> Counter[str]:
        worker = OneShotWorker(kafka, rules, folder, results, progress)
        await worker.run_through(records)
        rules.check_zones()
        return worker.tally

    with TemporaryDirectory(prefix="tripcast-") as folder:
        return asyncio.run(main(Path(folder)))
