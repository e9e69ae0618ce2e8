"""`tripcast fit`."""

from pathlib import Path

import click

from ..model.settings import ModelSettings
from ..schemas.errors import UnusableInputError
from ..study.fitting.settings import FitSettings
from ..trips.settings import FileSettings
from .options import command
from .terminal import needs_extra, notice, progress_bar


@command(fitting=FitSettings, model=ModelSettings, files=FileSettings)
@click.argument("file", type=click.Path(path_type=Path, readable=False))
@click.option(
    "--out",
    required=True,
    type=click.Path(path_type=Path, readable=False),
    help="Weights file to write, as JSON.",
)
def fit(
    file: Path, out: Path, fitting: FitSettings, model: ModelSettings, files: FileSettings
) -> None:
    """Fit the weights of predictions to a fleet, and from a GPS log those of updates too.

    It starts from the shipped weights, or --weights-file, so a small fleet changes them only a
    little. The weights hold no positions or ids. Add --folds to see whether fitting pays.

    \b
    Example:
      tripcast fit trips.csv --out weights.json --folds 5
      tripcast run trips.csv --out results --weights-file weights.json
    """
    from ..model.spec import ModelSpec
    from ..trips.reading import read_trips_and_log
    from ..trips.writing import whole_file

    with needs_extra("study"):
        from ..study.en_route.replay import logs_in
        from ..study.en_route.scores import as_text
        from ..study.fleet_weights import FleetScores, TrainingFleet, cross_validate, fit_weights

    if model.predictor != "context":
        raise UnusableInputError(
            f"the {model.predictor} predictor has no weights to fit; give --predictor context"
        )
    if fitting.folds and str(out) == "-":
        raise UnusableInputError("--folds prints its scores on standard output; give --out a file")
    if out.is_dir():
        raise UnusableInputError(f"{out} is a folder; give --out a file, such as weights.json")
    if out.exists() and file.exists() and out.samefile(file):
        raise UnusableInputError(f"{out} is the input; give --out another file")
    spec = ModelSpec(model)
    trips, sheets = read_trips_and_log(file, files, notice)
    fleet = TrainingFleet(list(trips.by_vehicle()), logs_in(sheets, files))
    spec.warm_up(notice)

    scores: dict[str, FleetScores] = {}
    if fitting.folds:
        with progress_bar("Cross-validating", 100, "%") as bar:
            held_out = cross_validate(fleet, model, fitting, lambda part: bar.update(100 * part))
        if not fitting.from_scratch:
            scores["before"] = FleetScores()
            scores["before"].add(fleet, model)
        scores["held out"] = held_out
    with progress_bar("Fitting", 100, "%") as bar:
        weights = fit_weights(fleet, model, fitting, lambda part: bar.update(100 * part))
    fitted = weights.context
    fitted_on = {"vehicles": fitted.vehicles, "trips": fitted.trips, "synthetic": trips.synthetic}
    with whole_file(out, 0o666) as stream:  # Weights hold no positions, and workers read them.
        stream.write(weights.to_json(fitted_on | fitting.model_dump()).encode())

    kind = "synthetic trips" if trips.synthetic else "trips"
    if scores:
        title = f"{scores['held out'].at_start.trips:,} {kind}, {fitting.folds} folds"
        _print_scores(title, {name: each.at_start.summary() for name, each in scores.items()})
    for name, each in scores.items():
        if each.en_route.trips:
            title = f"\nAlong {each.en_route.trips:,} {kind}, {name}"
            click.echo(as_text(title, each.en_route.summary()))
    if fleet.logs and not weights.en_route:
        notice("Too few trips have fixes on the way, so updates keep the shipped weights")
    notice(
        f"Wrote weights fitted to {fitted.trips:,} {kind} of {fitted.vehicles:,} vehicles to {out}"
    )


def _print_scores(title: str, columns: dict[str, dict[str, float | None]]) -> None:
    click.echo(title)
    click.echo(" " * 14 + "".join(f"{name:>10}" for name in columns))
    for measure in columns["held out"]:
        values = (column[measure] for column in columns.values())
        cells = ("-" if value is None else f"{value:.4f}" for value in values)
        click.echo(f"{measure:14}" + "".join(f"{cell:>10}" for cell in cells))
