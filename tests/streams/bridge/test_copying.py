import os
import signal
from collections import defaultdict
from contextlib import closing
from threading import Event
from types import SimpleNamespace

import orjson
import pytest
from confluent_kafka import OFFSET_END, Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient

from tests.support.commands import TRIPCAST, tripcast, wait_until
from tests.support.kafka import await_records, broker_or_skip, stop
from tests.support.kafka_topics import (
    create_topic,
    environment,
    publish,
    read_committed,
    unique_settings,
)
from tests.support.platform_events import ROUTE, day_of, mds_id, traccar
from tripcast.schemas.errors import TripcastError
from tripcast.schemas.settings import EventSettings
from tripcast.streams.bridge import copying
from tripcast.streams.bridge.settings import BridgeSettings
from tripcast.streams.bridge.translating import Translator
from tripcast.streams.kafka.clients import client_config, connect
from tripcast.streams.kafka.partitioning import partition_for

# The real command, but it sends itself a signal once its second batch is all written.
SIGNALLED_MID_TRANSACTION = """
import itertools, signal, sys
from tripcast.cli.main import main
from tripcast.streams.bridge import copying

step, signal_number, calls = sys.argv.pop(1), int(sys.argv.pop(1)), itertools.count(1)

def interrupted(self, *arguments):
    if next(calls) == 2:
        self.flush()
        signal.raise_signal(signal_number)  # To this thread, so that it goes no further.
    getattr(super(copying.Producer, self), step)(*arguments)

copying.Producer = type("Producer", (copying.Producer,), {step: interrupted})
copying.BATCH_RECORDS = 50
main()
"""


@pytest.fixture
def topic(kafka):
    name = f"{kafka.app_id}.platform"
    create_topic(kafka, name, 3)
    return name


@pytest.fixture
def start(kafka, topic, launch):
    def started(*arguments, **options):
        quick = ["--platform-topic", topic, "--bridge-timeout-s", 2]
        return launch(kafka, *arguments, *quick, **options)

    return started


def inputs(kafka):
    """Each vehicle's starts and its ends, in the order of their topics."""
    found = defaultdict(list)
    for kind, name in enumerate(kafka.input_topics):
        for message in read_committed(kafka, name):
            found[kind, message.key()].append(message.value())
    return found


def translated(platform, records):
    translator = Translator(BridgeSettings(format=platform), EventSettings())
    found = defaultdict(list)
    for _, value in records:
        for record in translator.translate(orjson.loads(value), 2**60):
            found[record.kind, record.key].append(record.value)
    return found


def test_it_keys_by_vehicle_refuses_the_unreadable_and_goes_on_where_it_stopped(
    kafka, topic, start
):
    days = [list(day_of("mds", devices=5, day=day)) for day in range(2)]
    publish(kafka, topic, [(days[0][0][0], b"\xff\xfe"), *days[0]])
    first = start("bridge", "--format", "mds", "--partitioner", "crc32")
    await_records(kafka, kafka.ends_topic, 30)
    assert stop(first)[0] == "starts: 30, ends: 30, passed over: 30, dead letters: 1\n"

    publish(kafka, topic, days[1])
    second = start("bridge", "--format", "mds", "--partitioner", "crc32")
    await_records(kafka, kafka.ends_topic, 60)
    stop(second)
    assert inputs(kafka) == translated("mds", days[0] + days[1])
    for name in kafka.input_topics:
        for message in read_committed(kafka, name):
            assert message.partition() == partition_for(message.key(), 4, "crc32")
    [letter] = (orjson.loads(m.value()) for m in read_committed(kafka, kafka.dead_letters_topic))
    assert (letter["reason"], letter["value"]) == ("not_utf8", "//4=")
    assert (letter["topic"], letter["offset"]) == (topic, 0)


