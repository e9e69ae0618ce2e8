import struct

import orjson
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewPartitions

from tests.dashboard.outputs import erasure, hour_now, letter, prediction, regret, update
from tests.dashboard.served import dashboard, send, shadow_topic
from tests.support.commands import wait_until
from tests.support.kafka_topics import create_topic, publish, unique_settings
from tripcast.dashboard.feeds.batch import Stream
from tripcast.dashboard.feeds.kafka import KafkaFeed
from tripcast.streams.kafka.clients import client_config, connect
from tripcast.streams.kafka.reading import end_offsets
from tripcast.streams.kafka.receipts import ReceiptReader
from tripcast.streams.kafka.topics import TopicSettings, ensure_topics


def transact(kafka, events, *, commit, partition=0):
    producer = Producer(client_config(kafka) | {"transactional.id": kafka.app_id})
    producer.init_transactions(60)
    producer.begin_transaction()
    for event in events:
        producer.produce(kafka.regret_topic, orjson.dumps(event), b"key", partition)
    producer.flush(60)
    (producer.commit_transaction if commit else producer.abort_transaction)(60)


def figures(served):
    served.reach("live")
    return served.get("fleet"), served.get("vehicles"), served.get("vehicle", id="b")


def test_it_follows_commits_and_erasures_and_a_restart_shows_the_same(kafka):
    admin = AdminClient(client_config(kafka))
    with dashboard(kafka=kafka) as served:
        transact(kafka, [regret("aborted", 1)], commit=False)
        transact(kafka, [regret("a", 1)], commit=True)
        served.expect(trips=1)
        assert served.get("vehicle", id="aborted") == {"vehicle": None}

        for make in (prediction, regret):
            send(kafka, [make(name, n) for name in "abcdef" for n in range(1, 11)])
        send(kafka, [letter("a"), letter("b")])
        publish(kafka, kafka.regret_topic, [(None, b"\xff"), (b"a", None)])
        served.expect(trips=60, predictions=60, dead_letters=2, unreadable=2)

        send(kafka, [{"vehicle_id": "a", "time": "2200-01-01T00:00:00Z"}, erasure("b", 4.2)])
        served.expect(vehicles=5, trips=46, predictions=46, dead_letters=1)

        admin.create_partitions([NewPartitions(kafka.regret_topic, 5)])[kafka.regret_topic].result()
        transact(kafka, [regret("g", 1)], commit=True, partition=4)
        served.expect(trips=47)
        before = figures(served)
    with dashboard(kafka=kafka) as served:
        assert figures(served) == before


def test_every_erasure_is_read_before_any_output(kafka):
    send(kafka, [regret(str(n), 1) for n in range(50)] + [erasure(str(n), 9) for n in range(50)])
    feed, streams = KafkaFeed(kafka, None), []

    def is_live():
        batch = feed.read()
        streams.extend(record.stream for record in batch.records)
        return batch.state == "live"

    wait_until(is_live, "the end of the topics")
    feed.close()
    assert streams == [Stream.ERASURES] * 50 + [Stream.REGRET] * 50


def test_it_waits_for_its_topics_and_rides_out_a_broker_restart(kafka_broker):
    kafka = unique_settings(kafka_broker.address, connect_timeout_s=1)
    with dashboard(kafka=kafka) as served:
        wait_until(
            lambda: "run `tripcast topics`" in (served.get("status")["problem"] or ""), "the advice"
        )
        ensure_topics(
            kafka.model_copy(update={"connect_timeout_s": 30}), TopicSettings(partitions=1)
        )
        send(kafka, [regret("a", 1)])
        served.expect(trips=1)
        kafka_broker.stop()
        try:
            assert kafka.broker in served.reach("disconnected")["problem"]
            assert served.get("fleet")["trips"] == 1
        finally:
            kafka_broker.start()
        send(kafka, [regret("a", 2)])
        served.expect(trips=2)
        assert served.reach("live")["problem"] is None


def delete_all_records(kafka, topic):
    admin = AdminClient(client_config(kafka))
    for done in admin.delete_records(end_offsets(kafka, [topic])).values():
        done.result()


def test_by_default_it_outlives_restarts_and_retention_but_not_erasures(
    kafka, tmp_path, monkeypatch
):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    create_topic(kafka, shadow_topic(kafka), 1)
    lats = {"a": 57.123456789, "b": 57.2, "c": 57.3}
    options = "--shadow-topic", shadow_topic(kafka)
    send(kafka, [regret(name, n, lat=lats[name]) for name in "abc" for n in (1, 2)])
    send(kafka, [regret(name, 1, hit=False, is_shadow=True) for name in "abz"])
    with dashboard(*options, kafka=kafka) as served:
        served.reach("live")
        served.expect(trips=6)
    (index,) = tmp_path.rglob("dashboard.sqlite")
    assert (index.stat().st_mode & 0o777, index.parent.stat().st_mode & 0o777) == (0o600, 0o700)
    assert struct.pack(">d", lats["a"]) in index.read_bytes()
    send(kafka, [regret("never read", 1)])
    delete_all_records(kafka, kafka.regret_topic)
    send(kafka, [regret("b", 3), erasure("a", hour_now() + 1)])
    with dashboard(*options, kafka=kafka) as served:
        assert served.get("vehicle", id="a") == {"vehicle": None}
        served.expect(trips=5, vehicles=2, state="live")
        assert served.get("v1/summary")["shadow"]["trips"] == 1
        assert "while the dashboard was stopped" in served.get("status")["notice"]
        erased = {end.partition: end.offset for end in end_offsets(kafka, [kafka.erasures_topic])}
        receipts = ReceiptReader(kafka)
        wait_until(lambda: [r.has_done(erased) for r in receipts.read()] == [True], "a receipt")
        for path in index.parent.iterdir():
            assert struct.pack(">d", lats["a"]) not in path.read_bytes()
        with dashboard(kafka=kafka) as second:
            second.expect(trips=1, state="live")


def test_topics_that_are_made_again_or_made_late_are_read_afresh(kafka):
    send(kafka, [regret("old", n) for n in range(1, 30)])
    with dashboard(kafka=kafka) as served:
        served.expect(trips=29, state="live")
        admin = AdminClient(client_config(kafka))
        admin.delete_topics([kafka.regret_topic])[kafka.regret_topic].result()
        wait_until(lambda: kafka.regret_topic not in connect(kafka).topics, "the deletion")
        create_topic(kafka, kafka.regret_topic, 2)
        create_topic(kafka, kafka.updates_topic, 2)
        send(kafka, [regret("old", 40), regret("new", 1), update("new", hour_now() + 0.4, 5)])
        served.expect(trips=2, vehicles=2, trips_under_way=1, clock="wall", state="live")
        assert "made again" in served.get("status")["notice"]
