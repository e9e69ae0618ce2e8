"""Every real trip in each format, through a stopped registry and a killed worker.

It takes minutes, so it is a command: python -m tests.streams.registry.real_trips VED_CSV
"""

import sys
import tempfile
from importlib.resources import files
from pathlib import Path

from google.protobuf.json_format import ParseDict

from tests.streams.registry.test_on_kafka import outcome_of, send_as
from tests.support.commands import wait_until
from tests.support.kafka_broker import KafkaBroker
from tests.support.kafka_topics import read_committed, unique_settings
from tests.support.outcomes import assert_same, direct_outcome, wait_until_consumed
from tests.support.platform_serializers import FIELD_FLAGS, FORMATS, deserializer
from tests.support.records import file_records
from tests.support.schema_registry import SchemaRegistry
from tests.support.workers import WorkerProcess
from tripcast.streams.kafka.topics import TopicSettings, ensure_topics

FLAGS = *FIELD_FLAGS, "--session-timeout-s", 10
PATIENCE_S = 900
# Confluent's deserializers are slow, so they read one output in this many.
SAMPLED = 50


def work_through_an_outage(kafka, registry, folder):
    """Returns how many trips the first worker had committed when it was killed."""
    with WorkerProcess(kafka, folder / "lost", *FLAGS) as doomed:
        doomed.wait_ready()
        wait_until(lambda: doomed.metric("trips_learned_total") >= 3000, "3,000 trips", PATIENCE_S)
        registry.stop()
    learned = len(read_committed(kafka, kafka.regret_topic))
    with WorkerProcess(kafka, folder / "new", *FLAGS) as worker:
        wait_until(lambda: worker.metric("schema_registry_wait_seconds") > 2, "a wait", PATIENCE_S)
        registry.start()
        wait_until_consumed(kafka, PATIENCE_S)
        worker.stop()
    return learned


def read_as_confluent_does(kafka, expected):
    for topic, schema, by_vehicle in (
        (kafka.predictions_topic, "trip-predictions", expected.predictions),
        (kafka.regret_topic, "trip-regret", expected.regret),
    ):
        proto = (files("tripcast.schemas") / "protobuf" / f"{schema}.proto").read_text()
        read = deserializer(kafka.output_format, kafka.schema_registry_url, topic, proto)
        due = {vehicle_id.encode(): iter(events) for vehicle_id, events in by_vehicle.items()}
        pairs = [(each.value(), next(due[each.key()])) for each in read_committed(kafka, topic)]
        for value, event in pairs[::SAMPLED]:
            theirs = read(value)
            if kafka.output_format == "protobuf":
                assert theirs == ParseDict(event, type(theirs)())
            else:
                assert {key: theirs[key] for key in event} == event


def main(ved_trips, *names):
    records = list(file_records(Path(ved_trips)))
    expected = direct_outcome(records)
    with KafkaBroker() as broker, SchemaRegistry() as registry:
        for name in names or FORMATS:
            kafka = unique_settings(
                broker.address, schema_registry_url=registry.url, output_format=name
            )
            ensure_topics(kafka, TopicSettings(partitions=4))
            send_as(name, kafka, registry, records)
            with tempfile.TemporaryDirectory() as folder:
                learned = work_through_an_outage(kafka, registry, Path(folder))
            assert learned < len(records) / 2, "the worker was done before it could be killed"
            assert_same(found := outcome_of(kafka), expected)
            read_as_confluent_does(kafka, expected)
            print(
                f"{name}: {len(records):,} inputs gave the plain run's {found.count():,} outputs, "
                f"{len(found.dead_letters)} of them dead letters; killed after {learned:,} trips",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
