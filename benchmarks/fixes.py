"""A worker that cuts and follows fixes on real Kafka."""

import math
import time
from collections.abc import Iterator
from functools import partial
from typing import cast

import orjson

from benchmarks.bench import Bench
from benchmarks.fleet import Input
from benchmarks.processes import watching_memory
from benchmarks.stage import PATIENCE_S, Stage
from benchmarks.steady import Answer, outputs_at, report_latency
from benchmarks.tracked_fleet import TrackedFleet
from tests.support.commands import wait_until
from tests.support.workers import WorkerProcess

# By the seconds between fixes: the goal, and the share of `Scale.round_fixes` in a round.
_FEEDS = {1: (2.0, 1.0), 10: (0.75, 0.25)}
_QUIX_SHARE = 0.25
_FIXES_A_TRIP_UNDER_WAY = 35
# For the consumer to get what the worker has committed.
_LAST_OUTPUTS_S = 0.5


def against_quix(bench: Bench) -> None:
    for interval_s, (goal, share) in _FEEDS.items():
        fixes = round(share * bench.scale.round_fixes)
        ours, quix = bench.medians(
            {
                f"tripcast, a fix in {interval_s} s": partial(_tripcast, bench, interval_s, fixes),
                "Quix Streams, no model": partial(_quix, bench, interval_s),
            },
            "fixes a second",
        )
        print(f"at a fix in {interval_s} s: {ours / quix:.2f}× (goal: {goal:g}× or more)")


def latency(bench: Bench) -> None:
    fleet = bench.tracked_fleet(1)
    with bench.stage("cut") as stage:
        stage.seed(fleet)
        with stage.worker() as worker:
            full_rate = _drain(stage, fleet, bench.scale.round_fixes, worker.wait_ready())
            answers = partial(_answers, stage, worker)
            report_latency(bench, stage, worker, full_rate, fleet.drive, answers)


def many_trips_under_way(bench: Bench) -> None:
    fleet = bench.tracked_fleet(10, bench.scale.trips_under_way)
    with bench.stage("cut") as stage:
        stage.seed(fleet, in_changelog=False)
        with stage.worker() as worker, watching_memory(worker.process.pid) as memory:
            fixes = _FIXES_A_TRIP_UNDER_WAY * len(fleet.keys)
            rate = _drain(stage, fleet, fixes, worker.wait_ready())
            under_way = worker.metric("predictions_total") - worker.metric("trips_learned_total")
    print(f"{under_way:,.0f} trips under way, a fix in 10 s: {rate:,.0f} fixes a second")
    print(f"memory: {memory} (goal: under 1,024 MiB)")


def _tripcast(bench: Bench, interval_s: int, fixes: int) -> float:
    fleet = bench.tracked_fleet(interval_s)
    with bench.stage("cut") as stage:
        stage.seed(fleet)
        with stage.worker() as worker:
            return _drain(stage, fleet, fixes, worker.wait_ready())


def _quix(bench: Bench, interval_s: int) -> float:
    with bench.stage("cut") as stage:
        fleet = bench.tracked_fleet(interval_s)
        fixes = stage.publish(fleet.drive(round(_QUIX_SHARE * bench.scale.round_fixes)))
        with stage.peer("quix") as process:
            return stage.events_a_second(fixes, process)


def _answers(
    stage: Stage, worker: WorkerProcess, inputs: list[Input], rate: float
) -> Iterator[Answer]:
    """The updates, each timed from the fix that it is made at."""
    due, quiet_since_s = worker.metric("events_total") + len(inputs), math.inf

    def is_over() -> bool:
        nonlocal quiet_since_s
        if quiet_since_s == math.inf and worker.metric("events_total") >= due:
            quiet_since_s = time.perf_counter()
        return time.perf_counter() > quiet_since_s + _LAST_OUTPUTS_S

    updates = list(outputs_at(stage, inputs, rate, stage.kafka.updates_topic, is_over))
    numbers = {(key, orjson.loads(value)["time"]): n for n, (_, key, value) in enumerate(inputs)}
    for record, at_s in updates:
        # Its fix may be the last round's, if the cutter held that back.
        fix = cast(bytes, record.key()), orjson.loads(record.value() or b"")["time"]
        if fix in numbers:
            yield Answer(cast(int, record.partition()), numbers[fix] / rate, at_s)


def _drain(stage: Stage, fleet: TrackedFleet, fixes: int, worker: WorkerProcess) -> float:
    """Most fixes give no output, so the worker's count of committed ones times it."""
    published = stage.publish(fleet.drive(fixes))
    counts = [(time.perf_counter(), 0.0)]

    def is_done() -> bool:
        time.sleep(0.2)  # Each question takes a little of the worker's time.
        committed: float = worker.metric("events_total")
        counts.append((time.perf_counter(), committed))
        return committed >= published

    wait_until(is_done, f"{published:,} fixes", PATIENCE_S)
    if refused := worker.metric("dead_letters_total"):
        raise RuntimeError(f"{refused:,.0f} fixes were dead letters")
    # As for the peers, the first tenth is start-up.
    began_s, before = [each for each in counts if each[1] <= published / 10][-1]
    return (published - before) / (counts[-1][0] - began_s)
