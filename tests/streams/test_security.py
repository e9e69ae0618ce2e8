import asyncio
import os
import ssl

import pytest
from aiokafka import AIOKafkaConsumer
from pydantic import ValidationError

from tests.support.commands import tripcast
from tests.support.kafka_broker import unused_port
from tests.support.kafka_secured import PASSWORD, secured_kafka
from tests.support.kafka_topics import environment, publish, read_committed
from tripcast.schemas.errors import TripcastError
from tripcast.streams.clients import connect, ssl_context
from tripcast.streams.settings import KafkaSettings
from tripcast.streams.topics import TopicSettings, check_topics, ensure_topics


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
