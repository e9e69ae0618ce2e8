"""`tripcast simulate`."""

import json
from pathlib import Path

import click

from ..schemas.errors import UnusableInputError
from ..trips.simulation.settings import SimulationSettings
from .options import command
from .terminal import notice, progress_bar

# The fleet is built in memory, at about 700 bytes for each day of each vehicle.
_MOST_VEHICLE_DAYS = 5_000_000


@command(simulation=SimulationSettings)
@click.option(
    "--out",
    required=True,
    type=click.Path(path_type=Path, readable=False),
    help="File to write: .csv, .csv.gz or .parquet, or - for standard output.",
)
@click.option(
    "--zones-out",
    type=click.Path(path_type=Path, dir_okay=False, readable=False),
    help="Also write named zones where the fleet often parks, as GeoJSON for --zones-file.",
)
def simulate(out: Path, zones_out: Path | None, simulation: SimulationSettings) -> None:
    """Write the trips of a synthetic fleet of private cars around Gothenburg.

    The same settings always give the same file.

    \b
    Example:
      tripcast simulate --vehicles 473 --days 60 --seed 1 --out trips.csv
    """
    from ..trips.simulation import simulate_fixes, simulate_trips, simulate_zones
    from ..trips.writing import check_output, whole_file, write_batches, write_trips

    check_output(out)
    if zones_out and zones_out.resolve() == out.resolve():
        raise UnusableInputError("--zones-out and --out name one file; change one of them")
    if simulation.vehicles * simulation.days > _MOST_VEHICLE_DAYS:
        raise UnusableInputError(
            f"--vehicles times --days is over {_MOST_VEHICLE_DAYS:,}; lower one of them"
        )
    trips = simulate_trips(simulation.vehicles, simulation.days, simulation.seed)
    what = f"{len(trips):,} synthetic trips of {len(set(trips.vehicle_id)):,} vehicles"
    if simulation.points:
        with progress_bar("Simulating", len(trips), "trips") as bar:
            fixes = simulate_fixes(trips, simulation.seed, simulation.fix_interval_s, bar.update)
            write_batches(out, fixes)
        what = f"the GPS fixes of {what}"
    else:
        write_trips(out, trips)
    notice(f"Wrote {what} to {out}")
    if zones_out:
        zones = simulate_zones(trips)
        with whole_file(zones_out) as file:
            file.write(json.dumps(zones, indent=1).encode() + b"\n")
        notice(f"Wrote {len(zones['features'])} synthetic zones to {zones_out}")
