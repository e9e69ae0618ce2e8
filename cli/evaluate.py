"""`tripcast evaluate`."""

import os
from pathlib import Path

import click

from ..model.settings import ModelSettings
from ..schemas.errors import UnusableInputError
from ..study.settings import StudyFileSettings, StudySettings
from .options import command
from .plans_option import plans_file_option
from .terminal import needs_extra, notice, progress_bar

_OUTPUTS = ("summary.json", "vehicles.csv", "report.html")


@command(study=StudySettings, model=ModelSettings, files=StudyFileSettings)
@click.argument("file", type=click.Path(path_type=Path, readable=False))
@click.option(
    "--out",
    required=True,
    metavar="DIR",
    type=click.Path(path_type=Path, readable=False),
    help="Folder for summary.json, vehicles.csv and report.html.",
)
@plans_file_option
def evaluate(
    file: Path,
    out: Path,
    plans_file: Path | None,
    study: StudySettings,
    model: ModelSettings,
    files: StudyFileSettings,
) -> None:
    """Run the paper's experiments on a file, and write a report.

    Every predictor is scored, whatever --predictor says. The paper's experiments use both place
    finders, and the comparison of hits uses --places. The other model settings apply throughout.
    A GPS log is also scored along each trip, with its trips cut as a worker would cut them.

    \b
    Example:
      tripcast evaluate trips.csv --out study
      tripcast evaluate trips.csv --out study --filter none --min-trips 10 --eps-m 150
    """
    _check_outputs(file, out)
    with needs_extra("study"):
        from ..study.per_vehicle.experiments import Experiments
        from ..study.per_vehicle.parallel import study_vehicles
        from ..study.report.page import write_report
    from ..study.en_route.arrivals import arrivals_as_text
    from ..study.en_route.replay import logs_in
    from ..study.en_route.scores import EnRouteScores, as_text
    from ..study.filters import require_vehicles, select
    from ..study.findings import Findings
    from ..study.report.tables import overview
    from ..study.summary import write_summary, write_vehicles
    from ..trips.plans_file import read_plans
    from ..trips.reading import read_trips_and_log

    experiments = Experiments(model)
    trips, sheets = read_trips_and_log(file, files, notice)
    if plans_file and not sheets:
        raise UnusableInputError(f"plans are scored along each trip, and {file} is no GPS log")
    plans = read_plans(plans_file, files, notice) if plans_file else None
    selection = select(trips, study, model)
    for reason, count in sorted(selection.file.skipped.items()):
        notice(f"Skipped {count:,} in the file: {reason}")
    for removal in selection.removals:
        if removal.trips:
            notice(
                f"Left out {removal.description}: "
                f"{removal.trips:,} of the trips, {removal.vehicles:,} of the vehicles"
            )
    require_vehicles(selection)
    if warning := selection.warning():
        notice(f"Warning: {warning}")

    experiments.warm_up(notice)
    results = []
    with progress_bar("Evaluating", selection.trips, "trips") as bar:
        for result in study_vehicles(selection.vehicles, experiments, study.processes):
            results.append(result)
            bar.update(result.trips)
    studied, along = {result.vehicle_id for result in results}, EnRouteScores()
    if logs := [log for log in logs_in(sheets, files) if log[0].vehicle_id in studied]:
        with progress_bar("Following the routes", sum(map(len, logs)), "trips") as bar:
            along.add_fleet(logs, model, bar.update, plans)
    findings = Findings(selection, model, results, along if along.trips else None)

    summary_path, vehicles_path, report_path = (out / name for name in _OUTPUTS)
    write_summary(summary_path, findings)
    write_vehicles(vehicles_path, findings)
    click.echo(overview(findings))
    if along.trips:
        click.echo(as_text(f"\nAlong {along.trips:,} trips", along.summary()))
        click.echo("\n" + arrivals_as_text(along.arrivals.summary()))
    notice("Drawing the report")
    write_report(report_path, findings, click.format_filename(file, shorten=True))
    notice(f"Wrote {report_path}, with {summary_path.name} and {vehicles_path.name} beside it")


def _check_outputs(file: Path, out: Path) -> None:
    """Refuse now what would fail, or harm the input, after all the work."""
    folder = next(each for each in (out, *out.absolute().parents) if each.exists())
    if not folder.is_dir():
        raise UnusableInputError(f"{folder} is a file; give --out a folder")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise UnusableInputError(f"cannot write in {folder}; give --out another folder")
    if file.is_dir() and out.resolve().is_relative_to(file.resolve()):
        raise UnusableInputError(f"{out} lies among the input files; give --out another folder")
    for path in (out / name for name in _OUTPUTS):
        if path.is_dir() or (path.exists() and file.exists() and path.samefile(file)):
            what = "a folder" if path.is_dir() else "the input"
            raise UnusableInputError(f"{path} is {what}; give --out another folder")
