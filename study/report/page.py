"""Put the figures, the tables and their words on one page."""

from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, StrictUndefined

from ...model.registry import HISTORY_PREDICTORS
from ...trips.writing import whole_file
from ..bootstrap import RESAMPLES
from ..filters import FEW_VEHICLES
from ..findings import Findings
from ..summary import settings_used
from . import density, forecast_figures, paper_figures
from .drawing import render
from .tables import tables

FIGURES = (
    density.destinations,
    paper_figures.driving,
    paper_figures.places,
    paper_figures.agreement_evolving,
    paper_figures.agreement_final,
    paper_figures.accuracy,
    paper_figures.regret_by_model,
    paper_figures.busy_sources,
    paper_figures.middling_sources,
    forecast_figures.hits,
    forecast_figures.hits_by_trips_seen,
    forecast_figures.reliability,
    forecast_figures.eta_coverage,
)


def write_report(path: Path, findings: Findings, file_name: str) -> None:
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["number"] = "{:,}".format
    template = (files(__package__) / "templates" / "report.html").read_text(encoding="utf-8")
    page = environment.from_string(template).render(
        file_name=file_name,
        selection=findings.selection,
        has_few_vehicles=len(findings.results) < FEW_VEHICLES,
        settings=settings_used(findings),
        weighted_predictors=list(HISTORY_PREDICTORS),
        busy_sources=findings.busy_sources(),
        en_route=findings.en_route,
        model=findings.settings,
        tables=tables(findings),
        pictures={draw.__name__: render(draw, findings) for draw in FIGURES},
        resamples=RESAMPLES,
        version=version("tripcast"),
    )
    with whole_file(path) as file:
        file.write(page.encode(errors="replace"))
