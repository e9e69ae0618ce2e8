"""One contender's own topics and folder on the real broker, and the clock that times it."""

import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import cast

from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

from benchmarks.fleet import Input, SyntheticFleet, default_rules
from tests.support.commands import wait_until
from tests.support.kafka_broker import KafkaBroker
from tests.support.kafka_topics import create_topic, unique_settings
from tests.support.workers import WorkerProcess
from tripcast.agents.data_folder import claim_folder
from tripcast.schemas.events import Kind
from tripcast.schemas.settings import PositionsMode
from tripcast.schemas.times import DAY_S
from tripcast.streams.engine.batch import Batch
from tripcast.streams.kafka.clients import client_config
from tripcast.streams.kafka.partitioning import partition_for
from tripcast.streams.kafka.reading import reading
from tripcast.streams.kafka.topics import DEFAULT_PARTITIONS, TopicSettings, ensure_topics
from tripcast.streams.state.changelog import Changelog
from tripcast.streams.state.checkpoint import Checkpoint
from tripcast.streams.state.keys import metadata_key, vehicle_prefix
from tripcast.streams.state.metadata import Metadata
from tripcast.streams.state.rocksdb import PartitionDb, SharedMemory
from tripcast.streams.state.store import Writes

PARTITIONS = range(DEFAULT_PARTITIONS)
PATIENCE_S = 3600
_WARM_UP_SHARE = 0.1
_VEHICLES_A_WRITE = 50


