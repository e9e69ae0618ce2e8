"""One application on real Kafka, fed real trips while faults strike, then checked in full."""

import random
import sys
import threading
import time
from bisect import bisect_right
from collections import Counter
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import count, islice
from pathlib import Path

import orjson
from confluent_kafka import OFFSET_END, Consumer, TopicPartition

from tests.support.commands import wait_until
from tests.support.kafka_topics import read_committed, unique_settings
from tests.support.outcomes import (
    assert_same,
    changelog_state,
    direct_outcome,
    kafka_outcome,
    rules_with,
    vehicle_states,
    wait_until_consumed,
)
from tests.support.workers import WorkerProcess, wait_until_shared
from tripcast.schemas.events import Kind
from tripcast.streams.ingest.publisher import InputPublisher, Outgoing
from tripcast.streams.kafka.clients import client_config, failover_config
from tripcast.streams.kafka.topics import TopicSettings, ensure_topics
from tripcast.streams.state.rocksdb import PartitionDb, SharedMemory

PARTITIONS = 4
_SABOTEUR = [sys.executable, str(Path(__file__).with_name("saboteur.py"))]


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


def _trip_of(value):
    fields = orjson.loads(value)
    return fields["vehicle_id"], fields["trip_id"]


def _whole_trips(records):
    events = Counter(_trip_of(record.value) for record in records)
    return [record for record in records if events[_trip_of(record.value)] == 2]


def _wait_for_kafka(waited_s, cause):
    if waited_s > 180:
        raise cause


