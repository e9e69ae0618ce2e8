"""`tripcast bridge`"""

import signal
from threading import Event

import click

from tripcast.cli.options import command
from tripcast.cli.terminal import notice
from tripcast.schemas.settings import EventSettings
from tripcast.streams.ingest.bridge import Bridge
from tripcast.streams.ingest.bridge_formats import BridgeSettings
from tripcast.streams.kafka.settings import KafkaSettings


@command(platform=BridgeSettings, events=EventSettings, kafka=KafkaSettings)
def bridge(platform: BridgeSettings, events: EventSettings, kafka: KafkaSettings) -> None:
    """Turn a Traccar or MDS topic into trip starts and ends, exactly once.

    Other event types are passed over, and unreadable records become dead letters. It runs until
    Ctrl-C or SIGTERM. Start more to share the topic's partitions.
    """
    copier, stop = Bridge(platform, events, kafka, notice), Event()
    for stop_signal in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop_signal, lambda *_: stop.set())
    notice(f"Reading {platform.format} events from {platform.platform_topic}.")
    copier.run(stop)
    counted = ("starts", "ends", "passed over", "dead letters")
    click.echo(", ".join(f"{name}: {copier.committed[name]:,}" for name in counted))