class Stage:
    def __init__(self, broker: KafkaBroker, folder: Path, positions: PositionsMode) -> None:
        kafka = self.kafka = unique_settings(broker.address, positions=positions)
        self._logs = broker.folder / "data"
        self.folder = folder
        self._admin = AdminClient(client_config(kafka))
        self._results = (kafka.predictions_topic, kafka.regret_topic)
        self._read_to = {(topic, number): 0 for topic in self._results for number in PARTITIONS}
        for topic in self._results:  # The broker's clock then times every contender alike.
            create_topic(kafka, topic, len(PARTITIONS), {"message.timestamp.type": "LogAppendTime"})
        ensure_topics(kafka, TopicSettings())

    def producer(self, config: Mapping[str, object]) -> Producer:
        usual = {"partitioner": "murmur2_random", "compression.type": "lz4"}
        producer = Producer(client_config(self.kafka) | usual | dict(config))
        for topic in self.kafka.input_topics:
            producer.list_topics(topic)
        return producer

    def publish(self, inputs: Iterable[Input]) -> int:
        """In one transaction, so that even a running worker meets them all at once as a backlog."""
        config = {"transactional.id": f"{self.kafka.app_id}-inputs", "linger.ms": 100}
        config |= {"transaction.timeout.ms": 600_000, "queue.buffering.max.messages": 0}
        producer, topics, count = self.producer(config), [*map(self.kafka.topic_of, Kind)], 0
        producer.init_transactions()
        producer.begin_transaction()
        # Quix Streams merges topics by these timestamps, so no two are the same.
        first_ms = int(time.time() - DAY_S) * 1000
        for count, (kind, key, value) in enumerate(inputs, 1):
            producer.produce(topics[kind], value, key, timestamp=first_ms + count)
            if count % 10_000 == 0:
                producer.poll(0)
        producer.commit_transaction()
        return count

    def seed(self, fleet: SyntheticFleet, *, in_changelog: bool = True) -> None:
        """Store the fleet's history as a worker would have, for the first worker to find."""
        kafka, count = self.kafka, len(PARTITIONS)
        settings = default_rules().model.state_settings
        topics, kinds = kafka.input_topics, kafka.input_kinds
        checkpoint = Checkpoint((0,) * len(topics), topics, count, settings, None, "seed", kinds)
        shares: list[list[tuple[str, int]]] = [[] for _ in PARTITIONS]
        for number, key in enumerate(fleet.keys):
            shares[partition_for(key, count, kafka.partitioner)].append((key.decode(), number))
        with claim_folder(self.folder / "state", kafka.app_id) as folder:
            for partition, share in enumerate(shares):
                db = PartitionDb(folder / f"vehicles-{partition}", SharedMemory(count))
                changelog = Changelog(kafka, partition, db)
                for writes in _stored(fleet, share):
                    if in_changelog:
                        changelog.commit(Batch(writes=writes), checkpoint)
                    else:
                        db.write(writes, None)
                changelog.commit(Batch(), checkpoint)
                db.close()

    def worker(self, *flags: object, data_dir: str = "state") -> WorkerProcess:
        return WorkerProcess(self.kafka, self.folder / data_dir, *flags)

    @contextmanager
    def peer(self, module: str, *arguments: object) -> Iterator[subprocess.Popen[bytes]]:
        command = [sys.executable, "-m", f"benchmarks.peers.{module}"]
        command += [self.kafka.model_dump_json(), str(self.folder), *map(str, arguments)]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            try:
                yield process
            finally:
                process.kill()

    def events_a_second(self, events: int, *processes: subprocess.Popen[bytes]) -> float:
        """The first tenth of the outputs is start-up, and is not timed."""
        times_s = self.output_times_s(events, *processes)[int(events * _WARM_UP_SHARE) :]
        return (len(times_s) - 1) / max(0.001, times_s[-1] - times_s[0])

    def output_times_s(self, events: int, *processes: subprocess.Popen[bytes]) -> list[float]:
        """Wait for one committed output an event, and say when each reached the broker."""
        due, written = sum(self._read_to.values()) + events, [0]

        def has_come_to_rest() -> bool:
            """Reading any sooner would take CPU time from the contender."""
            if any(process.poll() is not None for process in processes):
                raise RuntimeError(f"{processes[0].args!r} has stopped")
            time.sleep(0.2)
            written.append(self._offsets_written())  # Transaction markers count too.
            return written[-1] == written[-2] >= due

        wait_until(has_come_to_rest, f"{events:,} outputs", PATIENCE_S)
        return sorted(time_ms / 1000 for time_ms in self._output_times_ms(events))

    def state_bytes(self) -> int:
        return _size(self.folder.glob("state/**/*.sst"))

    def broker_bytes(self) -> Counter[str]:
        """What the broker's disk holds now."""
        kafka = self.kafka
        roles = {"inputs": kafka.input_topics, "outputs": kafka.output_topics}
        return Counter(
            {
                role: sum(_size(self._logs.glob(f"{topic}-*/*.log")) for topic in topics)
                for role, topics in (*roles.items(), ("changelog", [kafka.changelog_topic]))
            }
        )

    def delete_topics(self) -> None:
        names = [name for name in self._admin.list_topics().topics if self.kafka.app_id in name]
        for deletion in self._admin.delete_topics(names).values():
            deletion.result()

    def _offsets_written(self) -> int:
        latest = OffsetSpec.latest()  # type: ignore[no-untyped-call]
        asked = {TopicPartition(*each): latest for each in self._read_to}
        return sum(each.result().offset for each in self._admin.list_offsets(asked).values())

    def _output_times_ms(self, events: int) -> list[int]:
        times_ms: list[int] = []
        origins = [TopicPartition(*each, offset) for each, offset in self._read_to.items()]
        deadline_s = time.monotonic() + 120
        with reading(self.kafka, origins) as reader:
            while len(times_ms) < events and time.monotonic() < deadline_s:
                for record in reader.read(0.1):
                    times_ms.append(record.timestamp()[1])
                    where = cast(tuple[str, int], (record.topic(), record.partition()))
                    self._read_to[where] = cast(int, record.offset()) + 1
        if len(times_ms) != events:
            raise RuntimeError(f"{events:,} events gave {len(times_ms):,} outputs")
        return times_ms


@contextmanager
def new_stage(broker: KafkaBroker, positions: PositionsMode) -> Iterator[Stage]:
    with TemporaryDirectory(prefix="tripcast-bench-") as folder:
        stage = Stage(broker, Path(folder), positions)
        yield stage
        stage.delete_topics()


def _stored(fleet: SyntheticFleet, share: list[tuple[str, int]]) -> Iterator[Writes]:
    """In the order of their keys, which spares RocksDB all compaction."""
    metadata = Metadata(
        active_day=int(time.time() // DAY_S), is_tracked=fleet.is_tracked
    ).to_bytes()
    yield {metadata_key(vehicle_id): metadata for vehicle_id, _ in share}
    prefixes = sorted((vehicle_prefix(vehicle_id), number) for vehicle_id, number in share)
    for first in range(0, len(prefixes), _VEHICLES_A_WRITE):
        yield {
            prefix + name: part
            for prefix, number in prefixes[first : first + _VEHICLES_A_WRITE]
            for name, part in fleet.original_of(number).parts.items()
        }


def _size(files: Iterable[Path]) -> int:
    return sum(file.stat().st_size for file in files)
