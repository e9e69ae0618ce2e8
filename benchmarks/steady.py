"""Publish at a steady rate, and see the outputs come as a `read_committed` consumer does."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from confluent_kafka import Message

from benchmarks.bench import Bench
from benchmarks.fleet import Input
from benchmarks.processes import cpu_s_of
from benchmarks.stage import Stage
from tests.support.workers import WorkerProcess
from tripcast.streams.kafka.reading import end_offsets, reading

MOST_DELAY_S = 60
# It counts as latency. With less, the broker spends a core on requests of one record each.
_LINGER_MS = 20


class Answer(NamedTuple):
    """Times are since the first input was due."""

    partition: int
    # When its input was due, in case publishing has fallen behind.
    asked_s: float
    answered_s: float


Answers = Callable[[list[Input], float], Iterator[Answer]]


def outputs_at(
    stage: Stage, inputs: list[Input], rate: float, topic: str, is_over: Callable[[], bool]
) -> Iterator[tuple[Message, float]]:
    """Each output, and when it came. `is_over` is asked once all is published."""
    kafka, producer, published = stage.kafka, stage.producer({"linger.ms": _LINGER_MS}), 0
    with reading(kafka, end_offsets(kafka, [topic])) as reader:
        began_s = time.perf_counter()
        while published < len(inputs) or not is_over():
            elapsed_s = time.perf_counter() - began_s
            if elapsed_s > len(inputs) / rate + MOST_DELAY_S:
                raise TimeoutError(f"outputs on {topic} are over {MOST_DELAY_S} s late")
            for kind, key, value in inputs[published : int(elapsed_s * rate)]:
                producer.produce(kafka.topic_of(kind), value, key)
                published += 1
            producer.poll(0)
            for record in reader.read(0.003):
                yield record, time.perf_counter() - began_s
    producer.flush()


def report_latency(
    bench: Bench,
    stage: Stage,
    worker: WorkerProcess,
    full_rate: float,
    drive: Callable[[int], Iterator[Input]],
    answers: Answers,
) -> None:
    def inputs_at(rate: float) -> list[Input]:
        return list(drive(round(rate * bench.scale.live_s)))

    print(f"full load: {full_rate:,.0f} a second (goal at 1/3: p99 of 250 ms)")
    # The broker's JVM first spends a core on compiling its code for small requests.
    deque(answers(inputs_at(full_rate / 3), full_rate / 3), maxlen=0)
    for part, rounds in ((3, bench.scale.rounds), (10, 1)):
        rate = full_rate / part
        print(f"at 1/{part}, {rate:,.0f} a second:")
        p99s = [_round(stage, worker, inputs_at(rate), rate, answers) for _ in range(rounds)]
        print(f"  median p99: {np.median(p99s):.0f} ms")


def _round(
    stage: Stage, worker: WorkerProcess, inputs: list[Input], rate: float, answers: Answers
) -> float:
    """Print what was measured, and return the p99 in milliseconds."""
    cpu_s, written = cpu_s_of(worker.process.pid), stage.broker_bytes()
    batches = worker.metric("commit_seconds_count")
    found = list(answers(inputs, rate))
    cpu_s, written = cpu_s_of(worker.process.pid) - cpu_s, stage.broker_bytes() - written
    batches = worker.metric("commit_seconds_count") - batches
    # Until then, the new producer and consumer are still connecting.
    waits_ms = [(each.answered_s - each.asked_s) * 1000 for each in found[len(found) // 10 :]]
    p50, p99, longest = np.percentile(waits_ms or [np.nan], [50, 99, 100])
    events = len(inputs)
    print(f"  p50 {p50:.0f} ms, p99 {p99:.0f} ms, longest {longest:.0f} ms")
    print(f"  {events / batches:.1f} events a batch, {cpu_s / events * 1e6:.0f} µs of CPU an event")
    sizes = ", ".join(f"{name} {size / events:,.0f}" for name, size in written.items())
    print(f"  bytes an event at the broker, compressed: {sizes}")
    return float(p99)
