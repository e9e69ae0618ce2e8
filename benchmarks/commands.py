"""Whole commands as a user waits for them, start-up included."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.bench import Bench
from benchmarks.fleet import SEED
from benchmarks.processes import cost_of
from tests.support.commands import TRIPCAST
from tests.support.kafka_topics import environment
from tripcast.trips.simulation import simulate_trips
from tripcast.trips.writing import write_trips


def start_up(bench: Bench) -> None:
    with TemporaryDirectory() as name:
        trips, out = Path(name, "trips.csv"), Path(name, "out")
        write_trips(trips, simulate_trips(20, 60, SEED))  # As `tripcast --help` suggests.
        bench.medians(
            {
                "tripcast --help (goal: 0.5 s)": lambda: cost_of(*TRIPCAST, "--help").wall_s,
                "a small run (goal: 8 s)": lambda: (
                    cost_of(*TRIPCAST, "run", trips, "--out", out).wall_s
                ),
            },
            "s",
        )


def direct(bench: Bench) -> None:
    table = simulate_trips(bench.scale.distinct_vehicles // 2, bench.scale.history_days, SEED)
    with TemporaryDirectory() as name:
        trips, out = Path(name, "trips.csv"), Path(name, "out")
        write_trips(trips, table)

        def direct_s() -> float:
            return cost_of(*TRIPCAST, "run", trips, "--out", out, "--direct").wall_s

        def worker_s() -> float:
            """The file is in Kafka already, so the worker has less to do."""
            with bench.stage() as stage:
                cost_of(*TRIPCAST, "replay", trips, env=environment(stage.kafka))
                began_s = time.time()
                with stage.worker() as worker:
                    return stage.output_times_s(2 * len(table), worker.process)[-1] - began_s

        print(f"{2 * len(table):,} events")
        alone, worker = bench.medians({"run --direct": direct_s, "a worker": worker_s}, "s")
    print(f"direct is {worker / alone:.2f}× as fast (goal: faster)")
