"""librdkafka settings that make a long-lived client give up on a silent broker within seconds."""

from typing import Any

# A broker that crashes closes its connections. One that hangs or is cut off leaves them open, and
# by default a client waits on them for a minute, long after Kafka has chosen new leaders.
QUICK_FAILOVER: dict[str, Any] = {
    "socket.timeout.ms": 5000,
    "socket.connection.setup.timeout.ms": 5000,
    "topic.metadata.refresh.interval.ms": 3000,
    # Kept at its usual value, which would otherwise shrink with the interval above.
    "metadata.max.age.ms": 900_000,
    "reconnect.backoff.max.ms": 1000,
}
