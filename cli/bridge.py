"""`tripcast bridge`"""

import signal
from threading import Event

import click

from ..schemas.settings import EventSettings
from ..streams.bridge.copying import Bridge
from ..streams.bridge.settings import BridgeSettings
from ..streams.engine.batch import TAKEN
from ..streams.kafka.settings import KafkaSettings
from .logs import start_logging
from .options import command
from .terminal import notice


@command(platform=BridgeSettings, events=EventSettings, kafka=KafkaSettings)
def bridge(platform: BridgeSettings, events: EventSettings, kafka: KafkaSettings) -> None:
    """Turn a platform's topic into trip starts, ends or positions, exactly once.

    The topic may have any key, mix event types, and lie on another cluster. `tripcast inspect`
    suggests the flags for --format custom.

    Other event types are passed over, and unreadable records become dead letters. It runs until
    Ctrl-C or SIGTERM. On tripcast's own cluster, start more to share the topic's partitions.
    """
    start_logging("warning")
    copier, stop = Bridge(platform, events, kafka, notice), Event()
    for stop_signal in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop_signal, lambda *_: stop.set())
    notice(f"Reading {platform.format} events from {platform.topic}.")
    copier.run(stop)
    counted = (*(TAKEN[kind] for kind in copier.kinds), "passed over", "dead letters")
    click.echo(", ".join(f"{name}: {copier.committed[name]:,}" for name in counted))
