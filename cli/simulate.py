"""`tripcast simulate`."""

import json
from pathlib import Path

import click

from ..schemas.errors import UnusableInputError
from ..trips.simulation.settings import SimulationSettings
from .options import command
from .terminal import notice, progress_bar

# The fleet is built in memory, at about 700 bytes for each day of a car, and 7,000 of a van.
_MOST_VEHICLE_DAYS, _MOST_VAN_DAYS = 5_000_000, 500_000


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
@click.option(
    "--plans-out",
    type=click.Path(path_type=Path, dir_okay=False, readable=False),
    help="With --rounds, also write the vans' plans, as JSON Lines for --plans-file.",
)
def simulate(
    out: Path, zones_out: Path | None, plans_out: Path | None, simulation: SimulationSettings
) -> None:
    """Write the trips of a synthetic fleet of private cars or delivery vans around Gothenburg.

    The same settings always give the same file.

    \b
    Example:
      tripcast simulate --vehicles 473 --days 60 --seed 1 --out trips.csv
      tripcast simulate --rounds --points --days 5 --out fixes.csv --plans-out plans.jsonl
    """
    from ..trips.simulation import simulate_fixes, simulate_rounds, simulate_trips, simulate_zones
    from ..trips.writing import check_output, whole_file, write_batches, write_trips

    check_output(out)
    flags: dict[Path, str] = {}
    for flag, path in ("--out", out), ("--zones-out", zones_out), ("--plans-out", plans_out):
        if path and (other := flags.setdefault(path.resolve(), flag)) != flag:
            raise UnusableInputError(f"{flag} and {other} name one file; change one of them")
    if plans_out and not simulation.rounds:
        raise UnusableInputError("private cars have no plans; add --rounds to --plans-out")
    most = _MOST_VAN_DAYS if simulation.rounds else _MOST_VEHICLE_DAYS
    if simulation.vehicles * simulation.days > most:
        raise UnusableInputError(f"--vehicles times --days is over {most:,}; lower one of them")
    size = simulation.vehicles, simulation.days, simulation.seed
    trips, plans = simulate_rounds(*size) if simulation.rounds else (simulate_trips(*size), [])
    what = f"{len(trips):,} synthetic trips of {len(set(trips.vehicle_id)):,} vehicles"
    if simulation.points:
        with progress_bar("Simulating", len(trips), "trips") as bar:
            seed, interval_s = simulation.seed, simulation.fix_interval_s
            fixes = simulate_fixes(trips, seed, interval_s, bar.update, are_vans=simulation.rounds)
            write_batches(out, fixes)
        what = f"the GPS fixes of {what}"
    else:
        write_trips(out, trips)
    notice(f"Wrote {what} to {out}")
    if plans_out:
        with whole_file(plans_out) as file:
            file.writelines(json.dumps(plan).encode() + b"\n" for plan in plans)
        notice(f"Wrote {len(plans):,} synthetic plans to {plans_out}")
    if zones_out:
        zones = simulate_zones(trips)
        with whole_file(zones_out) as file:
            file.write(json.dumps(zones, indent=1).encode() + b"\n")
        notice(f"Wrote {len(zones['features'])} synthetic zones to {zones_out}")
