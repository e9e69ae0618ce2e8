"""Events published at a steady rate: how soon predictions follow, also when a worker dies."""

import time
from collections import defaultdict, deque
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple, cast

import numpy as np

from benchmarks.bench import Bench
from benchmarks.fleet import Fleet, Input
from benchmarks.processes import cpu_s_of
from benchmarks.stage import PARTITIONS, PATIENCE_S, Stage
from benchmarks.throughput import drain
from tests.support.commands import wait_until
from tests.support.workers import WorkerProcess, wait_until_shared
from tripcast.agents.settings import WorkerSettings
from tripcast.schemas.events import Kind
from tripcast.streams.kafka.reading import end_offsets, reading

_FAILOVER_EVENTS_A_SECOND = 200
_MOST_FAILOVER_S = 60
# It counts as latency. With less, the broker spends a core on requests of one record each.
_LINGER_MS = 20


class Answer(NamedTuple):
    partition: int
    asked_s: float
    answered_s: float


def latency(bench: Bench) -> None:
    fleet = bench.fleet()
    with bench.stage() as stage:
        stage.seed(fleet)
        with stage.worker() as worker:
            full_rate = drain(stage, fleet, bench.scale.round_events, worker.wait_ready())
            print(f"full load: {full_rate:,.0f} events a second (goal at 1/3: p99 of 250 ms)")

            def inputs_at(rate: float) -> list[Input]:
                return list(fleet.drive(round(rate * bench.scale.live_s)))

            # The broker's JVM first spends a core on compiling its code for small requests.
            deque(_answers(stage, inputs_at(full_rate / 3), full_rate / 3), maxlen=0)
            for part, rounds in ((3, bench.scale.rounds), (10, 1)):
                rate = full_rate / part
                print(f"at 1/{part}, {rate:,.0f} events a second:")
                p99s = [_run_live(stage, worker, inputs_at(rate), rate) for _ in range(rounds)]
                print(f"  median p99: {np.median(p99s):.0f} ms")


def failover(bench: Bench) -> None:
    def seconds_without_commits() -> float:
        fleet = bench.fleet()
        with bench.stage() as stage:
            stage.seed(fleet)
            with stage.worker() as heir, stage.worker() as victim:
                wait_until_shared([heir, victim], len(PARTITIONS))
                return _pause_s(stage, fleet, victim)

    bench.medians({"from kill -9 until all partitions commit": seconds_without_commits}, "s")
    print("goal: 15 s")


def standby(bench: Bench) -> None:
    def seconds_without_commits(replicas: int) -> float:
        fleet, flags = bench.fleet(bench.scale.standby_vehicles), ("--standby-replicas", replicas)
        with bench.stage() as stage:
            stage.seed(fleet)
            state_gib = stage.state_bytes() / 2**30
            with (
                stage.worker(*flags).wait_ready() as victim,
                stage.worker(*flags, data_dir="heir") as heir,
            ):
                began_s = time.perf_counter()
                wait_until(heir.partitions, "the second worker to warm up", PATIENCE_S)
                wait_until_shared([heir, victim], len(PARTITIONS))
                warm_up_s = time.perf_counter() - began_s
                print(
                    f"  {state_gib:.2f} GiB; the second worker had its share in {warm_up_s:.0f} s"
                )
                return _pause_s(stage, fleet, victim)

    rivals = {
        "from kill -9 until all partitions commit, with a standby": partial(
            seconds_without_commits, 1
        ),
        "without": partial(seconds_without_commits, 0),
    }
    bench.medians(rivals, "s")
    print(f"goal with a standby: {WorkerSettings().session_timeout_s + 3:g} s")


def _pause_s(stage: Stage, fleet: Fleet, victim: WorkerProcess) -> float:
    """Kill it under load, and wait until each of its partitions has answered a later start."""
    orphans = set(victim.partitions() or ())
    inputs = list(fleet.drive(_FAILOVER_EVENTS_A_SECOND * _MOST_FAILOVER_S))
    answers = _answers(stage, inputs, _FAILOVER_EVENTS_A_SECOND)
    deque(islice(answers, _FAILOVER_EVENTS_A_SECOND // 2), maxlen=0)
    killed_s = time.perf_counter()
    victim.kill()
    for answer in answers:
        if answer.asked_s > killed_s:
            orphans.discard(answer.partition)
        if not orphans:
            return answer.answered_s - killed_s
    raise RuntimeError(f"partitions {orphans} never committed again")


def _run_live(stage: Stage, worker: WorkerProcess, inputs: list[Input], rate: float) -> float:
    """Print what was measured, and return the p99 in milliseconds."""
    cpu_s, written = cpu_s_of(worker.process.pid), stage.broker_bytes()
    batches = worker.metric("commit_seconds_count")
    answers = list(_answers(stage, inputs, rate))
    cpu_s, written = cpu_s_of(worker.process.pid) - cpu_s, stage.broker_bytes() - written
    batches = worker.metric("commit_seconds_count") - batches
    # Until then, the new producer and consumer are still connecting.
    settled = answers[len(answers) // 10 :]
    waits_ms = [(each.answered_s - each.asked_s) * 1000 for each in settled]
    p50, p99, longest = np.percentile(waits_ms, [50, 99, 100])
    events = len(inputs)
    print(f"  p50 {p50:.0f} ms, p99 {p99:.0f} ms, longest {longest:.0f} ms")
    print(f"  {events / batches:.1f} events a batch, {cpu_s / events * 1e6:.0f} µs of CPU an event")
    sizes = ", ".join(f"{name} {size / events:,.0f}" for name, size in written.items())
    print(f"  bytes an event at the broker, compressed: {sizes}")
    return float(p99)


def _answers(stage: Stage, inputs: list[Input], rate: float) -> Iterator[Answer]:
    """Publish at this rate, and yield each prediction as a `read_committed` consumer gets it."""
    kafka, producer = stage.kafka, stage.producer({"linger.ms": _LINGER_MS})
    asked_s: defaultdict[bytes | None, deque[float]] = defaultdict(deque)
    published, unanswered = 0, sum(each.kind is Kind.START for each in inputs)
    with reading(kafka, end_offsets(kafka, [kafka.predictions_topic])) as reader:
        began_s = time.perf_counter()
        # To the last end, or the next starts of the fleet would wait for it.
        while unanswered or published < len(inputs):
            elapsed_s = time.perf_counter() - began_s
            if elapsed_s > len(inputs) / rate + _MOST_FAILOVER_S:
                raise TimeoutError(f"{unanswered:,} starts got no prediction")
            for kind, key, value in inputs[published : int(elapsed_s * rate)]:
                if kind is Kind.START:  # From when it was due, in case this loop has fallen behind.
                    asked_s[key].append(began_s + published / rate)
                producer.produce(kafka.input_topics[kind], value, key)
                published += 1
            producer.poll(0)
            for record in reader.read(0.003):
                unanswered -= 1
                partition = cast(int, record.partition())
                yield Answer(partition, asked_s[record.key()].popleft(), time.perf_counter())
    producer.flush()
