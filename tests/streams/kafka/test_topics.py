import asyncio
import os
import re
from concurrent.futures import Future

import pytest
from aiokafka import AIOKafkaConsumer
from confluent_kafka import KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from tests.support.commands import tripcast, wait_until
from tests.support.kafka_topics import create_topic, environment, unique_settings
from tripcast.schemas.errors import TripcastError
from tripcast.streams.kafka.clients import client_config, connect
from tripcast.streams.kafka.durability import survey, warnings_for
from tripcast.streams.kafka.settings import KafkaSettings
from tripcast.streams.kafka.topics import TopicSettings, check_topics, ensure_topics


@pytest.fixture
def bare(kafka_broker):
    """Settings whose topics do not exist yet."""
    return unique_settings(kafka_broker.address)


def existing(kafka):
    return set(connect(kafka).topics) & set(kafka.all_topics)


def topics_command(kafka, *flags):
    """What it says of each topic, and its warnings."""
    done = tripcast("topics", *flags, env=os.environ | environment(kafka))
    rows = [re.split(r"  +", line) for line in done.stdout.splitlines()]
    return {name: facts for name, *facts in rows}, done.stderr.splitlines()


def test_the_command_creates_the_topics_once(bare):
    compacted = {bare.changelog_topic, bare.erasures_topic}
    for flags, state in [(["--partitions", 3, "--retention-days", 1.5], "created"), ([], "exists")]:
        facts, [warning] = topics_command(bare, *flags)
        common = [state, "3 partitions", "1 replica", "at least 1 in sync"]
        assert facts == {
            name: [*common, "compacted" if name in compacted else "kept 1.5 days"]
            for name in bare.all_topics
        }
        assert warning.startswith("Warning: Fewer than 3 replicas")


def test_retention_is_set_only_on_new_topics_and_the_command_says_so(bare):
    create_topic(bare, bare.starts_topic, 1)
    facts, warnings = topics_command(bare, "--retention-days", -1)
    assert facts[bare.starts_topic][-1] == "kept 7 days"
    assert facts[bare.ends_topic][-1] == "kept for ever"
    assert warnings[-1].endswith(
        f"retention.ms=-1 with kafka-configs.sh. Topics: {bare.starts_topic}"
    )


@pytest.mark.parametrize("days", [0, -2])
def test_a_retention_that_keeps_nothing_is_refused(days):
    with pytest.raises(ValueError, match="-1 to keep records for ever"):
        TopicSettings(retention_days=days)


@pytest.mark.cluster
def test_topics_meet_the_promise_even_if_a_broker_is_down_and_weaker_ones_are_named(cluster):
    kafka = unique_settings(cluster.address)
    cluster.nodes[2].kill()
    cluster.wait_for_failover(cluster.nodes[2])
    facts, warnings = topics_command(kafka, "--partitions", 1)
    assert {tuple(each[2:4]) for each in facts.values()} == {("3 replicas", "at least 2 in sync")}
    assert warnings == []

    cluster.configure("topic", kafka.changelog_topic, {"min.insync.replicas": "1"})
    cluster.configure("topic", kafka.ends_topic, {"unclean.leader.election.enable": "true"})
    wait_until(lambda: len(topics_command(kafka)[1]) == 2, "the brokers to hear of the change")
    unclean, lone = topics_command(kafka)[1]
    assert lone.endswith(f"replicas=2 with kafka-configs.sh. Topics: {kafka.changelog_topic}")
    assert unclean.endswith(f"enable=false with kafka-configs.sh. Topics: {kafka.ends_topic}")


def test_new_topics_take_the_count_of_an_existing_input(bare):
    create_topic(bare, bare.ends_topic, 3)
    assert set(ensure_topics(bare, TopicSettings())) == set(bare.all_topics) - {bare.ends_topic}
    assert set(check_topics(bare, bare.all_topics).values()) == {3}


def test_a_new_app_id_gets_only_a_changelog(kafka):
    shadow = kafka.model_copy(update={"app_id": f"{kafka.app_id}-shadow"})
    assert ensure_topics(shadow, TopicSettings()) == [shadow.changelog_topic]
    assert check_topics(shadow, [shadow.changelog_topic]) == {shadow.changelog_topic: 4}


def test_another_count_for_existing_inputs_is_refused(kafka):
    with pytest.raises(TripcastError, match=r"already has 4 partitions.*leave --partitions out"):
        ensure_topics(kafka, TopicSettings(partitions=6))


def test_inputs_with_different_counts_are_refused_before_anything_is_created(bare):
    create_topic(bare, bare.starts_topic, 2)
    create_topic(bare, bare.ends_topic, 3)
    with pytest.raises(TripcastError, match=r"starts has 2 partitions and .*ends has 3.*recreate"):
        ensure_topics(bare, TopicSettings())
    with pytest.raises(TripcastError, match="would not meet"):
        check_topics(bare, bare.input_topics)
    assert existing(bare) == set(bare.input_topics)


@pytest.mark.parametrize("mode", ["cut", "follow"])
def test_positions_get_their_topics_with_the_changelogs_count(kafka, mode):
    tracking = kafka.model_copy(update={"positions": mode})
    assert ensure_topics(tracking, TopicSettings()) == [kafka.positions_topic, kafka.updates_topic]
    assert set(check_topics(tracking, tracking.all_topics).values()) == {4}
    create_topic(kafka, odd := f"{kafka.app_id}.odd", 3)
    with pytest.raises(TripcastError, match=f"{odd} has 3"):
        ensure_topics(tracking.model_copy(update={"positions_topic": odd}), TopicSettings())