class Trial(ExitStack):
    """`broker` is one node or a cluster, and `kafka` is the test's own way to it.

    Between faults, `workers` holds the running workers. Each fault leaves none or one.
    """

    session_timeout_s = 2
    load_interval_s = 0.2
    batch_events = 100  # Few, so that there are many commits.
    cache_mib = 1  # Little, so that there are many loads from RocksDB.

    def __init__(
        self, broker, folder, records, seed, kafka=None, partitions=PARTITIONS, standbys=0
    ):
        super().__init__()
        self.broker, self.folder, self.partitions = broker, folder, partitions
        self.standbys = standbys
        self.rng = random.Random(seed)
        self.kafka = kafka or unique_settings(broker.direct_address)
        ensure_topics(self.kafka, TopicSettings(partitions=partitions))
        self.workers = []
        self.published = []
        self._publisher = InputPublisher(self.kafka, self.kafka.input_topics, _wait_for_kafka)
        self._unpublished = iter(records)
        self._dirt = random.Random(seed)
        self._names = count()
        self._strikes_s = []
        self._offered = []
        self._has_published = threading.Event()

    def strike(self, fault):
        """Returns with one worker running."""
        self._strikes_s.append(time.time())
        fault(self)
        self.one_worker()

    def start(self, *flags, data_dir=None, sabotage=None, **env):
        data_dir = data_dir or self.folder / f"data-{next(self._names)}"
        options = {}
        if sabotage:
            env |= {"SABOTAGE": sabotage, "SABOTAGE_AFTER": str(self.rng.randint(2, 12))}
            options = {"launcher": _SABOTEUR, "env": env}
        kafka = self.kafka.model_copy(update={"broker": self.broker.address})
        pace = "--session-timeout-s", self.session_timeout_s, "--batch-events", self.batch_events
        usual = "--cache-mib", self.cache_mib, "--grace-s", 0.5, "--standby-replicas", self.standbys
        worker = WorkerProcess(kafka, data_dir, *pace, *usual, *flags, **options)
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
        wait_until_shared(self.workers, self.partitions)

    def take(self, events, whole_trips=False):
        """The next events, which the caller must publish."""
        taken = list(islice(self._unpublished, events))
        assert taken, "the trial has run out of trips"
        taken = _whole_trips(taken) if whole_trips else list(_with_dirt(taken, self._dirt))
        self.published += taken
        return taken

    def publish(self, records):
        """In one transaction."""
        self._offered.append((time.time(), records))
        topic_of = self.kafka.topic_of
        self._publisher.commit([[Outgoing(topic_of(r.kind), r.key, r.value) for r in records]])
        self._has_published.set()

    def feed(self, events=600, whole_trips=False):
        self.publish(self.take(events, whole_trips))

    @contextmanager
    def load(self):
        """Publish 40 events at a time meanwhile. Nothing else may publish."""
        done, failures = threading.Event(), []
        self._has_published.clear()

        def publish():
            try:
                while not done.is_set():
                    self.feed(40)
                    done.wait(self.load_interval_s)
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

    def wait_for_a_commit(self):
        """Under `load`: until a random point of the commits that its first events lead to."""
        assert self._has_published.wait(200)
        time.sleep(self.rng.uniform(0, 0.25))

    def wait_for_work(self, worker):
        """Under `load`."""
        worker.wait_for_metric("events_total", worker.metric("events_total") + 30)

    def wait_for_outputs(self, timeout=150):
        """Under `load`: until every partition has committed an output that it made after now."""
        since_ms, waiting = time.time() * 1000, set(range(self.partitions))
        own = {"group.id": "watcher", "enable.auto.commit": False, "fetch.wait.max.ms": 100}
        with closing(Consumer(client_config(self.kafka) | failover_config(3) | own)) as consumer:
            topics = self.kafka.output_topics
            consumer.assign([TopicPartition(t, n, OFFSET_END) for t in topics for n in waiting])

            def all_go_on():
                for record in consumer.consume(1000, 0.1):
                    if not record.error() and record.timestamp()[1] > since_ms:
                        waiting.discard(record.partition())
                return not waiting

            wait_until(all_go_on, "an output of every partition", timeout)

    def wait_for_sabotage(self, worker):
        wait_until(lambda: "SABOTAGE" in worker.log or not worker.is_alive, "the planted fault")
        assert "SABOTAGE" in worker.log, worker.log

    def verify(self):
        """Outputs, changelog and RocksDB all hold just what a direct run gives."""
        worker = self.one_worker()
        wait_until_consumed(self.kafka)
        self.stop(worker)
        expected = direct_outcome(self.published, positions=self.kafka.positions)
        assert_same(kafka_outcome(self.kafka), expected)
        stored = changelog_state(self.kafka)
        found, right = {}, self.comparable(expected.state)
        for entries in stored.values():
            found |= self.comparable(entries)
        differing = [key for key in found | right if found.get(key) != right.get(key)]
        assert not differing
        for number, entries in stored.items():
            db = PartitionDb(self.db_folder(worker.data_dir, number), SharedMemory(PARTITIONS))
            copy_agrees = dict(db.scan(b"")) == entries
            db.close()
            assert copy_agrees
        return expected.count()

    def comparable(self, entries):
        """The state in a form that does not depend on how the events were batched."""
        return vehicle_states(entries, rules_with().model)

    def pauses_s(self):
        """For each `strike`, the longest that a start waited for its prediction to be made."""
        predicted_s = {
            _trip_of(record.value()): record.timestamp()[1] / 1000
            for record in read_committed(self.kafka, self.kafka.predictions_topic)
        }
        pauses_s = [0.0] * len(self._strikes_s)
        for offered_s, records in self._offered:
            strike = bisect_right(self._strikes_s, offered_s) - 1
            for value in (record.value for record in records if record.kind is Kind.START):
                with suppress(orjson.JSONDecodeError, KeyError):  # Mangled, or a repeat.
                    pause_s = predicted_s.pop(_trip_of(value)) - offered_s
                    pauses_s[strike] = max(pauses_s[strike], pause_s)
        return pauses_s

    def db_folder(self, data_dir, partition):
        return data_dir / self.kafka.app_id / "worker-0" / f"vehicles-{partition}"


class ClusterTrial(Trial):
    """Three nodes leave less of a small machine to the workers, so the pace is gentler."""

    session_timeout_s = 5
    load_interval_s = 1
