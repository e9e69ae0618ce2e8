"""Speed and memory of reading files: `python -m benchmarks.files [--quick]`.

Each figure comes from a process of its own, start-up included, on synthetic data.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

_TRIPCAST = [sys.executable, "-m", "tripcast.cli"]
_ITSELF = [sys.executable, "-m", "benchmarks.files"]
_GOAL_FIXES_A_SECOND = 500_000
_GOAL_MIB = 500


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mib: float

    def describe(self, count: int, unit: str) -> str:
        return (
            f"{count:,} {unit} in {self.wall_s:.1f} s ({self.cpu_s:.1f} s of CPU): "
            f"{count / self.wall_s:,.0f} a second, peak {self.peak_mib:.0f} MiB"
        )


def measure(*command: str | Path) -> Cost:
    """A child's peak starts from its parent's, so this process imports nothing large."""
    began = time.perf_counter()
    child = subprocess.Popen(command)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, command)
    peak_mib = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Cost(time.perf_counter() - began, usage.ru_utime + usage.ru_stime, peak_mib)


def write_inputs(folder: Path, fixes: int, trips: int) -> None:
    import pyarrow as pa

    from tripcast.trips.simulation import simulate_fixes, simulate_trips
    from tripcast.trips.writing import write_batches, write_trips

    # A vehicle makes about 156 trips in 60 days.
    fleet = simulate_trips(trips // 140, 60, seed=1).take(slice(trips))
    write_trips(folder / "trips.csv", fleet)

    def first_fixes(left: int) -> Iterator[pa.RecordBatch]:
        for batch in simulate_fixes(fleet, seed=1):
            yield batch[:left]
            if (left := left - len(batch)) <= 0:
                return

    write_batches(folder / "few.csv", first_fixes(5000))
    write_batches(folder / "by-vehicle.csv", first_fixes(fixes))
    by_time = pa.Table.from_batches(first_fixes(fixes)).sort_by("time")
    write_batches(folder / "interleaved.csv", by_time.to_batches(65_536))


def iterate(path: Path) -> None:
    from tripcast.trips.reading import open_events
    from tripcast.trips.settings import FileSettings

    events = open_events(path, FileSettings(), print)
    if sum(record.rejection is None for record in events) != events.total:
        raise SystemExit(f"{path} gave bad rows, or not all of its events")


def report(fixes: int, trips: int) -> None:
    with TemporaryDirectory() as name:
        folder = Path(name)
        measure(*_ITSELF, "--write", name, str(fixes), str(trips))
        # The first run compiles the kernel, if no earlier one has.
        measure(*_TRIPCAST, "segment", folder / "few.csv", "--out", folder / "out.csv")
        for order in ("by-vehicle", "interleaved"):
            cost = measure(
                *_TRIPCAST, "segment", folder / f"{order}.csv", "--out", folder / "out.csv"
            )
            print(f"segment, {order}: {cost.describe(fixes, 'fixes')}")
        cost = measure(*_ITSELF, "--iterate", folder / "trips.csv")
        print(f"table to events: {cost.describe(trips, 'trips')}")
    print(f"goals at full size: {_GOAL_FIXES_A_SECOND:,} fixes a second; {_GOAL_MIB} MiB for each")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a twentieth of the full size")
    parser.add_argument("--write", nargs=3, help=argparse.SUPPRESS)
    parser.add_argument("--iterate", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.write:
        write_inputs(Path(arguments.write[0]), *map(int, arguments.write[1:]))
    elif arguments.iterate:
        iterate(arguments.iterate)
    else:
        shrink = 20 if arguments.quick else 1
        report(10_000_000 // shrink, 740_000 // shrink)


if __name__ == "__main__":
    main()