@pytest.mark.parametrize("step", ["send_offsets_to_transaction", "commit_transaction"])
def test_kill_9_inside_a_transaction_loses_and_repeats_nothing(kafka, topic, start, step):
    records = list(day_of("traccar", devices=20))
    publish(kafka, topic, records)
    doomed = [TRIPCAST[0], "-c", SIGNALLED_MID_TRANSACTION, step, str(signal.SIGKILL)]
    assert start("bridge", "--format", "traccar", program=doomed).wait(90) == -signal.SIGKILL
    heir = start("bridge", "--format", "traccar")
    await_records(kafka, kafka.ends_topic, 120)
    stop(heir)
    assert inputs(kafka) == translated("traccar", records)


def test_a_frozen_bridge_cannot_commit_what_another_has_taken_over(kafka, topic, start):
    records = list(day_of("traccar", devices=20))
    publish(kafka, topic, records)
    step = "send_offsets_to_transaction"
    freezing = [TRIPCAST[0], "-c", SIGNALLED_MID_TRANSACTION, step, str(signal.SIGSTOP)]
    frozen = start("bridge", "--format", "traccar", program=freezing)
    os.waitpid(frozen.pid, os.WUNTRACED)
    heir = start("bridge", "--format", "traccar")
    await_records(kafka, kafka.ends_topic, 120)
    stop(heir)

    frozen.send_signal(signal.SIGCONT)
    next_day = list(day_of("traccar", devices=20, day=1))
    publish(kafka, topic, next_day)
    await_records(kafka, kafka.ends_topic, 240)
    assert "going on from the last committed batch" in stop(frozen)[1]
    assert inputs(kafka) == translated("traccar", records + next_day)


def test_from_another_cluster_a_frozen_or_killed_bridge_loses_and_repeats_nothing(
    kafka, launch, tmp_path
):
    topic, step = f"{kafka.app_id}.theirs", "commit_transaction"
    records = list(day_of("traccar", devices=20))
    with broker_or_skip() as broker:
        theirs = unique_settings(broker.address)
        create_topic(theirs, topic, 3)
        publish(theirs, topic, records)
        (tmp_path / "theirs.toml").write_text(f'broker = "{broker.address}"')
        call = ["bridge", "--format", "traccar", "--platform-topic", topic, "--bridge-timeout-s", 2]
        call += ["--platform-config-file", tmp_path / "theirs.toml"]
        signalled = [TRIPCAST[0], "-c", SIGNALLED_MID_TRANSACTION, step]
        doomed = launch(kafka, *call, program=[*signalled, str(signal.SIGKILL)])
        assert doomed.wait(90) == -signal.SIGKILL
        frozen = launch(kafka, *call, program=[*signalled, str(signal.SIGSTOP)])
        os.waitpid(frozen.pid, os.WUNTRACED)
        heir = launch(kafka, *call)
        await_records(kafka, kafka.ends_topic, 120)
        stop(heir)

        # The other cluster's offsets are only a report, so wrong ones must not matter.
        group = Consumer(client_config(theirs, {"group.id": f"{kafka.app_id}-bridge-{topic}"}))
        group.commit(offsets=[TopicPartition(topic, n, 0) for n in range(3)], asynchronous=False)
        group.close()
        frozen.send_signal(signal.SIGCONT)
        next_day = list(day_of("traccar", devices=20, day=1))
        publish(theirs, topic, next_day)
        await_records(kafka, kafka.ends_topic, 240)
        stop(frozen)
    assert inputs(kafka) == translated("traccar", records + next_day)


def test_it_reports_an_outage_and_outlasts_it(kafka, kafka_broker, topic, start):
    days = [list(day_of("mds", devices=5, day=day)) for day in range(2)]
    publish(kafka, topic, days[0])
    running = start("bridge", "--format", "mds")
    await_records(kafka, kafka.ends_topic, 30)
    kafka_broker.restart()
    publish(kafka, topic, days[1])
    await_records(kafka, kafka.ends_topic, 60)
    assert "; reconnecting" in stop(running)[1]
    assert inputs(kafka) == translated("mds", days[0] + days[1])


