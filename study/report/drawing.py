"""What all figures share: style, colours, histograms over vehicles, and the way into the page."""

import base64
import io
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from ...model.registry import PREDICTORS
from ...trips.columns import Floats
from ..bootstrap import Estimate
from ..findings import Findings
from ..per_vehicle.agreement import METRICS
from .published import PUBLISHED

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
BLUE, ORANGE, GREEN, SKY, PINK = "#0072b2", "#e69f00", "#009e73", "#56b4e9", "#cc79a7"
RED, GREY, INK = "#d55e00", "#777777", "#1c2430"
_PREDICTOR_COLOURS = (RED, BLUE, ORANGE, GREEN, SKY, PINK)
_WIDTH_INCHES = 10
_HISTOGRAM_BINS = 20
_STYLE = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.titlesize": 13,
    "figure.titleweight": "bold",
    "legend.frameon": False,
    "savefig.dpi": 150,
    "svg.hashsalt": "tripcast",  # Or else the same figure gets other ids in each run.
}


class Picture(NamedTuple):
    """A finished figure, as the page embeds it."""

    title: str
    address: str


class Column(NamedTuple):
    """A measure whose spread over vehicles is drawn."""

    name: str
    label: str
    is_percent: bool = False


def render(draw: Callable[[Findings], Figure], findings: Findings) -> Picture:
    """Users' text never enters a figure, where it would be typeset; captions carry it instead."""
    with style.context(["default", _STYLE]):
        figure = draw(findings)
        title = figure.get_suptitle()
        if findings.selection.file.synthetic:
            figure.suptitle(title := f"{title} (synthetic data)")
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return Picture(title, "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode())


def panels(
    title: str, rows: int, columns: int, height_inches: float, **options: Any
) -> tuple[Figure, NDArray[Any]]:
    figure = Figure((_WIDTH_INCHES, height_inches), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def legend_below(figure: Figure, columns: int = 6) -> None:
    """One entry for each label, however many panels use it."""
    handles = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if handles:
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=columns)


def say_empty(axes: Axes, why: str) -> None:
    axes.text(0.5, 0.5, why, color=GREY, ha="center", va="center", transform=axes.transAxes)


def whole_ticks() -> MaxNLocator:
    return MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)


def colour_of(model: str) -> str:
    colours = dict(zip(PREDICTORS, _PREDICTOR_COLOURS, strict=True))
    return colours.get(model.partition("+")[2], INK)  # A user's own stands out.


def spread(estimates: Sequence[Estimate]) -> Floats:
    """Three rows: the values, then the low and the high ends. NaN, which is not drawn, if none."""
    return np.array([(each.value, *(each.interval or (None, None))) for each in estimates], float).T


def histograms(
    findings: Findings, title: str, section: str, subjects: Sequence[str], columns: Sequence[Column]
) -> Figure:
    """A row of panels for each subject. A column's panels share their bins and scales."""
    height = 1.7 + 1.45 * len(subjects)
    figure, grid = panels(title, len(subjects), len(columns), height, sharex="col", sharey="col")
    for column, stack in zip(columns, grid.T, strict=True):
        scale = 100 if column.is_percent else 1
        keys = [(section, subject, column.name) for subject in subjects]
        samples = [scale * findings.by_vehicle(key) for key in keys]
        bins = _bins(np.concatenate(samples), column)
        for key, sample, axes in zip(keys, samples, stack, strict=True):
            axes.hist(sample, bins, histtype="stepfilled", color=SKY)
            if len(sample):
                axes.axvline(sample.mean(), color=INK, label="Mean of this fleet")
            else:
                say_empty(axes, "No such trips")
            if key in PUBLISHED:
                label = "The paper's mean, measured on other data"
                axes.axvline(scale * PUBLISHED[key], color=RED, linestyle="--", label=label)
            if len(subjects) > 1:
                axes.set_title(key[1], loc="left")
            axes.set_ylabel("Vehicles")
            axes.yaxis.set_major_locator(whole_ticks())
        stack[-1].set_xlabel(column.label)
        stack[-1].set_ylim(0, max(1.05, stack[-1].get_ylim()[1]))
    legend_below(figure)
    return figure


def _bins(values: Floats, column: Column) -> Floats:
    if column.is_percent:
        return np.linspace(0, 100, _HISTOGRAM_BINS + 1)
    most = float(values.max(initial=1))
    if column.name == "count":  # Each bin holds equally many whole numbers.
        width = np.ceil(most / _HISTOGRAM_BINS)
        return np.arange(0, most + width + 1, width) - 0.5
    least = values.min(initial=0.8 if column.name in METRICS else 0)
    return np.linspace(least, most, _HISTOGRAM_BINS + 1)
