import re
import time

import orjson
import pytest
from confluent_kafka import KafkaError, KafkaException, Producer

from tests.support.kafka import await_records
from tests.support.kafka_topics import read_committed, unique_settings
from tests.support.records import HOME, at, start
from tripcast.schemas.dead_letters import Reason, Rejection
from tripcast.schemas.events import FileRecord
from tripcast.streams.ingest import publisher
from tripcast.streams.ingest import replay as replaying
from tripcast.streams.kafka.topics import TopicSettings, ensure_topics


class FakeClock:
    now_s = 0.0

    def monotonic(self):
        return self.now_s

    def sleep(self, seconds):
        self.now_s += seconds


def test_speed_paces_the_replay_and_one_wrong_clock_stalls_nothing(kafka, monkeypatch):
    clock = FakeClock()
    monkeypatch.setattr(replaying, "time", clock)
    hours = [-90_000, -90_000, 0, 0, 2, 9000, 3, 7, 9000]
    records = [
        start("a", str(n), at(0, hour), HOME)._replace(time_us=int(at(0, hour).timestamp() * 1e6))
        for n, hour in enumerate(hours)
    ]
    sent = [(clock.now_s, len(stretch)) for stretch in replaying.replay(records, kafka, 3600)]
    assert sent == [(0, 4), (2, 3), (6, 2)]


def test_records_get_current_timestamps_and_bad_lines_become_dead_letters(kafka):
    began_ms = int(time.time() * 1000)
    bad = FileRecord(None, None, b"1,2", 7, None, Rejection(Reason.BAD_ROW, "too few cells"))
    list(replaying.replay([start("a", "1", at(0), HOME), bad], kafka))
    (published,) = read_committed(kafka, kafka.starts_topic)
    assert published.key() == b"a"
    assert published.timestamp()[1] >= began_ms
    (letter,) = read_committed(kafka, kafka.dead_letters_topic)
    assert orjson.loads(letter.value()).items() >= {"reason": "bad_row", "line": 7}.items()


@pytest.mark.parametrize(("name", "code"), [("none", 0), ("gzip", 1), ("lz4", 3)])
def test_records_are_compressed_as_the_setting_says(kafka, kafka_broker, name, code):
    records = [start("a", str(number), at(0), HOME) for number in range(50)]
    list(replaying.replay(records, kafka.model_copy(update={"compression": name})))
    logs = (kafka_broker.folder / "data").glob(f"{kafka.starts_topic}-*/*.log")
    batch = max((log.read_bytes() for log in logs), key=len)
    assert batch[22] & 0b111 == code  # The low byte of a record batch's attributes.


@pytest.mark.parametrize("has_committed", [True, False])
def test_a_commit_that_fails_or_goes_unanswered_is_published_once(
    kafka, monkeypatch, has_committed
):
    failures = [KafkaError(KafkaError._TIMED_OUT, retriable=has_committed)]

    class Unlucky(Producer):
        def commit_transaction(self, timeout):
            self.flush()
            if not failures:
                super().commit_transaction(30)
            elif failures[0] is None:
                failures.clear()  # The answer that went missing.
            else:
                error = failures.pop()
                if has_committed:
                    super().commit_transaction(30)
                    failures.append(None)
                raise KafkaException(error)

    monkeypatch.setattr(publisher, "Producer", Unlucky)
    list(replaying.replay([start("a", str(n), at(0), HOME) for n in range(3)], kafka))
    assert len(await_records(kafka, kafka.starts_topic, 3)) == 3


@pytest.fixture
def slow_file(tmp_path):
    """Twenty trips, of which `--speed 60` publishes four a second."""
    rows = (
        f"a,{at(0, 0, n / 4).isoformat()},{at(0, 0, n / 4 + 0.1).isoformat()},57.7,12"
        for n in range(20)
    )
    path = tmp_path / "trips.csv"
    path.write_text("\n".join(["vehicle_id,start_time,end_time,end_lat,end_lon", *rows]))
    return path


def assert_published_once(kafka, process):
    results, notices = process.communicate(timeout=120)
    assert results.startswith("Published 40 events"), notices
    assert [len(await_records(kafka, topic, 20)) for topic in kafka.input_topics] == [20, 20]
    return notices


def test_it_waits_through_an_outage_and_says_how_far_it_got(kafka, kafka_broker, launch, slow_file):
    patient = launch(kafka, "replay", slow_file, "--speed", 60)
    other = unique_settings(kafka.broker)
    ensure_topics(other, TopicSettings(partitions=1))
    stopped = launch(other, "replay", slow_file, "--speed", 60)
    for each in (kafka, other):
        await_records(each, each.starts_topic, 1)
    kafka_broker.kill()
    how_far = r"[1-9]\d* of 40 events are published, and replaying the file again is safe"
    for process in (patient, stopped):
        assert re.match(f"Waiting for Kafka, .*; {how_far}", process.stderr.readline())
    stopped.terminate()
    assert re.fullmatch(f"Error: stopped early; {how_far}\n", stopped.communicate(timeout=30)[1])
    assert stopped.returncode == 1
    kafka_broker.start()
    assert assert_published_once(kafka, patient).endswith("Kafka is back.\n")


@pytest.mark.cluster
def test_it_goes_on_while_the_leader_stays_frozen(cluster, launch, slow_file):
    kafka = unique_settings(cluster.address)
    ensure_topics(kafka, TopicSettings(partitions=1))
    leader = cluster.leader(kafka.starts_topic)
    process = launch(kafka, "replay", slow_file, "--speed", 60)
    await_records(kafka, kafka.starts_topic, 1)
    leader.freeze()
    assert "Waiting for Kafka" in assert_published_once(kafka, process)