def copy_one_end(kafka, topic, **others):
    """Runs a bridge in this process until it has committed an end. Returns its notices."""
    settings = BridgeSettings(format="traccar", platform_topic=topic, bridge_timeout_s=2, **others)
    notices = []
    copier = copying.Bridge(settings, EventSettings(), kafka, notices.append)
    copier.run(SimpleNamespace(is_set=lambda: copier.committed["ends"] > 0))
    return notices


def test_it_goes_on_after_kafka_has_dropped_its_offsets_but_rereads_a_recreated_topic(kafka, topic):
    admin, group = AdminClient(client_config(kafka)), f"{kafka.app_id}-bridge-{topic}"

    def copy(device):
        publish(kafka, topic, [(b"same partition", orjson.dumps(traccar("deviceStopped", device)))])
        copy_one_end(kafka, topic)
        return sorted(int(each.key()) for each in await_records(kafka, kafka.ends_topic, device))

    assert copy(1) == [1]
    # Expiry ends the same way: Kafka deletes an empty group with its last offset.
    admin.delete_consumer_groups([group])[group].result()
    assert copy(2) == [1, 2]
    admin.delete_topics([topic])[topic].result()
    wait_until(lambda: topic not in connect(kafka).topics, "the topic to go")
    create_topic(kafka, topic, 3)
    assert copy(3) == [1, 2, 3]


def send_stop(kafka, topic, device, partition, producer=None):
    producer = producer or Producer(client_config(kafka))
    producer.produce(topic, orjson.dumps(traccar("deviceStopped", device)), partition=partition)
    producer.flush(60)


def expire(kafka, topic, partition, below=OFFSET_END):
    """What retention does: the partition's first offset moves on."""
    admin = AdminClient(client_config(kafka))
    for answer in admin.delete_records([TopicPartition(topic, partition, below)]).values():
        answer.result()


@pytest.mark.parametrize("partition", [0, 1], ids=["one that it has read", "a quiet one"])
def test_it_stops_if_retention_has_overtaken_it_until_the_loss_is_accepted(kafka, topic, partition):
    send_stop(kafka, topic, 1, 0)
    copy_one_end(kafka, topic)
    send_stop(kafka, topic, 2, partition)
    expire(kafka, topic, partition)
    send_stop(kafka, topic, 3, partition)
    loss = f"partition {partition}: offsets {1 - partition} to {1 - partition} were deleted unread"
    with pytest.raises(TripcastError, match=f"{loss}.*--accept-lost-input"):
        copy_one_end(kafka, topic)
    assert any(loss in each for each in copy_one_end(kafka, topic, accept_lost_input=True))
    assert sorted(each.key() for each in await_records(kafka, kafka.ends_topic, 2)) == [b"1", b"3"]


def test_it_exits_with_1_if_retention_overtakes_it_while_it_runs(kafka, topic, start):
    running = start("bridge", "--format", "traccar")
    send_stop(kafka, topic, 1, 0)
    await_records(kafka, kafka.ends_topic, 1)
    running.send_signal(signal.SIGSTOP)
    for device in range(2, 9):  # A fetch that is under way may still bring the first of these.
        send_stop(kafka, topic, device, 0)
    expire(kafka, topic, 0)
    running.send_signal(signal.SIGCONT)
    _, notices = running.communicate(timeout=90)
    assert running.returncode == 1
    assert "to 7 were deleted unread" in notices.splitlines()[-1]


def test_the_expiry_of_a_transactions_marker_is_no_loss(kafka, topic, start):
    platform = Producer(client_config(kafka) | {"transactional.id": topic})
    platform.init_transactions(60)
    platform.begin_transaction()
    send_stop(kafka, topic, 1, 0, platform)
    platform.commit_transaction(60)
    running = start("bridge", "--format", "traccar")
    with closing(
        Consumer(client_config(kafka, {"group.id": f"{kafka.app_id}-bridge-{topic}"}))
    ) as group:
        asked = [TopicPartition(topic, 0)]
        wait_until(lambda: group.committed(asked, 60)[0].offset == 2, "it to pass the marker")
    stop(running)
    expire(kafka, topic, 0)
    send_stop(kafka, topic, 2, 0)
    copy_one_end(kafka, topic)
    assert len(await_records(kafka, kafka.ends_topic, 2)) == 2


