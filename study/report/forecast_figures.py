"""The figures that judge the published predictions, which go beyond the paper."""

import numpy as np
from matplotlib.figure import Figure

from ...model.registry import HISTORY_PREDICTORS, REGRET_PREDICTOR, is_own, short_name
from ..findings import Findings
from ..per_vehicle.forecasts import EXPERIENCE_BINS, RELIABILITY_BINS
from .drawing import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PINK,
    SKY,
    colour_of,
    legend_below,
    panels,
    say_empty,
    spread,
    whole_ticks,
)


def hits(findings: Findings) -> Figure:
    models = findings.subjects("hits")
    figure, [[axes]] = panels("Hits by predictor", 1, 1, 1.4 + 0.5 * len(models))
    rows = np.arange(len(models))
    for name, label, colour, shift in (
        ("top_one", "The pick", BLUE, -0.2),
        ("top_three", "Any of the first three", SKY, 0.2),
    ):
        share, low, high = 100 * spread([findings.estimates["hits", each, name] for each in models])
        axes.barh(rows + shift, share, 0.4, color=colour, label=label)
        axes.hlines(rows + shift, low, high, color=INK, label="95% interval")
        for row, percent, end in zip(rows + shift, share, np.fmax(share, high), strict=True):
            axes.text(end + 0.8, row, f"{percent:.1f}%", va="center", fontsize=9)
    axes.set_yticks(rows, models)
    axes.set(xlabel=_hit_label(findings), xlim=(0, 108))
    axes.invert_yaxis()
    legend_below(figure)
    return figure


def hits_by_trips_seen(findings: Findings) -> Figure:
    models = findings.subjects("hits")
    figure, [[axes]] = panels("Hits by trips seen", 1, 1, 4.6)
    vehicles = np.count_nonzero(findings.binned("experience", models[0])[:, :, 0], axis=0)
    used = np.flatnonzero(vehicles)
    for number, model in enumerate(models):
        share, low, high = 100 * spread(findings.means_by_bin("experience", model, 1))[:, used]
        # Side by side, since several predictors make the same picks.
        at = used + 0.04 * (number - (len(models) - 1) / 2)
        axes.plot(at, share, "o-", color=colour_of(model), markersize=4, label=model)
        axes.vlines(at, low, high, color=colour_of(model), alpha=0.5)
    lasts = [*(f"–{first - 1}" for first in EXPERIENCE_BINS[1:]), "+"]
    axes.set_xticks(used, [f"{EXPERIENCE_BINS[at]}{lasts[at]}\n({vehicles[at]:,})" for at in used])
    axes.set_xlabel("Trips that the vehicle had learned (and vehicles that got so far)")
    axes.set_ylabel(_hit_label(findings))
    axes.set_ylim(0, max(axes.get_ylim()[1], 10))
    legend_below(figure)
    return figure


def reliability(findings: Findings) -> Figure:
    figure, [[diagram, usage]] = panels("Reliability of the pick's probability", 1, 2, 4.8)
    diagram.plot([0, 100], [0, 100], ":", color=GREY, label="Perfectly calibrated")
    edges = np.linspace(0, 100, RELIABILITY_BINS + 1)
    own = filter(is_own, [findings.settings.predictor])
    for predictor in (*HISTORY_PREDICTORS, REGRET_PREDICTOR, *map(short_name, own)):
        model = f"{findings.settings.places}+{predictor}"
        error = findings.estimates["hits", model, "ece"].value
        if error is None:
            continue
        share, low, high = 100 * spread(findings.means_by_bin("reliability", model, 1))
        claimed = 100 * spread(findings.means_by_bin("reliability", model, 2))[0]
        made, colour = np.isfinite(claimed), colour_of(model)
        label = f"{model} (calibration error {error:.3f})"
        diagram.plot(claimed[made], share[made], "o-", color=colour, markersize=4, label=label)
        diagram.vlines(claimed, low, high, color=colour, alpha=0.5)
        picks = findings.binned("reliability", model)[:, :, 0].sum(axis=0)
        usage.stairs(picks, edges, color=colour, linewidth=1.5)
    if not usage.patches:
        say_empty(usage, "No predictor made a pick")
    for axes in (diagram, usage):
        axes.set(xlabel="Probability claimed for the pick (%)", xlim=(-2, 102))
    diagram.set(title="How often a claim came true", ylabel=_hit_label(findings), ylim=(-2, 102))
    usage.set(title="How often it was made", ylabel="Trips")
    usage.yaxis.set_major_locator(whole_ticks())
    legend_below(figure)
    return figure


def eta_coverage(findings: Findings) -> Figure:
    models = findings.subjects("hits")
    figure, [[axes]] = panels("Coverage of the ETA", 1, 1, 1.5 + 0.35 * len(models))
    left = np.zeros(len(models))
    for name, label, colour in (
        ("eta_early", "Quicker than p10", ORANGE),
        ("eta_coverage", "From p10 to p90", SKY),
        ("eta_late", "Slower than p90", PINK),
    ):
        shares = spread([findings.estimates["hits", model, name] for model in models])[0]
        percents = 100 * np.nan_to_num(shares)
        bars = axes.barh(models, percents, left=left, color=colour, label=label)
        texts = [f"{percent:.1f}%" if percent >= 6 else "" for percent in percents]
        axes.bar_label(bars, texts, label_type="center", fontsize=9)
        left = left + percents
    if not left.any():
        say_empty(axes, "No pick with an ETA was a hit")
    for percent in (10, 90):
        axes.axvline(percent, color=INK, linestyle=":", label="Where an exact band would lie")
    axes.set(xlabel="Hits, by the trip's true duration (%)", xlim=(0, 100))
    axes.invert_yaxis()
    legend_below(figure)
    return figure


def _hit_label(findings: Findings) -> str:
    return f"Trips hit, within {findings.settings.hit_radius_m:g} m (%)"
