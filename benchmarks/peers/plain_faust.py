"""Faust as its tutorial shows it, with no model: one table write and one send an event.

It runs at least once, which is its faster mode, with RocksDB, uvloop, orjson and its C extensions.
"""

import sys
from collections.abc import AsyncIterable
from typing import Any

import faust
import uvloop

from tripcast.streams.kafka.settings import KafkaSettings
from tripcast.streams.kafka.topics import DEFAULT_PARTITIONS


def main() -> None:
    kafka = KafkaSettings.model_validate_json(sys.argv[1])
    uvloop.install()
    app = faust.App(
        kafka.app_id,
        broker=f"kafka://{kafka.broker}",
        store="rocksdb://",
        datadir=sys.argv[2],
        topic_partitions=DEFAULT_PARTITIONS,
        web_enabled=False,
    )
    latest = app.Table("latest")

    def forward(source: str, sink: str) -> None:
        output = app.topic(sink)

        @app.agent(app.topic(source, key_type=str), name=source)
        async def agent(events: AsyncIterable[dict[str, Any]]) -> None:
            async for event in events:
                latest[event["vehicle_id"]] = event
                await output.send(key=event["vehicle_id"], value=event)

    forward(kafka.starts_topic, kafka.predictions_topic)
    forward(kafka.ends_topic, kafka.regret_topic)
    faust.Worker(app, loglevel="error", quiet=True).execute_from_commandline()


if __name__ == "__main__":
    main()
