import orjson
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions

from tests.dashboard.outputs import erasure, letter, prediction, regret, stream_of
from tests.dashboard.served import dashboard
from tests.support.commands import wait_until
from tests.support.kafka_topics import publish, unique_settings
from tripcast.dashboard.feed import Stream
from tripcast.dashboard.kafka_feed import KafkaFeed
from tripcast.streams.kafka.clients import client_config
from tripcast.streams.kafka.topics import TopicSettings, ensure_topics


def send(kafka, events):
    for stream, topic in zip(Stream, (*kafka.output_topics, kafka.erasures_topic), strict=True):
        records = [
            ((event.get("vehicle_id") or event["key"]).encode(), orjson.dumps(event))
            for event in events
            if stream_of(event) is stream
        ]
        if records:
            publish(kafka, topic, records)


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


def expect_fleet(served, **expected):
    wait_until(lambda: expected.items() <= served.get("fleet").items(), expected)


def test_it_follows_commits_erasures_and_retention_and_a_restart_shows_the_same(kafka):
    admin = AdminClient(client_config(kafka))
    with dashboard(kafka=kafka) as served:
        transact(kafka, [regret("aborted", 1)], commit=False)
        transact(kafka, [regret("expiring", 1)], commit=True)
        expect_fleet(served, trips=1)
        assert served.get("vehicle", id="aborted") == {"vehicle": None}
        # Two records and two transaction markers.
        for done in admin.delete_records([TopicPartition(kafka.regret_topic, 0, 4)]).values():
            done.result()
        expect_fleet(served, trips=0, vehicles=0)

        for make in (prediction, regret):
            send(kafka, [make(name, n) for name in "abcdef" for n in range(1, 11)])
        send(kafka, [letter("a"), letter("b")])
        publish(kafka, kafka.regret_topic, [(None, b"\xff"), (b"a", None)])
        expect_fleet(served, trips=60, predictions=60, dead_letters=2, unreadable=2)

        send(kafka, [{"vehicle_id": "a", "time": "2200-01-01T00:00:00Z"}, erasure("b", 4.2)])
        expect_fleet(served, vehicles=5, trips=46, predictions=46, dead_letters=1)

        admin.create_partitions([NewPartitions(kafka.regret_topic, 5)])[kafka.regret_topic].result()
        transact(kafka, [regret("g", 1)], commit=True, partition=4)
        expect_fleet(served, trips=47)
        before = figures(served)
    with dashboard(kafka=kafka) as served:
        assert figures(served) == before


def test_every_erasure_is_read_before_any_output(kafka):
    send(kafka, [regret(str(n), 1) for n in range(50)] + [erasure(str(n), 9) for n in range(50)])
    feed, streams = KafkaFeed(kafka), []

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
        expect_fleet(served, trips=1)
        kafka_broker.stop()
        try:
            assert kafka.broker in served.reach("disconnected")["problem"]
            assert served.get("fleet")["trips"] == 1
        finally:
            kafka_broker.start()
        send(kafka, [regret("a", 2)])
        expect_fleet(served, trips=2)
        assert served.reach("live")["problem"] is None
