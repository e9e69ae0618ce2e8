"""A worker that cuts and follows fixes on real Kafka."""

import math
import time
from collections import defaultdict, deque
from collections.abc import Iterator
from functools import partial
from typing import cast

import numpy as np
import orjson

from benchmarks.bench import Bench
from benchmarks.fleet import Input
from benchmarks.processes import cpu_s_of, watching_memory
from benchmarks.stage import PATIENCE_S, Stage
from benchmarks.steady import Answer, Answers, outputs_at, report_latency
from benchmarks.tracked_fleet import TrackedFleet
from tests.support.commands import wait_until
from tests.support.workers import WorkerProcess
from tripcast.streams.engine.memory import cache_mib_within

# By the seconds between fixes: the goal, and the share of `Scale.round_fixes` in a round.
_FEEDS = {1: (2.0, 1.0), 10: (0.75, 0.25)}
_QUIX_SHARE = 0.25
# For the consumer to get what the worker has committed.
_LAST_OUTPUTS_S = 0.5
# Each question takes a little of the worker's time.
_ASK_EVERY_S = 0.2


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


def live_against_quix(bench: Bench) -> None:
    scale = bench.scale
    print(f"{scale.trips_under_way:,} vehicles driving, each with a fix in {scale.turn_s:g} s")
    print("tripcast, from a fix to its committed update:")
    ours_us, p99_ms = _live_tripcast(bench)
    print("Quix Streams, no model, from a fix to its committed copy:")
    quix_us, _ = _live_quix(bench)
    print(f"CPU for a live fix: {ours_us / quix_us:.2f}× that of Quix Streams (goal: 1.5× or less)")
    print(f"p99: {p99_ms:,.0f} ms (goal: 500 ms or less)")


def many_trips_under_way(bench: Bench) -> None:
    """A round is a minute. It takes some dozens for the memory to level."""
    fleet = _live_fleet(bench, bench.scale.most_trips_under_way)
    print(f"{len(fleet.keys):,} vehicles driving, with the cache of a container of 4 GiB:")
    with bench.stage("cut") as stage:
        stage.seed(fleet, in_changelog=False)
        with (
            stage.worker("--cache-mib", cache_mib_within(4 * 2**30)) as worker,
            watching_memory(worker.process.pid) as memory,
        ):
            _drain(stage, fleet, bench.scale.opening_turns * len(fleet.keys), worker.wait_ready())
            _live(bench, fleet, worker.process.pid, partial(_answers, stage, worker))
            under_way = worker.metric("predictions_total") - worker.metric("trips_learned_total")
    print(f"{under_way:,.0f} trips under way (goal: 50,000); memory: {memory}")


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


def _live_fleet(bench: Bench, vehicles: int) -> TrackedFleet:
    fleet = bench.tracked_fleet(10, vehicles)
    fleet.spread_over_trips()
    return fleet


def _live_tripcast(bench: Bench) -> tuple[float, float]:
    fleet = _live_fleet(bench, bench.scale.trips_under_way)
    with bench.stage("cut") as stage:
        stage.seed(fleet, in_changelog=False)
        with stage.worker() as worker:
            _drain(stage, fleet, bench.scale.opening_turns * len(fleet.keys), worker.wait_ready())
            return _live(bench, fleet, worker.process.pid, partial(_answers, stage, worker))


def _live_quix(bench: Bench) -> tuple[float, float]:
    fleet = _live_fleet(bench, bench.scale.trips_under_way)
    with bench.stage("cut") as stage:
        # The same live feed follows. One fix of each vehicle is enough to fill its state.
        opening = deque(fleet.drive(bench.scale.opening_turns * len(fleet.keys)), len(fleet.keys))
        fixes = stage.publish(opening)
        with stage.peer("quix") as process:
            stage.output_times_s(fixes, process)
            return _live(bench, fleet, process.pid, partial(_copies, stage))


def _live(bench: Bench, fleet: TrackedFleet, pid: int, answers: Answers) -> tuple[float, float]:
    """The medians of a process's CPU for a fix, in µs, and of the p99 of its answers, in ms."""
    scale, rounds = bench.scale, list[tuple[float, float]]()
    for _ in range(scale.rounds):
        inputs, before_s = list(fleet.drive(scale.live_turns * len(fleet.keys))), cpu_s_of(pid)
        found = list(answers(inputs, len(fleet.keys) / scale.turn_s))
        cpu_us = (cpu_s_of(pid) - before_s) / len(inputs) * 1e6
        # Until then, the new producer and consumer are still connecting.
        waits_ms = [(each.answered_s - each.asked_s) * 1000 for each in found[len(found) // 10 :]]
        p50, p99 = np.percentile(waits_ms, [50, 99])
        print(f"  {cpu_us:.0f} µs of CPU a fix, p50 {p50:,.0f} ms, p99 {p99:,.0f} ms", flush=True)
        rounds.append((cpu_us, p99))
    cpu_us, p99 = np.median(rounds, axis=0).tolist()
    return cpu_us, p99


def _copies(stage: Stage, inputs: list[Input], rate: float) -> Iterator[Answer]:
    """A peer's output for each fix."""
    asked_s: defaultdict[bytes | None, deque[float]] = defaultdict(deque)
    for number, (_, key, _) in enumerate(inputs):
        asked_s[key].append(number / rate)
    topic = stage.kafka.predictions_topic
    for record, at_s in outputs_at(stage, inputs, rate, topic, lambda: not asked_s):
        waiting = asked_s[record.key()]
        yield Answer(cast(int, record.partition()), waiting.popleft(), at_s)
        if not waiting:
            del asked_s[record.key()]


def _answers(
    stage: Stage, worker: WorkerProcess, inputs: list[Input], rate: float
) -> Iterator[Answer]:
    """The updates, each timed from the fix that it is made at."""
    due, asked_s, quiet_since_s = worker.metric("events_total") + len(inputs), 0.0, math.inf

    def is_over() -> bool:
        nonlocal asked_s, quiet_since_s
        now_s = time.perf_counter()
        if quiet_since_s == math.inf and now_s > asked_s + _ASK_EVERY_S:
            asked_s = now_s
            if worker.metric("events_total") >= due:
                quiet_since_s = time.perf_counter()
        return now_s > quiet_since_s + _LAST_OUTPUTS_S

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
        time.sleep(_ASK_EVERY_S)
        committed: float = worker.metric("events_total")
        counts.append((time.perf_counter(), committed))
        return committed >= published

    wait_until(is_done, f"{published:,} fixes", PATIENCE_S)
    if refused := worker.metric("dead_letters_total"):
        raise RuntimeError(f"{refused:,.0f} fixes were dead letters")
    # As for the peers, the first tenth is start-up.
    began_s, before = [each for each in counts if each[1] <= published / 10][-1]
    return (published - before) / (counts[-1][0] - began_s)
