"""`tripcast fit`."""

from pathlib import Path

import click

from ..model.settings import ModelSettings
from ..schemas.errors import UnusableInputError
from ..study.fitting.settings import FitSettings
from ..trips.settings import FileSettings
from .options import command
from .terminal import notice, progress_bar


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
    """Fit the context predictor's weights to a fleet.

    It starts from the shipped weights, or --weights-file, so a small fleet changes them only a
    little. The weights hold no positions or ids. Add --folds to see whether fitting pays.

    \b
    Example:
      tripcast fit trips.csv --out weights.json --folds 5
      tripcast run trips.csv --out results --weights-file weights.json
    """
    from ..model.predictors.context.weights import load_weights
    from ..model.spec import ModelSpec
    from ..study.fitting.fleet import fit_fleet
    from ..study.fitting.validation import Scores, cross_validate
    from ..trips.reading import read_trips
    from ..trips.writing import whole_file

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
    trips = read_trips(file, files, notice)
    vehicles = list(trips.by_vehicle())
    spec.warm_up(notice)

    scores: dict[str, Scores] = {}
    if fitting.folds:
        with progress_bar("Cross-validating", 100, "%") as bar:
            held_out = cross_validate(vehicles, model, fitting, lambda part: bar.update(100 * part))
        if not fitting.from_scratch:
            scores["before"] = Scores()
            scores["before"].add_fleet(vehicles, model, load_weights(model.weights_file))
        scores["held out"] = held_out
    with progress_bar("Fitting", 100, "%") as bar:
        fitted = fit_fleet(vehicles, model, fitting, lambda part: bar.update(100 * part))
    fitted_on = {"vehicles": fitted.vehicles, "trips": fitted.trips, "synthetic": trips.synthetic}
    with whole_file(out) as stream:
        stream.write(fitted.weights.to_json(fitted_on | fitting.model_dump()).encode())

    kind = "synthetic trips" if trips.synthetic else "trips"
    if scores:
        title = f"{scores['held out'].trips:,} {kind}, {fitting.folds} folds"
        _print_scores(title, {name: each.summary() for name, each in scores.items()})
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
