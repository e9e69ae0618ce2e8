"""One application on real Kafka, fed real trips while faults strike, then checked in full."""

import random
import sys
import threading
from collections import Counter
from contextlib import ExitStack, contextmanager
from itertools import count, islice
from pathlib import Path

import orjson

from tests.support.commands import wait_until
from tests.support.kafka_topics import unique_settings
from tests.support.outcomes import (
    assert_same,
    changelog_state,
    direct_outcome,
    kafka_outcome,
    rules_with,
    vehicle_states,
    wait_until_consumed,
)
from tests.support.records import send
from tests.support.workers import WorkerProcess, wait_until_shared
from tripcast.streams.kafka.topics import TopicSettings, ensure_topics
from tripcast.streams.kafka.transactions import TransactionalProducer
from tripcast.streams.state.rocksdb import PartitionDb, SharedMemory

PARTITIONS = 4
_SABOTEUR = [sys.executable, str(Path(__file__).with_name("saboteur.py"))]
# Small batches and a small cache make many commits, and many loads from RocksDB.
_FLAGS = ["--session-timeout-s", 2, "--batch-events", 100, "--cache-mib", 1, "--grace-s", 0.5]


def _with_dirt(records, rng):
    """Real trips, with the odd event lost, repeated or mangled."""
    for record in records:
        luck = rng.random()
        if luck < 0.01:
            yield record._replace(value=record.value[: rng.randrange(len(record.value))])
        elif luck > 0.02:
            yield record
        if luck > 0.99:
            yield record


def _whole_trips(records):
    trips = [(record.key, orjson.loads(record.value)["trip_id"]) for record in records]
    events = Counter(trips)
    return [record for record, trip in zip(records, trips, strict=True) if events[trip] == 2]


class Trial(ExitStack):
    """Between faults, `workers` holds the running workers. Each fault leaves none or one."""

    def __init__(self, broker, folder, records, seed):
        super().__init__()
        self.broker, self.folder = broker, folder
        self.rng = random.Random(seed)
        self.kafka = unique_settings(broker.address)
        ensure_topics(self.kafka, TopicSettings(partitions=PARTITIONS))
        self.workers = []
        self.published = []
        self._unpublished = iter(records)
        self._dirt = random.Random(seed)
        self._names = count()

    def start(self, *flags, data_dir=None, sabotage=None, **env):
        data_dir = data_dir or self.folder / f"data-{next(self._names)}"
        options = {}
        if sabotage:
            env |= {"SABOTAGE": sabotage, "SABOTAGE_AFTER": str(self.rng.randint(2, 12))}
            options = {"launcher": _SABOTEUR, "env": env}
        worker = WorkerProcess(self.kafka, data_dir, *_FLAGS, *flags, **options)
        self.workers.append(self.enter_context(worker))
        return worker

    def one_worker(self):
        worker = self.workers[0] if self.workers else self.start()
        self.settle()
        return worker

    def stop(self, worker):
        self.workers.remove(worker)
        worker.stop()

    def kill(self, worker):
        self.workers.remove(worker)
        worker.kill()

    def stop_all(self):
        """The data folder of the last one stopped."""
        data_dirs = [worker.data_dir for worker in self.workers]
        for worker in self.workers.copy():
            self.stop(worker)
        return data_dirs[-1] if data_dirs else None

    def settle(self):
        wait_until_shared(self.workers, PARTITIONS)

    def take(self, events, whole_trips=False):
        """The next events, which the caller must publish."""
        taken = list(islice(self._unpublished, events))
        assert taken, "the trial has run out of trips"
        taken = _whole_trips(taken) if whole_trips else list(_with_dirt(taken, self._dirt))
        self.published += taken
        return taken

    def feed(self, events=600):
        send(self.kafka, self.take(events))

    @contextmanager
    def load(self):
        """Publish a few hundred events a second meanwhile. Nothing else may publish."""
        done, failures = threading.Event(), []

        def publish():
            try:
                producer = TransactionalProducer(self.kafka, f"{self.kafka.app_id}-load")
                producer.look_up(self.kafka.input_topics)
                while not done.wait(0.1):
                    with producer.transaction():
                        for kind, key, value, *_ in self.take(30):
                            producer.produce(self.kafka.input_topics[kind], value, key)
            except Exception as error:
                failures.append(error)

        thread = threading.Thread(target=publish)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
        assert not failures

    def make_busy(self, worker):
        """Give it a backlog, and return as it begins on it."""
        before = worker.metric("events_total")
        self.feed(3000)
        worker.wait_for_metric("events_total", before + 1)

    def wait_for_work(self, worker):
        """Under `load`."""
        worker.wait_for_metric("events_total", worker.metric("events_total") + 60)

    def wait_for_sabotage(self, worker):
        wait_until(lambda: "SABOTAGE" in worker.log or not worker.is_alive, "the planted fault")
        assert "SABOTAGE" in worker.log, worker.log

    def verify(self):
        """Outputs, changelog and RocksDB all hold just what a direct run gives."""
        worker = self.one_worker()
        wait_until_consumed(self.kafka)
        self.stop(worker)
        expected, spec = direct_outcome(self.published), rules_with().model
        assert_same(kafka_outcome(self.kafka), expected)
        stored = changelog_state(self.kafka)
        merged = {key: value for entries in stored.values() for key, value in entries.items()}
        states_agree = vehicle_states(merged, spec) == vehicle_states(expected.state, spec)
        assert states_agree
        for number, entries in stored.items():
            db = PartitionDb(self.db_folder(worker.data_dir, number), SharedMemory(PARTITIONS))
            copy_agrees = dict(db.scan(b"")) == entries
            db.close()
            assert copy_agrees
        return expected.count()

    def db_folder(self, data_dir, partition):
        return data_dir / self.kafka.app_id / "worker-0" / f"vehicles-{partition}"
