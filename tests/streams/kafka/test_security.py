import asyncio
import os
import re
import ssl
from contextlib import suppress
from pathlib import Path
from urllib.request import urlopen

import orjson
import pytest
from aiokafka import AIOKafkaConsumer
from pydantic import ValidationError

from tests.support.commands import tripcast, wait_until
from tests.support.kafka import await_records, stop
from tests.support.kafka_broker import unused_port
from tests.support.kafka_secured import PASSWORD, secured_kafka
from tests.support.kafka_topics import create_topic, environment, publish, read_committed
from tests.support.platform_events import day_of
from tripcast.schemas.errors import TripcastError
from tripcast.streams.kafka.clients import connect, ssl_context
from tripcast.streams.kafka.settings import KafkaSettings
from tripcast.streams.kafka.topics import TopicSettings, check_topics, ensure_topics


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    with secured_kafka(tmp_path_factory.mktemp("certificates")) as running:
        yield running


@pytest.mark.parametrize(
    ("listener", "changes"),
    [
        ("TLS", {}),
        ("MUTUAL", {}),
        ("OPEN", {}),
        ("LOGIN", {"sasl_mechanism": "PLAIN"}),
        ("LOGIN", {"sasl_mechanism": "SCRAM-SHA-256"}),
        ("LOGIN", {"sasl_mechanism": "SCRAM-SHA-512"}),
    ],
)
def test_each_way_in(secured, listener, changes):
    kafka = secured.settings(listener, **changes)
    ensure_topics(kafka, TopicSettings(partitions=1))
    publish(kafka, kafka.starts_topic, [(b"car-7", b"hello")])
    assert [message.value() for message in read_committed(kafka, kafka.starts_topic)] == [b"hello"]


def test_aiokafka_gets_the_same_trust_and_identity(secured):
    async def topics(kafka):
        how = {"security_protocol": "SSL", "ssl_context": ssl_context(kafka)}
        async with AIOKafkaConsumer(bootstrap_servers=kafka.broker, **how) as consumer:
            return await consumer.topics()

    kafka = secured.settings("MUTUAL")
    ensure_topics(kafka, TopicSettings(partitions=1))
    assert kafka.starts_topic in asyncio.run(topics(kafka))
    context = ssl_context(kafka)
    assert context.check_hostname and context.verify_mode is ssl.CERT_REQUIRED


@pytest.mark.parametrize(
    ("listener", "changes", "message"),
    [
        ("LOGIN", {"sasl_password": "sesame?"}, "refused the login of 'admin'"),
        ("LOGIN", {"sasl_mechanism": "SCRAM-SHA-512", "sasl_password": "sesame?"}, "refused"),
        ("OPEN", {"sasl_mechanism": "SCRAM-SHA-256"}, r"no SCRAM-SHA-256 login \(it offers PLAIN"),
        ("LOGIN", {"broker": "{TLS}"}, r"no PLAIN login \(it offers none"),
        ("TLS", {"ssl_ca_file": None}, "not trusted.*--ssl-ca-file"),
        ("TLS", {"ssl_ca_file": "{folder}/other-ca.pem"}, "not trusted"),
        ("TLS", {"broker": "localhost:{tls_port}"}, "for another host"),
        ("TLS", {"ssl_ca_file": "{folder}/client.key"}, "cannot read a PEM certificate"),
        ("TLS", {"broker": "{MUTUAL}"}, "wants a client certificate"),
        ("MUTUAL", {"ssl_key_password": "sesame?"}, "--ssl-key-password"),
        ("MUTUAL", {"ssl_key_password": None}, "--ssl-key-password"),
        ("MUTUAL", {"ssl_key_file": "{folder}/other-client.key"}, "belong together"),
        ("TLS", {"broker": "{PLAINTEXT}", "connect_timeout_s": "1"}, "--security-protocol"),
        ("OPEN", {"broker": "{LOGIN}", "connect_timeout_s": "1"}, "--security-protocol"),
    ],
)
def test_a_failure_names_its_cause_and_no_secret(secured, capfd, listener, changes, message):
    names = secured.broker.addresses | {"folder": secured.folder}
    names["tls_port"] = names["TLS"].partition(":")[2]
    changes = {name: value and value.format(**names) for name, value in changes.items()}
    with pytest.raises(TripcastError, match=message) as failure:
        connect(secured.settings(listener, **changes))
    assert "sesame" not in str(failure.value)
    assert capfd.readouterr() == ("", "")


def test_the_command_prints_that_line_alone(secured):
    nobody = {"broker": f"127.0.0.1:{unused_port()}", "connect_timeout_s": 1}
    for changes, words in [({"sasl_password": "sesame?"}, "login"), (nobody, "Connection refused")]:
        env = os.environ | environment(secured.settings("LOGIN", **changes))
        done = tripcast("topics", status=1, env=env)
        [line] = (done.stdout + done.stderr).splitlines()
        assert words in line and "sesame" not in line


