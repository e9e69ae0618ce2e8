"""Real Kafka, a real Schema Registry and Confluent's own serializers. One file, so one registry."""

import os
import re
import shlex
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from pathlib import Path

import orjson
import pytest
from confluent_kafka import Producer
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext
from google.protobuf.json_format import ParseDict
from google.protobuf.message_factory import GetMessageClass

from tests.dashboard.served import dashboard
from tests.streams.engine.test_stops_and_plans import DEPOT, START_S, A, B, plan, record, round_of
from tests.support.commands import tripcast
from tests.support.kafka import await_records, stop
from tests.support.kafka_broker import unused_port
from tests.support.kafka_jars import KafkaUnavailableError
from tests.support.kafka_link import Link
from tests.support.kafka_topics import create_topic, environment, publish, read_committed
from tests.support.outcomes import (
    assert_same,
    direct_outcome,
    folder_outcome,
    kafka_outcome,
)
from tests.support.platform_serializers import FIELD_FLAGS, FORMATS, deserializer, serializer
from tests.support.records import (
    HOME,
    WORK,
    at,
    commute,
    file_records,
    send,
    start,
    tracked_commute,
)
from tests.support.schema_registry import API_PATH, SchemaRegistry
from tests.support.workers import WorkerProcess, work_off
from tripcast.schemas.codecs.framing import schema_id_for
from tripcast.schemas.codecs.protobuf_files import as_base64, load_file
from tripcast.schemas.dead_letters import RefusedError
from tripcast.schemas.events import Kind
from tripcast.streams.kafka.clients import client_config
from tripcast.streams.kafka.settings import KafkaSettings
from tripcast.streams.kafka.topics import TopicSettings, ensure_topics
from tripcast.streams.registry.errors import RegistryUnavailableError
from tripcast.streams.registry.formats import OUTPUT_SCHEMAS, Formats

PASSWORD = "sesame-for-the-registry"
TRACE = b"00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"


@pytest.fixture(scope="module")
def registry():
    try:
        registry = SchemaRegistry()
    except KafkaUnavailableError as error:
        pytest.skip(str(error))
    with registry:
        yield registry


@pytest.fixture
def link(registry):
    """The way to the registry, which can be closed or made to hang."""
    link = Link(unused_port(), registry.port)
    link.open()
    yield link
    link.close()


def using(kafka, url, **others):
    return KafkaSettings(**dict(kafka) | {"schema_registry_url": url, **others})


def send_as(name, kafka, registry, records):
    """Subjects are named after the format, since one subject cannot hold several."""
    write = serializer(name, registry.url, f"theirs-{name}")
    for kind, topic in zip(kafka.input_kinds, kafka.input_topics, strict=True):
        publish(kafka, topic, [(it.key, write(it.value)) for it in records if it.kind is kind])


def outcome_of(kafka):
    return kafka_outcome(kafka, Formats(kafka).output_as_json)


def test_real_trips_whose_format_keeps_changing_give_the_plain_results(
    kafka, registry, ved_trips, tmp_path
):
    records = [each for each in file_records(ved_trips) if each.key.endswith(b"55")]
    kafka, size = using(kafka, registry.url, output_format="protobuf"), len(records) // 4 + 1
    for at_, name in enumerate(("json", *FORMATS)):
        send_as(name, kafka, registry, records[at_ * size : (at_ + 1) * size])
    expected = direct_outcome(records)
    with WorkerProcess(kafka, tmp_path / "state", *FIELD_FLAGS, "--carry", "tenant") as worker:
        await_records(kafka, kafka.regret_topic, trips := sum(map(len, expected.regret.values())))
        worker.stop()
    found = outcome_of(kafka)
    for events in (*found.predictions.values(), *found.regret.values(), *found.stops.values()):
        for event in events:
            assert event.pop("carried") == {"tenant": f"tenant of {event['vehicle_id']}"}
    assert trips > 100
    assert_same(found, expected)
    with dashboard(kafka=kafka) as served:
        served.expect(trips=trips, unreadable=0)


