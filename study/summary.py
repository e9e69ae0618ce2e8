"""The findings for programs: summary.json, and a CSV with a row a vehicle."""

from collections.abc import Callable, Iterable
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import orjson

from ..trips.writing import whole_file, write_csv
from .findings import Findings
from .per_vehicle.agreement import CHECKPOINTS, METRICS
from .per_vehicle.forecasts import EXPERIENCE_BINS, RELIABILITY_BINS
from .per_vehicle.measures import FINDERS, Key, is_slowing

_DECIMALS = 6


def summarise(findings: Findings) -> dict[str, Any]:
    """A figure that is undefined for this fleet is None."""
    selection, estimates = findings.selection, findings.estimates
    models, gaps = findings.subjects("hits"), findings.differences
    summary: dict[str, Any] = {
        "schema_version": 1,
        "tripcast_version": version("tripcast"),
        "synthetic": selection.file.synthetic,
        "vehicles": len(selection.vehicles),
        "trips": selection.trips,
        **_nest(estimates, lambda key: estimates[key].value),
        "intervals": _nest(estimates, lambda key: estimates[key].interval),
        "differences": _nest(
            gaps,
            lambda key: {
                "from": findings.baseline(key),
                "value": gaps[key].value,
                "interval": gaps[key].interval,
            },
        ),
        "agreement_by_trips_seen": {finder: _evolution(findings, finder) for finder in FINDERS},
        "hits_by_trips_seen": {model: _experience(findings, model) for model in models},
        "reliability": {model: _reliability(findings, model) for model in models},
        "sources_with_41_to_100_trips": {
            "count": len(findings.middling_curves),
            "slowing": sum(map(is_slowing, findings.middling_curves)),
        },
        "input": {
            "vehicles": selection.vehicles_read,
            "trips": len(selection.file),
            "skipped": dict(sorted(selection.file.skipped.items())),
            "removed": [asdict(removal) for removal in selection.removals],
        },
    }
    if along := findings.en_route:
        summary["en_route"] = {"vehicles": along.vehicles, "trips": along.trips, **along.summary()}
        summary["en_route"]["arrivals"] = along.arrivals.summary()
    for finder in FINDERS:
        for name in METRICS:
            least = findings.by_vehicle(("places", finder, name)).min()
            summary["places"][finder][f"{name}_min"] = float(least)
    return {**_rounded(summary), "settings": settings_used(findings)}


def settings_used(findings: Findings) -> dict[str, Any]:
    """Those that can change a result. A path would tie the summary to one machine."""
    return (
        findings.selection.settings.model_dump(exclude={"processes"})
        | findings.settings.model_dump(exclude={"predictor", "weights_file", "zones_file"})
        | {"shipped_weights": findings.settings.weights_file is None}
    )


def write_summary(path: Path, findings: Findings) -> None:
    layout = orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE
    with whole_file(path) as file:
        file.write(orjson.dumps(summarise(findings), option=layout))


def write_vehicles(path: Path, findings: Findings) -> None:
    header = ["vehicle_id", "trips", *map(".".join, findings.results[0].measures)]
    rows = (
        [result.vehicle_id, result.trips]
        + [_rounded(total / count) if count else None for total, count in result.measures.values()]
        for result in findings.results
    )
    write_csv(path, header, rows)


def _nest(keys: Iterable[Key], leaf: Callable[[Key], object]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for key in keys:
        section, subject, name = key
        tree.setdefault(section, {}).setdefault(subject, {})[name] = leaf(key)
    return tree


def _evolution(findings: Findings, finder: str) -> list[dict[str, object]]:
    bins = findings.binned("evolution", finder).sum(axis=0).tolist()
    return [
        {"trips_seen": trips, "vehicles": int(count)}
        | {name: total / count for name, total in zip(METRICS, totals, strict=True)}
        for trips, (count, *totals) in zip(CHECKPOINTS, bins, strict=True)
        if count
    ]


def _experience(findings: Findings, model: str) -> list[dict[str, object]]:
    bins = findings.binned("experience", model).sum(axis=0).tolist()
    return [
        {"from": first, "trips": int(trips), "top_one": hits / trips}
        for first, (trips, hits) in zip(EXPERIENCE_BINS, bins, strict=True)
        if trips
    ]


def _reliability(findings: Findings, model: str) -> list[dict[str, object]]:
    bins = findings.binned("reliability", model).sum(axis=0).tolist()
    return [
        {
            "from": number / RELIABILITY_BINS,
            "trips": int(picks),
            "claimed": claimed / picks,
            "top_one": hits / picks,
        }
        for number, (picks, hits, claimed) in enumerate(bins)
        if picks
    ]


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(each) for each in value]
    # Adding zero turns -0.0 into 0.0.
    return round(value, _DECIMALS) + 0.0 if isinstance(value, float) else value
