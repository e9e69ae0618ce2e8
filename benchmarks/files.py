"""Speed and memory of the commands that read large files, start-up included."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa

from benchmarks.bench import Bench
from benchmarks.fleet import SEED
from benchmarks.processes import cost_of
from tests.support.commands import TRIPCAST
from tests.support.kafka_topics import environment
from tripcast.trips.simulation import simulate_fixes, simulate_trips
from tripcast.trips.table import TripTable
from tripcast.trips.writing import write_batches, write_trips

_FIXES, _TRIPS = 10_000_000, 740_000


def large_files(bench: Bench) -> None:
    fixes, trips = _FIXES // bench.scale.shrink, _TRIPS // bench.scale.shrink
    # A vehicle makes about 156 trips in 60 days.
    fleet = simulate_trips(trips // 140, 60, SEED).take(slice(trips))
    with TemporaryDirectory() as name, bench.stage() as stage:
        file = Path(name, "input.csv")
        segment = [*TRIPCAST, "segment", file, "--out", Path(name, "trips.csv")]
        write_batches(file, _first_fixes(fleet, 5000))
        cost_of(*segment)  # This compiles the kernel, if no earlier run has.
        by_vehicle = pa.Table.from_batches(_first_fixes(fleet, fixes))
        for order, log in (("by vehicle", by_vehicle), ("by time", by_vehicle.sort_by("time"))):
            write_batches(file, log.to_batches(65_536))
            print(f"segment, {order}: {cost_of(*segment).describe(fixes, 'fixes')}")
        write_trips(file, fleet)
        cost = cost_of(*TRIPCAST, "replay", file, env=environment(stage.kafka))
        print(f"replay: {cost.describe(len(fleet), 'trips')}")
    print("goals: 500,000 fixes a second; 500 MiB for each command")


def _first_fixes(fleet: TripTable, count: int) -> Iterator[pa.RecordBatch]:
    for batch in simulate_fixes(fleet, SEED):
        yield batch[:count]
        if (count := count - len(batch)) <= 0:
            return
