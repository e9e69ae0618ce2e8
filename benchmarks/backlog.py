"""A fleet's whole past as a backlog: memory on the way, and relearning against rebuilding."""

import time

from benchmarks.bench import Bench
from benchmarks.processes import by_fifths, watching_memory
from benchmarks.stage import PATIENCE_S
from tests.support.commands import wait_until
from tests.support.workers import WorkerProcess

# About a year of a vehicle's starts and ends.
_EVENTS_A_VEHICLE = 2000
_REBUILT_VEHICLES = 250
_NEVER = "2100-01-01"


def long_backlog(bench: Bench) -> None:
    events = bench.scale.backlog_events
    fleet = bench.fleet(events // _EVENTS_A_VEHICLE, with_history=False)
    with bench.stage() as stage:
        events = stage.publish(fleet.drive(events))
        with stage.worker() as worker, watching_memory(worker.process.pid) as memory:
            took_s, cached_mib = _clear(worker, events, "predictions_total", "trips_learned_total")
    print(f"{events:,} events of {len(fleet.keys):,} new vehicles: {events / took_s:,.0f} a second")
    print(f"memory: {memory} (goal: under 1,024 MiB, and level)")
    print(f"MiB of that in cached vehicles, {by_fifths(cached_mib)}")


def rebuild(bench: Bench) -> None:
    vehicles = _REBUILT_VEHICLES // bench.scale.shrink
    fleet = bench.fleet(vehicles, with_history=False)
    with bench.stage() as stage:
        events = stage.publish(fleet.drive(vehicles * _EVENTS_A_VEHICLE))
        with stage.worker("--learn-before", _NEVER) as worker:
            relearn_s, _ = _clear(worker, events, "unpublished_events_total")
            worker.stop()
        print(f"relearning {events:,} events of {vehicles} vehicles: {relearn_s:.1f} s")
        changelog_mib = stage.broker_bytes()["changelog"] / 2**20
        folders = (f"empty-{number}" for number in range(bench.scale.rounds))

        def rebuild_s() -> float:
            with stage.worker(data_dir=next(folders)) as worker:
                began_s = _await_assignment(worker)
                worker.wait_ready()
                took_s = time.perf_counter() - began_s
                worker.stop()
                return took_s

        [took_s] = bench.medians({f"rebuilding from {changelog_mib:.0f} MiB": rebuild_s}, "s")
    print(f"rebuilding is {relearn_s / took_s:.1f}× as fast (goal: 5× or more)")


def _clear(worker: WorkerProcess, events: int, *counters: str) -> tuple[float, list[float]]:
    """The seconds until the counters add up to `events`, and the cache's MiB along the way."""
    began_s, cached_mib = _await_assignment(worker), list[float]()

    def is_done() -> bool:
        time.sleep(0.5)  # Each question takes a little of the worker's time.
        cached_mib.append(worker.metric("cache_bytes") / 2**20)
        return sum(map(worker.metric, counters)) >= events

    wait_until(is_done, f"{events:,} events", PATIENCE_S)
    return time.perf_counter() - began_s, cached_mib


def _await_assignment(worker: WorkerProcess) -> float:
    wait_until(lambda: "Assigned partitions" in worker.log, "the worker to join its group")
    return time.perf_counter()