def test_a_changelog_with_another_count_is_refused(bare):
    create_topic(bare, bare.starts_topic, 2)
    create_topic(bare, bare.changelog_topic, 1, {"cleanup.policy": "compact"})
    with pytest.raises(TripcastError, match=r"has 2 partitions but .*changelog has 1.*docs/backup"):
        check_topics(bare, [bare.starts_topic, bare.changelog_topic])


@pytest.mark.parametrize(
    ("setting", "policy"),
    [
        ("changelog_topic", "delete"),
        ("changelog_topic", "compact,delete"),
        ("erasures_topic", "delete"),
    ],
)
def test_a_topic_that_retention_would_eat_is_refused(bare, setting, policy):
    name = getattr(bare, setting)
    create_topic(bare, name, 1, {"cleanup.policy": policy})
    with pytest.raises(TripcastError, match=f"{name} --add-config cleanup.policy=compact"):
        ensure_topics(bare, TopicSettings(partitions=1))


def refuse_settings(monkeypatch, refused, code):
    """Puts a managed service's rule in front of the broker. Returns what each topic was given."""
    given = {}

    class Managed(AdminClient):
        def create_topics(self, topics, **options):
            [topic] = topics
            if refused.isdisjoint(topic.config):
                given[topic.topic] = set(topic.config)
                return super().create_topics(topics, **options)
            answer = Future()
            answer.set_exception(KafkaException(KafkaError(code, "not on this plan")))
            return {topic.topic: answer}

    monkeypatch.setattr("tripcast.streams.kafka.topics.AdminClient", Managed)
    return given


LAG, SEGMENT = "max.compaction.lag.ms", "segment.bytes"
SAFETY = {"min.insync.replicas", "unclean.leader.election.enable"}


@pytest.mark.parametrize(
    ("refused", "code"),
    [
        pytest.param({LAG, SEGMENT, *SAFETY}, KafkaError.INVALID_CONFIG, id="MSK Serverless"),
        pytest.param({SEGMENT}, KafkaError.INVALID_REQUEST, id="MSK Express"),
        pytest.param({LAG}, KafkaError.POLICY_VIOLATION, id="a policy"),
    ],
)
def test_only_the_settings_that_a_service_refuses_are_left_out(bare, monkeypatch, refused, code):
    given = refuse_settings(monkeypatch, refused, code)
    assert ensure_topics(bare, TopicSettings(partitions=1, retention_days=9)) == list(
        bare.all_topics
    )
    assert given[bare.changelog_topic] == {"cleanup.policy", LAG, SEGMENT, *SAFETY} - refused
    assert given[bare.starts_topic] == {"retention.ms", *SAFETY} - refused
    assert (LAG in "".join(warnings_for(survey(bare, bare.all_topics)))) == (LAG in refused)


def test_compaction_is_never_left_out(bare, monkeypatch):
    refuse_settings(monkeypatch, {"cleanup.policy"}, KafkaError.INVALID_CONFIG)
    with pytest.raises(TripcastError, match=r"cannot create the topic .*: not on this plan"):
        ensure_topics(bare, TopicSettings(partitions=1))
    assert bare.changelog_topic not in existing(bare)


def test_more_copies_than_brokers_is_refused(bare):
    with pytest.raises(TripcastError, match="lower --replication"):
        ensure_topics(bare, TopicSettings(replication=3))


@pytest.fixture
def embedded():
    """Settings for librdkafka's own broker, which creates any topic that a client may create."""
    owner = Producer({"test.mock.num.brokers": 1, "log_level": 0})
    [broker] = owner.list_topics(timeout=10).brokers.values()
    yield unique_settings(f"{broker.host}:{broker.port}")
    del owner


def test_a_check_names_missing_topics_and_creates_none(bare, embedded):
    for kafka in (bare, embedded):
        with pytest.raises(
            TripcastError, match=r"no topic .*starts, .*ends; run `tripcast topics`"
        ):
            check_topics(kafka, kafka.input_topics)
        assert existing(kafka) == set()


def test_the_embedded_broker_gets_its_topics(embedded):
    assert ensure_topics(embedded, TopicSettings()) == list(embedded.all_topics)
    assert ensure_topics(embedded, TopicSettings()) == []
    assert set(check_topics(embedded, embedded.all_topics).values()) == {4}


def test_aiokafka_joins_a_group_and_reads_only_what_was_committed(kafka):
    producer = Producer(client_config(kafka) | {"transactional.id": kafka.app_id})
    producer.init_transactions(60)
    for value, finish in [
        (b"no", producer.abort_transaction),
        (b"yes", producer.commit_transaction),
    ]:
        producer.begin_transaction()
        producer.produce(kafka.starts_topic, value, partition=0)
        producer.flush(60)
        finish(60)

    async def first_value():
        async with AIOKafkaConsumer(
            kafka.starts_topic,
            bootstrap_servers=kafka.broker,
            group_id=kafka.app_id,
            isolation_level="read_committed",
            auto_offset_reset="earliest",
        ) as consumer:
            return (await asyncio.wait_for(consumer.getone(), 60)).value

    assert asyncio.run(first_value()) == b"yes"


def test_a_second_application_that_names_no_stops_topic_keeps_out_of_the_first_ones():
    assert KafkaSettings().stops_topic == "vehicle-stops"
    assert KafkaSettings(predictions_topic="shadow").stops_topic == "shadow-stops"
    assert KafkaSettings(predictions_topic="shadow", stops_topic="").stops_topic == ""
