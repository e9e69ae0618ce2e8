"""`--kafka-option`: which of librdkafka's properties a user may set, and how aiokafka gets them."""

from collections.abc import Iterable
from fnmatch import fnmatchcase

_EXACTLY_ONCE = (
    *("acks", "request.required.acks", "enable.idempotence", "enable.gapless.guarantee"),
    *("transactional.id", "transaction.timeout.ms", "isolation.level", "group.*"),
    *("*auto.commit*", "*auto.offset.*", "offset.store.*", "enable.partition.eof"),
    *("partition.assignment.strategy", "allow.auto.create.topics", "delivery.report.only.error"),
    *("retries", "message.send.max.retries", "queuing.strategy", "queue.buffering.max.messages"),
)
# A worker has two client libraries, and only a setting reaches both.
_SETTINGS = {
    "bootstrap.servers": "--broker",
    "metadata.broker.list": "--broker",
    "security.protocol": "--security-protocol",
    "partitioner": "--partitioner",
    "compression.type": "--compression",
    "compression.codec": "--compression",
    "session.timeout.ms": "--session-timeout-s or --bridge-timeout-s",
    "*sasl.oauthbearer.*": "the --oauth-* settings",
    "sasl.*": "the --sasl-* settings",
    "ssl.ca.*": "--ssl-ca-file",
    "ssl.cert*": "--ssl-cert-file",
    "ssl.key*": "--ssl-key-file",
    "ssl.endpoint.*": "a broker name that its certificate lists",
    "enable.ssl.certificate.verification": "--ssl-ca-file",
}
# aiokafka's names for the properties that it has too.
_FOR_CONSUMER = {
    "fetch.max.bytes": "fetch_max_bytes",
    "fetch.min.bytes": "fetch_min_bytes",
    "fetch.wait.max.ms": "fetch_max_wait_ms",
    "max.partition.fetch.bytes": "max_partition_fetch_bytes",
    "heartbeat.interval.ms": "heartbeat_interval_ms",
}


def parse_options(pairs: Iterable[str]) -> dict[str, str]:
    """Raises ValueError, whose message never holds a value, since that may be a secret."""
    options = {}
    for pair in pairs:
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not (key and equals):
            raise ValueError("write KEY=VALUE, with a property of librdkafka as KEY")
        name = key if key.startswith("topic.metadata.") else key.removeprefix("topic.")
        if any(fnmatchcase(name, pattern) for pattern in _EXACTLY_ONCE):
            raise ValueError(f"{key} is refused, since exactly-once depends on it")
        for pattern, setting in _SETTINGS.items():
            if fnmatchcase(name, pattern):
                raise ValueError(f"{key} would reach only some of the clients; use {setting}")
        if key in _FOR_CONSUMER and not value.isdecimal():
            raise ValueError(f"{key} must be a whole number")
        options[key] = value
    return options


def for_aiokafka(options: dict[str, str]) -> dict[str, int]:
    return {name: int(options[key]) for key, name in _FOR_CONSUMER.items() if key in options}
