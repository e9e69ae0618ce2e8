"""One set of settings for every Kafka client, and a first connection that explains its failure."""

import logging
import re
import ssl
import time
from contextlib import suppress
from typing import Any

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient, ClusterMetadata

from ...schemas.errors import TripcastError, UnusableInputError
from .settings import KafkaSettings, Partitioner
from .tokens import TokenSource, token_source

# Silent until the application sets up logging, so a short command prints only its own error.
_LIBRDKAFKA_LOG = logging.getLogger("librdkafka")
_LIBRDKAFKA_LOG.addHandler(logging.NullHandler())

_TIMING = re.compile(r" \(after \d+ms in state .*")
_PARTITIONERS: dict[Partitioner, str] = {
    "murmur2": "murmur2_random",
    "crc32": "consistent_random",
    "fnv1a": "fnv1a_random",
}
# About how long Kafka takes to replace a silent broker. librdkafka would wait a minute for it.
_SILENCE_S = 10


def client_config(kafka: KafkaSettings, own: dict[str, Any] | None = None) -> dict[str, Any]:
    """For any confluent-kafka client. `own` is its tuning, which `kafka_option` overrides."""
    config: dict[str, Any] = {
        "bootstrap.servers": kafka.broker,
        "client.id": kafka.app_id,
        "security.protocol": kafka.security_protocol,
        # A topic made by accident has the broker's partition count and clean-up policy.
        "allow.auto.create.topics": False,
        "logger": _LIBRDKAFKA_LOG,
    }
    if kafka.uses_tls:
        tls = {
            "ssl.endpoint.identification.algorithm": "https",
            # librdkafka has its own OpenSSL, which might trust other roots than Python does.
            "ssl.ca.location": kafka.ssl_ca_file or ssl.get_default_verify_paths().cafile,
            "ssl.certificate.location": kafka.ssl_cert_file,
            "ssl.key.location": kafka.ssl_key_file,
            "ssl.key.password": _key_password(kafka),
        }
        config |= {name: str(value) for name, value in tls.items() if value}
    if kafka.sasl_password:
        config["sasl.mechanism"] = kafka.sasl_mechanism
        config["sasl.username"] = kafka.sasl_username
        config["sasl.password"] = kafka.sasl_password.get_secret_value()
    elif kafka.sasl_mechanism:
        config["sasl.mechanism"] = kafka.sasl_mechanism
        config["oauth_cb"] = token_source(kafka).for_librdkafka
    return config | (own or {}) | kafka.client_options


def aiokafka_config(kafka: KafkaSettings) -> dict[str, Any]:
    """The same way in, for one of aiokafka's connections."""
    config: dict[str, Any] = {
        "client_id": kafka.client_options.get("client.id", kafka.app_id),
        "security_protocol": kafka.security_protocol.upper(),
        "ssl_context": ssl_context(kafka),
    }
    if kafka.sasl_password:
        config["sasl_mechanism"] = kafka.sasl_mechanism
        config["sasl_plain_username"] = kafka.sasl_username
        config["sasl_plain_password"] = kafka.sasl_password.get_secret_value()
    elif kafka.sasl_mechanism:
        from aiokafka.abc import AbstractTokenProvider  # Only a worker pays for loading aiokafka.

        AbstractTokenProvider.register(TokenSource)
        config["sasl_mechanism"] = kafka.sasl_mechanism
        config["sasl_oauth_token_provider"] = token_source(kafka)
    return config


def failover_config(silence_s: float = _SILENCE_S) -> dict[str, Any]:
    """Makes a client leave a broker that says nothing, and soon learn who leads in its place."""
    return {
        "socket.timeout.ms": round(silence_s * 1000),
        "socket.connection.setup.timeout.ms": 5000,
        "reconnect.backoff.max.ms": 1000,
        "topic.metadata.refresh.interval.ms": 3000,
        "metadata.max.age.ms": 900_000,  # Its default follows the interval, and forgets leaders.
    }


def producer_config(
    kafka: KafkaSettings, transactional_id: str, timeout_s: float
) -> dict[str, Any]:
    """For a producer whose transactions Kafka aborts after `timeout_s`."""
    own = {
        **failover_config(min(_SILENCE_S, timeout_s)),
        "transactional.id": transactional_id,
        "transaction.timeout.ms": round(timeout_s * 1000),
        "partitioner": _PARTITIONERS[kafka.partitioner],
        "compression.type": kafka.compression,
        # A commit sends at once whatever this says; until then, fill whole batches.
        "linger.ms": 100,
        # The caller bounds each transaction.
        "queue.buffering.max.messages": 0,
        "retry.backoff.ms": 10,
        "socket.nagle.disable": True,
    }
    return client_config(kafka, own)


