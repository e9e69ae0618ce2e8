"""Quix Streams, exactly once and otherwise with its defaults.

Given a folder of vehicles it runs tripcast's own decoder and model, and keeps each vehicle as one
value in its state store. Without one, it does one state write and one send an event.
"""

import sys
import time
from collections import Counter
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any, cast

from quixstreams import Application, State, message_context

from benchmarks.fleet import default_rules
from tripcast.model.vehicle import Vehicle
from tripcast.schemas.decoding import EventDecoder
from tripcast.schemas.events import Kind, TripEvent
from tripcast.streams.kafka.settings import KafkaSettings


def remember(event: dict[str, Any], _key: bytes, _time: int, _headers: Any, state: State) -> Any:
    state.set("latest", event)
    return event


def with_model(kafka: KafkaSettings, histories: Path) -> Callable[..., Any]:
    rules, tally, now_us = default_rules(), Counter[str](), time.time_ns() // 1000
    decoder = EventDecoder(rules.events)

    def apply(value: bytes, key: bytes, _time: int, _headers: Any, state: State) -> Any:
        kind = Kind.START if message_context().topic == kafka.starts_topic else Kind.END
        event = cast(TripEvent, decoder.decode(kind, key, value, now_us))
        # Each file is read once, before the clock starts.
        stored = state.get_bytes("vehicle") or (histories / event.vehicle_id).read_bytes()
        vehicle = Vehicle.from_bytes(event.vehicle_id, rules.model, stored)
        outcome = vehicle.apply(event, tally)
        state.set_bytes("vehicle", vehicle.to_bytes())
        return outcome

    return apply


def main() -> None:
    kafka, histories = KafkaSettings.model_validate_json(sys.argv[1]), sys.argv[3:]
    app = Application(
        broker_address=kafka.broker,
        consumer_group=kafka.app_id,
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        state_dir=sys.argv[2],
        loglevel="ERROR",
    )
    inputs = (
        app.dataframe(app.topic(name, value_deserializer="bytes" if histories else "json"))
        for name in kafka.input_topics
    )
    step = with_model(kafka, Path(histories[0])) if histories else remember
    outcomes = reduce(lambda one, other: one.concat(other), inputs).apply(
        step, stateful=True, metadata=True
    )
    outputs = dict(zip(kafka.input_topics, map(app.topic, kafka.output_topics), strict=False))
    outcomes.to_topic(lambda *_: outputs[message_context().topic])
    app.run()


if __name__ == "__main__":
    main()