def test_it_places_vehicles_as_the_inputs_other_producers_do(kafka, topic):
    others = [(b"van-%d" % n, b"{}") for n in range(30)]
    publish(kafka, kafka.starts_topic, others, "consistent_random")
    publish(kafka, topic, day_of("traccar", devices=8))
    copy_one_end(kafka, topic)
    ends = await_records(kafka, kafka.ends_topic, 1)
    placed = {(each.key(), each.partition()) for each in ends}
    assert placed == {(key, partition_for(key, 4, "crc32")) for key, _ in placed}
    assert placed != {(key, partition_for(key, 4, "murmur2")) for key, _ in placed}


def test_a_producer_that_ignores_its_timeout_is_replaced(kafka, topic, monkeypatch):
    released = Event()

    class Stuck(Producer):
        def send_offsets_to_transaction(self, *_):
            monkeypatch.undo()
            released.wait()

    monkeypatch.setattr(copying, "Producer", Stuck)
    publish(kafka, topic, [(b"7", orjson.dumps(traccar("deviceStopped")))])
    assert any("coordinator does not answer" in each for each in copy_one_end(kafka, topic))
    released.set()
    assert len(await_records(kafka, kafka.ends_topic, 1)) == 1


def test_the_platforms_aborted_records_are_not_copied(kafka, topic):
    platform = Producer(client_config(kafka) | {"transactional.id": topic})
    platform.init_transactions(60)
    for device, finish in [(1, platform.abort_transaction), (2, platform.commit_transaction)]:
        platform.begin_transaction()
        platform.produce(topic, orjson.dumps(traccar("deviceStopped", device)), partition=0)
        platform.flush(60)
        finish(60)
    copy_one_end(kafka, topic)
    await_records(kafka, kafka.ends_topic, 1)
    assert [message.key() for message in read_committed(kafka, kafka.ends_topic)] == [b"2"]


def test_a_day_of_each_platform_comes_out_as_predictions_and_regret(kafka, launch, tmp_path):
    for platform in ("traccar", "mds"):
        topic = f"{kafka.app_id}.{platform}"
        create_topic(kafka, topic, 2)
        publish(kafka, topic, day_of(platform, devices=3))
        launch(kafka, "bridge", "--format", platform, "--platform-topic", topic)
    zone = ["--timezone", "Europe/Stockholm"]
    launch(
        kafka, "worker", "--predictor", "bayes", "--data-dir", tmp_path, "--worker-port", 0, *zone
    )
    predictions, regrets = (
        [orjson.loads(message.value()) for message in await_records(kafka, topic, 36)]
        for topic in (kafka.predictions_topic, kafka.regret_topic)
    )
    for vehicle in ["1", "2", "3", *map(mds_id, (1, 2, 3))]:
        starts = [each for each in predictions if each["vehicle_id"] == vehicle]
        ends = [each for each in regrets if each["vehicle_id"] == vehicle]
        assert starts[0]["time"] == "2026-03-02T07:00:00+01:00"
        assert [start["trips_seen"] for start in starts] == list(range(6))
        assert [end["prediction_event_id"] for end in ends] == [s["event_id"] for s in starts]
        assert [(end["lat"], end["lon"]) for end in ends] == ROUTE[1:]
    assert read_committed(kafka, kafka.dead_letters_topic) == []


def test_a_wrong_call_gets_one_line(kafka):
    env = os.environ | environment(kafka)
    for arguments, status, words in [
        ([], 2, "--format"),
        (["--format", "mds", "--platform-topic", "nowhere"], 1, "no topic nowhere; check its name"),
        (["--format", "traccar-positions"], 1, "and --positions cut or follow"),
        (["--format", "mds", "--end-type", "x"], 2, "use --format custom"),
        (["--format", "mds", "--platform-topic", kafka.ends_topic], 2, "tripcast's own topics"),
    ]:
        [line] = tripcast("bridge", *arguments, status=status, env=env).stderr.splitlines()
        assert words in line
