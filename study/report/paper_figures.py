"""The figures of the paper's experiments, but for its map."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ...model.registry import COUNT_PREDICTORS
from ..findings import Findings
from ..per_vehicle.agreement import CHECKPOINTS
from ..per_vehicle.measures import FINDERS, is_slowing
from . import published
from .drawing import (
    BLUE,
    INK,
    ORANGE,
    RED,
    SKY,
    Column,
    colour_of,
    histograms,
    legend_below,
    panels,
    say_empty,
    spread,
    whole_ticks,
)

METRIC_NAMES = {
    "ami": "Adjusted mutual information",
    "ari": "Adjusted Rand index",
    "v_measure": "V-measure",
}
_CUMULATIVE_REGRET = "Cumulative regret (H²)"
_DEPARTURES = "Trips from the source"
_MOST_VECTOR_CURVES = 1000  # More would swell the page, so they become one image.


def driving(findings: Findings) -> Figure:
    columns = [
        Column("distance_km", "A vehicle's mean trip length (km)"),
        Column("duration_min", "A vehicle's mean trip duration (minutes)"),
    ]
    return histograms(findings, "Length and duration of trips", "driving", ["trip"], columns)


def places(findings: Findings) -> Figure:
    columns = [
        Column("count", "Places of a vehicle"),
        Column("in_place", "Its trips that end in a place (%)", is_percent=True),
    ]
    return histograms(findings, "Places found", "places", ["offline", *FINDERS], columns)


def agreement_evolving(findings: Findings) -> Figure:
    figure, grid = panels("Agreement with offline DBSCAN as trips arrive", 1, 3, 3.7, sharey=True)
    for column, (axes, name) in enumerate(zip(grid[0], METRIC_NAMES.values(), strict=True), 1):
        for finder, colour, line in zip(FINDERS, (BLUE, ORANGE), ("o-", "x--"), strict=True):
            mean, low, high = spread(findings.means_by_bin("evolution", finder, column))
            axes.plot(CHECKPOINTS, mean, line, color=colour, markersize=4, label=finder)
            axes.fill_between(CHECKPOINTS, low, high, color=colour, alpha=0.2, linewidth=0)
        reached = max(1, int(np.isfinite(mean).sum()))
        if np.isnan(mean).all():
            say_empty(axes, f"No vehicle has {CHECKPOINTS[0]} trips")
        ticks = [10, 30, 100, 300, 1000, 3000]
        axes.set(title=name, xlabel="Trips seen (log scale)", xscale="log")
        axes.set_xticks(ticks, map(str, ticks))
        axes.set_xlim(0.9 * CHECKPOINTS[0], 1.2 * max(CHECKPOINTS[reached - 1], ticks[1]))
        axes.minorticks_off()
    grid[0, 0].set_ylabel("Mean score (1 is a perfect match)")
    grid[0, 0].set_ylim(min(0, grid[0, 0].get_ylim()[0]), 1.02)
    legend_below(figure)
    return figure


def agreement_final(findings: Findings) -> Figure:
    columns = [Column(name, f"{label} (score)") for name, label in METRIC_NAMES.items()]
    title = "Agreement with offline DBSCAN after the full history"
    return histograms(findings, title, "places", FINDERS, columns)


def accuracy(findings: Findings) -> Figure:
    radius_m = findings.settings.hit_radius_m
    columns = [
        Column("all", "Right label, of all trips (%)", is_percent=True),
        Column("in_place", "Right label, of trips ending in a place (%)", is_percent=True),
        Column("hit", f"Within {radius_m:g} m, of all trips (%)", is_percent=True),
    ]
    title = "Accuracy on each vehicle's last 20% of trips"
    return histograms(findings, title, "accuracy", published.MODELS, columns)


def regret_by_model(findings: Findings) -> Figure:
    models = findings.subjects("regret")
    figure, [[axes]] = panels("Mean regret of a trip", 1, 1, 1.4 + 0.3 * len(models))
    total, distribution = (
        spread([findings.estimates["regret", model, part] for model in models])
        for part in ("total", "distribution")
    )
    axes.barh(models, distribution[0], color=SKY, label="Distribution error")
    rest = total[0] - distribution[0]
    axes.barh(models, rest, left=distribution[0], color=ORANGE, label="State-space error")
    axes.hlines(models, total[1], total[2], color=INK, label="95% interval of the total")
    axes.set_xlabel("Squared Hellinger distance from the oracle (H², from 0 to 1)")
    axes.set_xlim(left=0)
    axes.invert_yaxis()
    legend_below(figure)
    return figure


def busy_sources(findings: Findings) -> Figure:
    sources = findings.busy_sources()
    rows = max(len(sources), 1)
    figure, grid = panels("Regret of the busiest sources", rows, 3, 1.3 + 2.4 * rows, sharey="row")
    parts = ("total", "distribution error", "state-space error")
    for number, (source, row) in enumerate(zip(sources, grid, strict=False), 1):
        for model in sorted(source.curves, key=lambda name: name.split("+")[::-1]):
            total, distribution = source.curves[model]
            line = {
                "color": colour_of(model),
                "linestyle": "--" if model.startswith("v2") else "-",
                "zorder": 3 if model in published.MODELS else 2,
            }
            for axes, curve in zip(row, (total, distribution, total - distribution), strict=True):
                axes.plot(np.append(0, curve), label=model, linewidth=1.3, **line)
        for axes, part in zip(row, parts, strict=True):
            axes.set_title(f"Source {number}: {part}")
            axes.xaxis.set_major_locator(whole_ticks())
    for axes in grid.flat:
        axes.set_xlabel(_DEPARTURES)
        if not sources:
            say_empty(axes, "No trip starts from a place")
    for axes in grid[:, 0]:
        axes.set_ylabel(_CUMULATIVE_REGRET)
    legend_below(figure, columns=len(COUNT_PREDICTORS))
    return figure


def middling_sources(findings: Findings) -> Figure:
    curves = findings.middling_curves
    figure, [[axes]] = panels("Regret of v1+bayes for all sources with 41 to 100 trips", 1, 1, 4.4)
    for slows, colour, label in ((True, BLUE, "Less"), (False, RED, "No less")):
        lines = [
            np.column_stack([np.arange(len(curve) + 1), np.append(0, curve)])
            for curve in curves
            if is_slowing(curve) == slows
        ]
        if lines:
            label = f"{label} regret in the second half: {len(lines):,} of {len(curves):,}"
            alpha = float(np.clip(5 / np.sqrt(len(lines)), 0.1, 0.8))
            drawn = LineCollection(lines, color=colour, alpha=alpha, lw=1, label=label)
            drawn.set_rasterized(len(lines) > _MOST_VECTOR_CURVES)
            axes.add_collection(drawn)
    if not curves:
        say_empty(axes, "No source has 41 to 100 trips")
    highest = max((curve[-1] for curve in curves), default=0)
    axes.set(xlabel=_DEPARTURES, ylabel=_CUMULATIVE_REGRET)
    axes.set(xlim=(0, 100), ylim=(0, max(1, 1.05 * highest)))
    legend_below(figure)
    return figure