def ssl_context(kafka: KafkaSettings) -> ssl.SSLContext | None:
    """The same trust and identity for aiokafka. It checks the broker's chain and host name."""
    if not kafka.uses_tls:
        return None
    try:
        context = ssl.create_default_context(cafile=kafka.ssl_ca_file)
    except OSError:
        raise UnusableInputError(
            f"--ssl-ca-file: cannot read a PEM certificate from {kafka.ssl_ca_file}"
        ) from None
    # Python 3.13 alone would refuse a home-made CA that librdkafka and Java accept.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if kafka.ssl_cert_file:
        try:
            # An empty password, unlike None, keeps OpenSSL from prompting on the terminal.
            context.load_cert_chain(kafka.ssl_cert_file, kafka.ssl_key_file, _key_password(kafka))
        except (OSError, ValueError):
            raise UnusableInputError(
                f"cannot load {kafka.ssl_cert_file} with the key {kafka.ssl_key_file}; check that "
                "both are PEM, that they belong together, and --ssl-key-password"
            ) from None
    return context


def connect(kafka: KafkaSettings) -> ClusterMetadata:
    """The cluster's metadata, or an error that names the cause within `connect_timeout_s`."""
    ssl_context(kafka)  # Its errors name the file at fault, which librdkafka's do not.
    if kafka.sasl_mechanism == "OAUTHBEARER":
        token_source(kafka).current()  # Likewise.
    errors: list[KafkaError] = []
    config: dict[str, Any] = client_config(kafka) | {"error_cb": errors.append}
    try:
        admin = AdminClient(config)
    except KafkaException as error:
        raise UnusableInputError(f"cannot set up a Kafka client: {reason(error)}") from None
    deadline = time.monotonic() + kafka.connect_timeout_s
    # A wrong password or certificate shows at once; a slow broker gets ever longer tries.
    try_s = 0.5
    while (left_s := deadline - time.monotonic()) > 0:
        with suppress(KafkaException):
            return admin.list_topics(timeout=min(try_s, left_s))
        admin.poll(0)
        if refusal := _refusal(kafka, errors):
            raise TripcastError(refusal)
        try_s *= 2
    raise TripcastError(_silence(kafka, errors))


def reason(error: KafkaException | KafkaError) -> str:
    """librdkafka's words for a failure, on one line."""
    found = error.args[0] if isinstance(error, KafkaException) else error
    text = found.str() if isinstance(found, KafkaError) else str(found)
    return _TIMING.sub("", " ".join(text.split())).rstrip(".")


def _key_password(kafka: KafkaSettings) -> str:
    return kafka.ssl_key_password.get_secret_value() if kafka.ssl_key_password else ""


def _refusal(kafka: KafkaSettings, errors: list[KafkaError]) -> str | None:
    """A failure that waiting does not mend."""
    for error in errors:
        text = reason(error)
        if error.code() == KafkaError._AUTHENTICATION:
            if "handshake failed" in text:
                offered = text.partition("supported mechanisms:")[2].strip() or "none"
                return (
                    f"Kafka at {kafka.broker} has no {kafka.sasl_mechanism} login (it offers "
                    f"{offered}); check --sasl-mechanism and --security-protocol"
                )
            if kafka.sasl_mechanism == "OAUTHBEARER":
                return (
                    f"Kafka at {kafka.broker} refused the token; check its audience, --oauth-scope "
                    "and --oauth-extension, or on MSK the IAM policy and --msk-region"
                )
            return (
                f"Kafka at {kafka.broker} refused the login of {kafka.sasl_username!r}; "
                "check --sasl-username, --sasl-password and --sasl-mechanism"
            )
        if "certificate verify failed" in text:
            return (
                f"the certificate of Kafka at {kafka.broker} is not trusted, has expired or is for "
                "another host; give its CA with --ssl-ca-file, and use a name that it lists"
            )
        if re.search(r"alert (bad certificate|certificate|unknown ca)", text):
            return (
                f"Kafka at {kafka.broker} wants a client certificate that it trusts; "
                "check --ssl-cert-file and --ssl-key-file"
            )
    return None


def _silence(kafka: KafkaSettings, errors: list[KafkaError]) -> str:
    lead = f"cannot reach Kafka at {kafka.broker} within {kafka.connect_timeout_s:g} s"
    for text in map(reason, errors):
        if re.search("Connect to .* failed|Failed to (resolve|connect)", text):
            return f"{lead}: {text.rpartition(': ')[2]}; check --broker, and that it is running"
    # A listener hangs up without a word on a client that speaks another protocol.
    return (
        f"{lead}: no answer to the protocol {kafka.security_protocol}; "
        "check --security-protocol, and the host and port in --broker"
    )