@pytest.mark.parametrize("name", FORMATS)
def test_confluents_deserializers_read_our_outputs(kafka, registry, name):
    kafka = using(kafka, registry.url, output_format=name, positions="follow")
    records = [*tracked_commute("car", range(3), with_trips=True), start("car", "x", None, HOME)]
    outcome, formats = direct_outcome(records, positions="follow"), Formats(kafka)
    by_output = outcome.predictions["car"], outcome.regret["car"], outcome.dead_letters
    by_output += (outcome.updates["car"], outcome.stops["car"])
    carried = {"text": "å", "zero": 0, "number": 0.5, "flag": False}
    for topic, schema, events in zip(kafka.output_topics, OUTPUT_SCHEMAS, by_output, strict=True):
        proto = (files("tripcast.schemas") / "protobuf" / f"{schema}.proto").read_text()
        read = deserializer(name, registry.url, topic, proto)
        for event in events[-6:]:
            theirs = read(formats.encoder(topic)(event))
            if name == "protobuf":
                assert theirs == ParseDict(event, type(theirs)())
            else:
                assert {key: theirs[key] for key in event} == event
        event = events[-1] | ({} if topic == kafka.dead_letters_topic else {"carried": carried})
        as_json = Formats(kafka).output_as_json(formats.encoder(topic)(event))
        assert orjson.loads(as_json) == event


def test_a_plan_in_avro_is_read_like_one_in_json(kafka, registry, tmp_path):
    def record_of(name, **types):
        fields = [{"name": field, "type": type_} for field, type_ in types.items()]
        return {"type": "record", "name": name, "fields": fields}

    stops = {
        "type": "array",
        "items": record_of("Stop", stop_id="string", lat="double", lon="double"),
    }
    schema = record_of("Plan", vehicle_id="string", time="long", stops=stops)
    write = AvroSerializer(
        SchemaRegistryClient({"url": registry.url}), orjson.dumps(schema).decode()
    )
    kafka = using(kafka, registry.url, positions="cut", plans=True)
    ensure_topics(kafka, TopicSettings())
    ours, fixes = plan([A, B]), round_of([DEPOT, A, B])
    theirs = write(orjson.loads(ours.value), SerializationContext(kafka.plans_topic, "value"))
    publish(kafka, kafka.plans_topic, [(ours.key, theirs)])
    send(kafka, fixes)
    work_off(kafka, tmp_path)
    assert_same(outcome_of(kafka), direct_outcome([ours, *fixes], positions="cut", plans=True))


def test_plans_in_protobuf_are_read_like_those_in_json(kafka, registry, tmp_path):
    proto = """syntax = "proto3"; package acme;
    import "google/protobuf/duration.proto";
    import "google/protobuf/timestamp.proto";
    message Stop {
      string stop_id = 1; double lat = 2; double lon = 3; float radius_m = 4; uint32 drive_s = 5;
      google.protobuf.Timestamp planned_time = 6; google.protobuf.Duration service_s = 7;
    }
    message Plan { string vehicle_id = 1; int64 time = 2; repeated Stop stops = 3; }"""
    their_plan = GetMessageClass(load_file(proto, {}).message_types_by_name["Plan"])
    write = ProtobufSerializer(their_plan, SchemaRegistryClient({"url": registry.url}))
    kafka = using(kafka, registry.url, positions="cut", plans=True)
    ensure_topics(kafka, TopicSettings())

    # Protobuf sends nothing for what the second stop lacks, nor for the list that clears a plan.
    first, second = orjson.loads(plan([A, B]).value)["stops"]
    first |= {"radius_m": 150, "drive_s": 240}
    ours = [plan([], stops=[first | {"planned_time": START_S + 200, "service_s": 180}, second])]
    first |= {"planned_time": {"seconds": START_S + 200}, "service_s": {"seconds": 180}}
    ours.append(plan([], time=START_S + 600))
    context = SerializationContext(kafka.plans_topic, "value")
    for each, stops in zip(ours, ([first, second], []), strict=True):
        theirs = their_plan(**orjson.loads(each.value) | {"stops": stops})
        publish(kafka, kafka.plans_topic, [(each.key, write(theirs, context))])
    fixes = round_of([DEPOT, A, B])
    off = orjson.loads(fixes[-1].value)  # With no plan, it takes a second one to end the trip.
    fixes.append(record(Kind.POSITION, **off | {"time": off["time"] + 10}))
    send(kafka, fixes)
    work_off(kafka, tmp_path)

    found = outcome_of(kafka)
    assert_same(found, direct_outcome([*ours, *fixes], positions="cut", plans=True))
    assert not found.dead_letters
    planned = found.predictions["van"][0]["planned"]
    assert [stop["planned_time"] is None for stop in planned] == [False, True]
    assert found.updates["van"][-1]["planned"] == []


