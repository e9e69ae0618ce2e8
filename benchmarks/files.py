"""Speed and memory of the commands that read large files, start-up included."""

import gzip
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.bench import Bench
from benchmarks.fleet import SEED
from benchmarks.processes import cost_of
from tests.support.commands import TRIPCAST
from tests.support.kafka_topics import environment
from tests.support.workbooks import OVERSIZED
from tripcast.trips.simulation import simulate_fixes, simulate_trips
from tripcast.trips.table import TripTable
from tripcast.trips.writing import write_batches, write_trips

_FIXES, _TRIPS = 10_000_000, 740_000
_COPIES_IN_A_LARGE_TABLE = 10
_READ_EVENTS = """
import pathlib, sys
from tripcast.trips.reading import open_events
from tripcast.trips.settings import FileSettings
for _ in open_events(pathlib.Path(sys.argv[1]), FileSettings(), print): pass
"""
_HEADER = "vehicle_id,start_time,end_time,end_lat,end_lon"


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
    large_table(fleet)
    refusals()


def large_table(fleet: TripTable) -> None:
    """The reader alone, from a folder of unsorted trips to their events in order."""
    with TemporaryDirectory() as name:
        for copy in range(_COPIES_IN_A_LARGE_TABLE):
            others = replace(fleet, vehicle_id=fleet.vehicle_id + f"-{copy}")
            write_trips(Path(name, f"{copy}.csv"), others)
        cost = cost_of(sys.executable, "-c", _READ_EVENTS, name)
    print(f"reading: {cost.describe(_COPIES_IN_A_LARGE_TABLE * len(fleet), 'trips')}; goal 1 GiB")


def refusals() -> None:
    """Small files that unpack to far too much, each under a cap of 2 GB of memory."""
    with TemporaryDirectory() as name:
        for file in _files_past_a_limit(Path(name)):
            capped = ["sh", "-c", 'ulimit -v 2000000; exec "$@"', "sh", *TRIPCAST]
            began_s = time.perf_counter()
            result = subprocess.run(
                [*capped, "run", "--direct", str(file), "--out", f"{name}/results"],
                capture_output=True,
                text=True,
            )
            said = result.stderr.strip().replace(f"{name}/", "")
            print(f"{time.perf_counter() - began_s:.1f} s, exit status {result.returncode}: {said}")


def _files_past_a_limit(folder: Path) -> Iterator[Path]:
    for name, opening, filling, size_mib in (
        ("nested.gpx.gz", "<gpx>", b"<a>", 512),
        ("attribute.gpx.gz", '<gpx creator="', b"x", 4096),
        ("zeros.gz", "", b"\0", 4096),
        ("bad-rows.csv.gz", f"{_HEADER}\n", b"no,row\n", 1024),
    ):
        # Gzip members may follow each other, so one mebibyte is packed only once.
        member = gzip.compress(filling * (2**20 // len(filling)))
        (folder / name).write_bytes(gzip.compress(opening.encode()) + member * size_mib)
        yield folder / name
    row = ("a", 1_709_540_000, 1_709_541_000, 57.7, 11.9)
    million = pa.table([pa.repeat(cell, 10**6) for cell in row], _HEADER.split(","))
    pq.write_table(pa.concat_tables([million] * 40), folder / "trips.parquet")
    yield folder / "trips.parquet"
    for name, content in OVERSIZED.items():
        (folder / name).write_bytes(content())
        yield folder / name


def _first_fixes(fleet: TripTable, count: int) -> Iterator[pa.RecordBatch]:
    for batch in simulate_fixes(fleet, SEED):
        yield batch[:count]
        if (count := count - len(batch)) <= 0:
            return
