"""Time and memory of `tripcast evaluate`, on a synthetic fleet as large as the paper's."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.bench import Bench
from benchmarks.fleet import SEED
from benchmarks.processes import cost_of
from tests.support.commands import TRIPCAST
from tripcast.trips.simulation import simulate_trips
from tripcast.trips.writing import write_trips

# With these many days the simulator gives a little over the paper's 74,453 trips.
_PAPER_VEHICLES, _DAYS = 473, 62


def evaluate(bench: Bench) -> None:
    if bench.scale.shrink == 1:
        _evaluate(1)  # This compiles the study's kernels, if no earlier run has.
    print(_evaluate(_PAPER_VEHICLES // bench.scale.shrink))
    print("goals: 120 s, and 2,048 MiB in all processes")


def _evaluate(vehicles: int) -> str:
    with TemporaryDirectory() as name:
        trips, out = Path(name, "trips.csv"), Path(name, "study")
        write_trips(trips, simulate_trips(vehicles, _DAYS, SEED))
        unfiltered = ["--filter", "none", "--min-trips", 1]
        cost = cost_of(*TRIPCAST, "evaluate", trips, "--out", out, *unfiltered)
        summary = json.loads((out / "summary.json").read_bytes())
    return f"{summary['vehicles']:,} vehicles, {cost.describe(summary['trips'], 'trips')}"
