"""Time and memory of `tripcast evaluate`: `python -m benchmarks.evaluation [--quick]`.

The fleet is synthetic, and as large as the paper's was after its filters. Memory is read from
/proc, so this needs Linux.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

_TRIPCAST = [sys.executable, "-m", "tripcast.cli"]
# With these many days the simulator gives a little over the paper's 74,453 trips.
_PAPER_VEHICLES, _DAYS = 473, 62
_GOAL_S, _GOAL_MIB = 120, 2048
_SAMPLE_S = 0.2
# In /proc/PID/stat, counted from the field after the program's name.
_PARENT_FIELD, _RESIDENT_FIELD = 1, 21


def resident_mib(pid: int) -> float:
    """Of a process and its children. Shared libraries count once for each, so this errs high."""
    pages = 0
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):  # It has just ended.
            fields = stat.read_bytes().rpartition(b")")[2].split()
            if pid in (int(stat.parent.name), int(fields[_PARENT_FIELD])):
                pages += int(fields[_RESIDENT_FIELD])
    return pages * os.sysconf("SC_PAGE_SIZE") / 2**20


def evaluate(folder: Path, vehicles: int) -> str:
    trips, out = folder / "trips.csv", folder / "study"
    fleet = ["--vehicles", str(vehicles), "--days", str(_DAYS), "--seed", "1"]
    subprocess.run([*_TRIPCAST, "simulate", *fleet, "--out", str(trips)], check=True)
    command = [*_TRIPCAST, "evaluate", str(trips), "--out", str(out), "--filter", "none"]
    command += ["--min-trips", "1"]

    before, began, peak_mib = os.times(), time.perf_counter(), 0.0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
        while child.poll() is None:
            peak_mib = max(peak_mib, resident_mib(child.pid))
            time.sleep(_SAMPLE_S)
    wall_s, after = time.perf_counter() - began, os.times()
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, command)
    cpu_s = after.children_user + after.children_system
    cpu_s -= before.children_user + before.children_system
    summary = json.loads((out / "summary.json").read_bytes())
    return (
        f"{summary['trips']:,} synthetic trips of {summary['vehicles']:,} vehicles in "
        f"{wall_s:.1f} s ({cpu_s:.1f} s of CPU), peak {peak_mib:.0f} MiB in all processes"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the fleet")
    quick = parser.parse_args().quick
    if not Path("/proc/self/stat").exists():
        raise SystemExit("this benchmark reads memory from /proc, which needs Linux")
    with TemporaryDirectory() as folder:
        evaluate(Path(folder), 1)  # This compiles the model, if no earlier run has.
        print("evaluate:", evaluate(Path(folder), _PAPER_VEHICLES // (10 if quick else 1)))
    print(f"goals at full size: {_GOAL_S} s and {_GOAL_MIB} MiB")


if __name__ == "__main__":
    main()