def test_run_reads_back_what_it_writes(kafka, registry, tmp_path):
    records = commute("car", range(3))
    names = {Kind.START: "trip_start", Kind.END: "trip_end"}
    lines = [orjson.dumps(orjson.loads(it.value) | {"type": names[it.kind]}) for it in records]
    (tmp_path / "in.jsonl").write_bytes(b"\n".join([*lines, b"{}"]))
    kafka = using(kafka, registry.url, output_format="avro")
    flags = "--out", tmp_path, "--broker", kafka.broker
    tripcast("run", tmp_path / "in.jsonl", *flags, env=os.environ | environment(kafka))
    found = folder_outcome(tmp_path)
    assert found.dead_letters.pop()["reason"] == "bad_type"
    assert_same(found, direct_outcome(records))
    for topic in kafka.output_topics:
        assert {message.value()[0] for message in read_committed(kafka, topic)} == {0}


def test_with_the_registry_away_a_worker_waits_and_is_killed_and_nothing_is_lost(
    kafka, registry, link, tmp_path
):
    login = {"schema_registry_username": "key", "schema_registry_password": PASSWORD}
    kafka = using(kafka, f"http://{link.address}{API_PATH}", **login)
    first, later = (
        [it for n in range(8) for it in commute(f"car-{n}", days)] for days in ([0, 1], [2, 3])
    )
    # With no start to go before it, each end is held for as long as the first worker lives.
    send_as("avro", kafka, registry, [it for it in first if it.kind is Kind.END])
    flags = *FIELD_FLAGS, "--log-level", "debug", "--session-timeout-s", 2, "--grace-s", 3600
    with WorkerProcess(kafka, tmp_path / "lost", *flags) as doomed:
        doomed.wait_for_metric("events_total", len(first) // 2)
    link.close()
    with WorkerProcess(kafka, tmp_path / "new", *flags) as worker:
        send_as("json", kafka, registry, [it for it in first if it.kind is Kind.START])
        await_records(kafka, kafka.regret_topic, len(first) // 2)
        send_as("protobuf", kafka, registry, later)
        worker.wait_for_metric("schema_registry_wait_seconds", 1)
        assert worker.metric("input_lag") > 0
        assert re.search("WARNING.*cannot reach the Schema Registry", worker.log)
        link.open()
        await_records(kafka, kafka.regret_topic, len(first + later) // 2)
        assert worker.metric("schema_registry_wait_seconds") == 0
        worker.stop()
    assert_same(outcome_of(kafka), direct_outcome(first + later))
    assert PASSWORD not in doomed.log + worker.log


def test_bad_records_are_dead_letters_that_say_why_and_traces_pass(kafka, registry, tmp_path):
    kafka = using(kafka, registry.url)
    event = start("car", "a", at(0, 8), HOME).value
    avro, protobuf = (serializer(it, registry.url, f"theirs-{it}")(event) for it in FORMATS[:2])
    cases = [
        (schema_id_for(9999) + avro[5:], "unknown_schema", "no schema 9999"),
        (b"\0\xff\xff\xff\xff" + avro[5:], "unknown_schema", "no schema 4294967295"),
        (b"\1" + bytes(20), "unknown_schema", "no schema 00000000-"),
        (avro[:3], "bad_payload", "cut short"),
        (avro[:-2], "bad_payload", "Avro value is cut short"),
        (protobuf[:-2], "bad_payload", "Protobuf value is cut short"),
        (avro + bytes(70_000), "too_large", "max_event_bytes"),
        (b'{"vin": "car"}', "bad_time", "read from recorded_at"),
    ]
    producer = Producer(client_config(kafka, {"partitioner": "murmur2_random"}))
    for value, *_ in cases:
        producer.produce(kafka.starts_topic, value, b"car", headers={"traceparent": TRACE})
    headers = {"traceparent": TRACE, "__value_schema_id": avro[:5]}
    producer.produce(kafka.starts_topic, avro[5:], b"car", headers=headers)
    producer.flush(30)
    with WorkerProcess(kafka, tmp_path / "state", *FIELD_FLAGS):
        predictions = await_records(kafka, kafka.predictions_topic, 1)
    letters = read_committed(kafka, kafka.dead_letters_topic)
    for (_, reason, words), message in zip(cases, letters, strict=True):
        letter = orjson.loads(message.value())
        assert (letter["reason"], words in letter["message"]) == (reason, True), letter["message"]
    assert all(each.headers() == [("traceparent", TRACE)] for each in (*letters, *predictions))


def test_only_the_registrys_own_word_makes_a_schema_unknown(registry, link):
    def ask(url):
        formats = Formats(KafkaSettings(schema_registry_url=url))
        return formats.read(formats.decoder(value := schema_id_for(9999) + b"?"), value)

    with pytest.raises(RefusedError):
        ask(registry.url)
    with pytest.raises(RegistryUnavailableError, match="HTTP 404; check the path"):
        ask(f"http://{link.address}/elsewhere")
    link.cut()
    with pytest.raises(RegistryUnavailableError, match="timed out"):
        ask(f"http://{link.address}{API_PATH}")


def test_a_later_version_and_a_schema_registered_as_text_are_read(registry):
    client = SchemaRegistryClient({"url": registry.url})
    formats = Formats(KafkaSettings(schema_registry_url=registry.url))
    versions = {
        "string vin = 1;": {"vin": "a"},
        "string id = 1; bool on = 2;": {"id": "a", "on": True},
    }
    for fields, expected in versions.items():
        schema = Schema(f'syntax = "proto3"; message Event {{ {fields} }}', "PROTOBUF")
        value = schema_id_for(client.register_schema("evolving", schema)) + b"\0\x0a\1a\x10\1"
        assert formats.read(formats.decoder(value), value) == expected


def test_a_subject_that_refuses_our_schema_stops_the_worker_with_one_line(
    kafka, registry, tmp_path
):
    client, subject = SchemaRegistryClient({"url": registry.url}), f"{kafka.regret_topic}-value"
    client.register_schema(subject, Schema('{"type": "record", "name": "Theirs", "fields": []}'))
    client.set_compatibility(subject, "BACKWARD")
    with WorkerProcess(
        using(kafka, registry.url, output_format="avro"), tmp_path / "state"
    ) as worker:
        assert worker.wait_for_exit() == 1
    assert f"Error: the Schema Registry refuses our schema for {subject}" in worker.log
    assert "Traceback" not in worker.log


def test_processes_that_register_at_once_all_get_an_id_that_reads(kafka, registry):
    kafka = using(kafka, registry.url, output_format="avro")
    [letter] = direct_outcome([start("car", "x", None, HOME)]).dead_letters
    topic, processes = kafka.dead_letters_topic, [Formats(kafka) for _ in range(6)]
    with ThreadPoolExecutor(len(processes)) as pool:
        values = set(pool.map(lambda each: each.encoder(topic)(letter), processes))
    assert [orjson.loads(Formats(kafka).output_as_json(each)) for each in values] == [letter]


@pytest.mark.parametrize(
    ("name", "kind", "ending"),
    [
        ("avro", "AVRO", "avsc"),
        ("protobuf", "PROTOBUF", "proto"),
        ("json-schema", "JSON", "schema.json"),
    ],
)
def test_a_worker_comes_up_on_the_subjects_of_the_last_release(
    kafka, registry, tmp_path, name, kind, ending
):
    kafka = using(kafka, registry.url, output_format=name)
    client = SchemaRegistryClient({"url": registry.url})
    for topic, schema in zip(kafka.output_topics, OUTPUT_SCHEMAS[:3], strict=False):
        text = (Path(__file__).with_name("released") / f"{schema}.{ending}").read_text()
        text = as_base64(load_file(text, {})) if name == "protobuf" else text
        client.register_schema(f"{topic}-value", Schema(text, kind))
        client.set_compatibility(f"{topic}-value", "BACKWARD")
    send(kafka, records := commute("car", range(2)))
    with WorkerProcess(kafka, tmp_path / "state") as worker:
        worker.wait_ready()
        await_records(kafka, kafka.regret_topic, len(records) // 2, timeout=60)
    assert_same(outcome_of(kafka), direct_outcome(records))


def test_inspect_finds_that_a_worker_can_read_a_topic_and_how_it_is_keyed(kafka, registry):
    topic, write = (
        f"{kafka.app_id}.trip-ended",
        serializer("protobuf", registry.url, "theirs-protobuf"),
    )
    create_topic(kafka, topic, 5)
    ends = [commute(f"car-{n}", [0])[1] for n in range(12)]
    publish(kafka, topic, [(each.key, write(each.value)) for each in ends], "consistent_random")
    env = os.environ | environment(kafka)
    assert "set schema_registry_url" in tripcast("inspect", topic, env=env, status=1).stdout
    report = tripcast("inspect", topic, "--schema-registry-url", registry.url, env=env).stdout
    assert "ends: 12" in report
    assert f"tripcast worker --ends-topic {topic} \\\n      --partitioner crc32" in report


def test_the_commands_that_inspect_suggests_lead_from_a_topic_to_predictions(
    kafka, registry, link, launch, tmp_path
):
    kafka, topic = using(kafka, f"http://{link.address}{API_PATH}"), f"{kafka.app_id}.telemetry"
    create_topic(kafka, topic, 2)
    write = serializer("avro", registry.url, "theirs-avro")
    fixes = tracked_commute("car", range(2))
    publish(kafka, topic, [(b"acme|" + each.key, write(each.value)) for each in fixes])
    env = os.environ | environment(kafka)
    report = tripcast(
        "inspect", topic, "--carry", "tenant", "--timezone", "Asia/Tokyo", env=env
    ).stdout
    assert "Avro: 100" in report
    assert "need a bridge, since their key is not the vehicle id" in report
    calls = re.findall(r"^  tripcast (.*?)(?: &)?$", report.replace("\\\n", ""), re.MULTILINE)
    topics, bridge, worker = map(shlex.split, calls)
    tripcast(*topics, env=env)
    link.close()
    copier = launch(kafka, *bridge)
    assert any("waiting for it" in line for line in copier.stderr)
    link.open()
    launch(kafka, *worker, "--data-dir", tmp_path, "--worker-port", 0)
    regret = orjson.loads(await_records(kafka, kafka.regret_topic, 3)[0].value())
    assert (regret["lat"], regret["lon"]) == WORK
    assert worker[worker.index("--timezone") + 1] == "Asia/Tokyo"
    assert regret["carried"] == {"tenant": "tenant of car"}
    assert stop(copier)[0] == f"positions: {len(fixes)}, passed over: 0, dead letters: 0\n"