def test_a_user_with_no_acls_is_told_so(secured):
    kafka = secured.settings("LOGIN", sasl_mechanism="SCRAM-SHA-256", sasl_username="stranger")
    with pytest.raises(TripcastError, match=r"may not see the topic.*ACLs"):
        check_topics(kafka, kafka.input_topics)
    with pytest.raises(TripcastError, match=r"cannot create the topic.*ACLs"):
        ensure_topics(kafka, TopicSettings())


def documented_acls(command, kafka):
    """The table in docs/security.md, with this test's names in place of the defaults."""
    page = (Path(__file__).parents[3] / "docs" / "security.md").read_text()
    topics = dict(zip(KafkaSettings().all_topics, kafka.all_topics, strict=True))
    for row in re.findall(rf"^\| `{command}` \| (.*) \|$", page, re.MULTILINE):
        operations, kind, names = row.split(" | ")
        for operation in operations.split(", "):
            for name in re.findall("`(.*?)`", names):
                ours = topics.get(name, name.replace("tripcast", kafka.app_id))
                yield snake_case(operation), snake_case(kind), ours


def snake_case(name):
    return re.sub(r"(?<=.)(?=[A-Z])", "_", name).lower()


def fleet_on_dashboard(port):
    with suppress(OSError), urlopen(f"http://127.0.0.1:{port}/api/fleet", timeout=10) as reply:
        fleet = orjson.loads(reply.read())
        return fleet["vehicles"], fleet["trips"]


def test_every_command_works_over_sasl_ssl_with_only_its_documented_acls(secured, launch, tmp_path):
    admin = secured.settings("LOGIN", sasl_mechanism="SCRAM-SHA-512")
    said, users = [], {}
    for name in ("topics", "replay", "bridge", "worker", "dashboard", "seed", "forget"):
        secured.grant(name, documented_acls(name, admin))
        users[name] = admin.model_copy(update={"sasl_username": name})

    def run(name, *arguments, user=None):
        done = tripcast(name, *arguments, env=os.environ | environment(users[user or name]))
        said.extend([done.stdout, done.stderr])

    def start(name, *arguments):
        return launch(users[name], name, *arguments)

    run("topics", "--partitions", 1)
    create_topic(admin, "events", 1)
    publish(admin, "events", [(b"1", b"not JSON"), *day_of("traccar", devices=1)])
    trips, port = tmp_path / "trips.csv", unused_port()
    trips.write_text(
        "vehicle_id,start_time,end_time,end_lat,end_lon\n"
        "car-7,2026-03-02T07:41:10Z,2026-03-02T07:53:40Z,57.6887,11.9781\n"
    )
    running = [
        start("bridge", "--format", "traccar"),
        start("worker", "--predictor", "bayes", "--data-dir", tmp_path, "--worker-port", 0),
        start("dashboard", "--port", port),
    ]
    run("replay", trips)
    await_records(admin, admin.regret_topic, 7)
    await_records(admin, admin.dead_letters_topic, 1)
    wait_until(lambda: fleet_on_dashboard(port) == (2, 7), "both vehicles on the dashboard")
    run("seed", trips)
    run("export", "--out", tmp_path / "export", user="worker")
    run("forget", "car-7")
    wait_until(lambda: fleet_on_dashboard(port) == (1, 6), "the erasure to show")
    for process in running:
        said.extend(stop(process))
    assert not re.search(r"sesame|57\.6887|[Aa]uthoriz|ACLs|DescribeConfigs", "".join(said)), said


def test_a_bridge_that_may_not_open_a_transaction_says_so(secured):
    kafka = secured.settings("LOGIN", sasl_mechanism="SCRAM-SHA-256")
    ensure_topics(kafka, TopicSettings(partitions=1))
    create_topic(kafka, topic := f"{kafka.app_id}.events", 1)
    secured.grant("stranger", [("describe", "topic", f"{kafka.app_id}.*")])
    env = os.environ | environment(kafka) | {"TRIPCAST_SASL_USERNAME": "stranger"}
    done = tripcast("bridge", "--format", "mds", "--platform-topic", topic, status=1, env=env)
    assert "ACLs in docs/security.md" in done.stderr.splitlines()[-1]


LOGIN = {"sasl_mechanism": "PLAIN", "sasl_username": "u", "sasl_password": PASSWORD}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"ssl_ca_file": __file__}, "need security_protocol ssl"),
        ({"security_protocol": "sasl_plaintext", "ssl_ca_file": __file__, **LOGIN}, "ssl_"),
        (LOGIN, "need security_protocol sasl_ssl"),
        ({"security_protocol": "ssl", **LOGIN}, "need security_protocol sasl_ssl"),
        ({"security_protocol": "sasl_ssl", **LOGIN, "sasl_password": ""}, "SASL needs"),
        ({"security_protocol": "ssl", "ssl_cert_file": __file__}, "go together"),
    ],
)
def test_a_security_setting_is_never_ignored(given, message):
    with pytest.raises(ValidationError) as refusal:
        KafkaSettings(**given)
    assert message in refusal.value.errors()[0]["msg"]


def test_printed_settings_hide_the_password():
    assert "sesame" not in repr(KafkaSettings(security_protocol="sasl_ssl", **LOGIN))
