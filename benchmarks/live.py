"""Events published at a steady rate: how soon predictions follow, also when a worker dies."""

import time
from collections import defaultdict, deque
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import cast

from benchmarks.bench import Bench
from benchmarks.fleet import Input, SyntheticFleet
from benchmarks.stage import PARTITIONS, PATIENCE_S, Stage
from benchmarks.steady import MOST_DELAY_S, Answer, outputs_at, report_latency
from benchmarks.throughput import drain
from tests.support.commands import wait_until
from tests.support.workers import WorkerProcess, wait_until_shared
from tripcast.agents.settings import WorkerSettings
from tripcast.schemas.events import Kind

_FAILOVER_EVENTS_A_SECOND = 200


def latency(bench: Bench) -> None:
    fleet = bench.fleet()
    with bench.stage() as stage:
        stage.seed(fleet)
        with stage.worker() as worker:
            full_rate = drain(stage, fleet, bench.scale.round_events, worker.wait_ready())
            report_latency(bench, stage, worker, full_rate, fleet.drive, partial(_answers, stage))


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


def _pause_s(stage: Stage, fleet: SyntheticFleet, victim: WorkerProcess) -> float:
    """Kill it under load, and wait until each of its partitions has answered a later start."""
    orphans = set(victim.partitions() or ())
    inputs = list(fleet.drive(_FAILOVER_EVENTS_A_SECOND * MOST_DELAY_S))
    answers = _answers(stage, inputs, _FAILOVER_EVENTS_A_SECOND)
    killed_s = list(islice(answers, _FAILOVER_EVENTS_A_SECOND // 2))[-1].answered_s
    victim.kill()
    for answer in answers:
        if answer.asked_s > killed_s:
            orphans.discard(answer.partition)
        if not orphans:
            return answer.answered_s - killed_s
    raise RuntimeError(f"partitions {orphans} never committed again")


def _answers(stage: Stage, inputs: list[Input], rate: float) -> Iterator[Answer]:
    """A prediction for each start."""
    asked_s: defaultdict[bytes | None, deque[float]] = defaultdict(deque)
    for number, (kind, key, _) in enumerate(inputs):
        if kind is Kind.START:
            asked_s[key].append(number / rate)
    topic = stage.kafka.predictions_topic
    for record, at_s in outputs_at(stage, inputs, rate, topic, lambda: not any(asked_s.values())):
        yield Answer(cast(int, record.partition()), asked_s[record.key()].popleft(), at_s)
