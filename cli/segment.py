"""`tripcast segment`."""

from functools import cache
from pathlib import Path

import click

from ..schemas.errors import UnusableInputError
from ..trips.settings import FileSettings
from .options import command
from .terminal import notice, progress_bar

_BAD_ROWS_SHOWN = 10


@command(files=FileSettings)
@click.argument("file", type=click.Path(path_type=Path, readable=False))
@click.option(
    "--out",
    required=True,
    type=click.Path(path_type=Path, readable=False),
    help="Trips table to write: .csv, .csv.gz or .parquet, or - for standard output.",
)
def segment(file: Path, out: Path, files: FileSettings) -> None:
    """Turn raw GPS fixes into a trips table.

    FILE is CSV, Parquet, GPX or JSON, or a folder of them. It has the columns vehicle_id, time,
    lat and lon, and may have trip_id, ignition, speed, accuracy, odometer and fix. Rows may
    come in any order. With no vehicle column, the file's name is the id.

    Trips are cut by trip_id where the fixes have one, else by ignition, else by motion, just as
    a worker cuts live positions.

    \b
    Example:
      tripcast segment logs/ --out trips.csv --timezone Europe/Stockholm
    """
    from ..trips.cutting.account import account_of
    from ..trips.formats.opening import open_sheets
    from ..trips.segmenting.logs import segment_sheets
    from ..trips.writing import check_output, write_trips

    check_output(out, file)
    notify = cache(notice)
    sheets = open_sheets(file, files, notify)
    if not sheets[0].layout.holds_fixes:
        raise UnusableInputError(f"{file} holds trips already; give it to run, replay or evaluate")
    with progress_bar("Reading", None, "fixes") as bar:
        rows = segment_sheets(sheets, files, notify, bar.update)
    trips = rows.complete_trips()
    write_trips(out, trips)

    for _, row in zip(range(_BAD_ROWS_SHOWN), rows.bad_rows, strict=False):
        notice(f"Line {row.line}: {row.rejection and row.rejection.message}")
    notify(f"Fixes: {account_of(rows.fix_tally or {})}.")
    left_out = f"; left out {len(rows.bad_rows):,} bad rows" if rows.bad_rows else ""
    if private := trips.skipped["private"]:
        notice(f"Left out {private:,} private trips.")
    notice(
        f"Wrote {len(trips):,} {'synthetic ' if trips.synthetic else ''}trips "
        f"of {len(set(trips.vehicle_id)):,} vehicles to {out}{left_out}"
    )
