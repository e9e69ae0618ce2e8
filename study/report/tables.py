"""The report's tables, and the short one for the terminal."""

from collections.abc import Sequence
from typing import NamedTuple

from ..bootstrap import Estimate
from ..en_route.arrivals import MEASURES
from ..en_route.scores import Summary
from ..findings import Findings
from ..per_vehicle.measures import FINDERS, Key
from . import published
from .paper_figures import METRIC_NAMES
from .published import PUBLISHED

_PERCENT = ".1%"
_FORMATS = {"count": ".1f", "distance_km": ".1f", "duration_min": ".1f"} | dict.fromkeys(
    ("all", "in_place", "hit", "top_one", "top_three", "eta_coverage"), _PERCENT
)
_UNDEFINED = "–"


class Cell(NamedTuple):
    """One figure or label. `is_published` marks a figure quoted from the paper."""

    text: str
    note: str = ""
    is_published: bool = False


_PAPER = Cell("Paper", "other data", is_published=True)


class ReportTable(NamedTuple):
    """A header and rows, ready for the page."""

    header: list[Cell]
    rows: list[list[Cell]]


def tables(findings: Findings) -> dict[str, ReportTable]:
    hit = f"Within {findings.settings.hit_radius_m:g} m"
    driving = {"distance_km": "Length (km)", "duration_min": "Duration (minutes)"}
    places = {"count": "Places a vehicle", "in_place": "Trips ending in one"}
    accuracy = {"all": "Right label, all trips", "in_place": "Ending in a place", "hit": hit}
    regret = {"total": "Total", "distribution": "Distribution", "state_space": "State space"}
    hits = {"top_one": "Pick", "top_three": "First three"}
    honesty = {"ece": "Calibration error", "eta_coverage": "Hits inside the ETA band"}
    # Other count predictors stay in summary.json: the paper compares those by regret alone.
    counting = findings.subjects("regret")
    models = [
        *published.MODELS,
        *(model for model in findings.subjects("hits") if model not in counting),
    ]
    return {
        "filters": _filters(findings),
        "driving": _measures(findings, "driving", driving),
        "places": _measures(findings, "places", places),
        "agreement": _agreement(findings),
        "accuracy": _measures(findings, "accuracy", accuracy, models),
        "accuracy_gaps": _gaps(findings, "accuracy", accuracy, models),
        "regret": _side_by_side(
            _measures(findings, "regret", regret), _gaps(findings, "regret", {"total": "Total"})
        ),
        "hits": _side_by_side(_measures(findings, "hits", hits), _gaps(findings, "hits", hits)),
        "honesty": _measures(findings, "hits", honesty),
        **({"en_route": _along(findings.en_route.summary())} if findings.en_route else {}),
        **(
            {"arrivals": _arrivals(findings.en_route.arrivals.summary())}
            if findings.en_route
            else {}
        ),
    }


def overview(findings: Findings) -> str:
    selection = findings.selection
    kind = "synthetic trips" if selection.file.synthetic else "trips"
    columns = {
        "hit": ("hits", "top_one"),
        "top three": ("hits", "top_three"),
        "in ETA band": ("hits", "eta_coverage"),
        "regret a trip": ("regret", "total"),
    }
    lines = [
        f"Vehicles: {len(selection.vehicles):,}; {kind}: {selection.trips:,}",
        f"{'model':18}" + "".join(f"{label:>15}" for label in columns),
    ]
    for model in findings.subjects("hits"):
        cells = (_measure(findings, (section, model, name)) for section, name in columns.values())
        lines.append(f"{model:18}" + "".join(f"{cell.text:>15}" for cell in cells))
    return "\n".join(lines).replace(_UNDEFINED, "-")


def _arrivals(summary: dict[str, float | None]) -> ReportTable:
    return ReportTable(
        [Cell(""), Cell("All trips")],
        [
            [Cell(MEASURES[name]), Cell(format(value, ".2f" if "pick" in name else _PERCENT))]
            for name, value in summary.items()
            if value is not None
        ],
    )


def _along(summary: Summary) -> ReportTable:
    rows = (
        ("hits", "Pick", _PERCENT),
        ("top_three", "First three", _PERCENT),
        ("in_area", "End in the area", _PERCENT),
        ("pick_ece", "Calibration error of the pick", ".3f"),
        ("eta_coverage", "Hits inside the ETA band", _PERCENT),
        ("arrival_error_s", "Median error of the arrival time (s)", ".0f"),
        ("distance_error", "Median error of the distance", _PERCENT),
    )

    def cell(value: float | None, layout: str) -> Cell:
        return Cell(_UNDEFINED if value is None else format(value, layout))

    return ReportTable(
        [Cell(""), *(Cell(moment.replace("_", " ").capitalize()) for moment in summary)],
        [
            [Cell(label), *(cell(measures[name], layout) for measures in summary.values())]
            for name, label, layout in rows
        ],
    )


def _filters(findings: Findings) -> ReportTable:
    selection = findings.selection

    def row(label: str, *counts: int) -> list[Cell]:
        texts = [f"{count:,}" for count in counts] + [""] * (4 - len(counts))
        return [Cell(label), *(Cell(text, is_published=at > 1) for at, text in enumerate(texts))]

    read = len(selection.file), selection.vehicles_read
    left = selection.trips, len(selection.vehicles)
    return ReportTable(
        [Cell(""), Cell("Trips"), Cell("Vehicles")]
        + [_PAPER._replace(text=f"Paper's {what}") for what in ("trips", "vehicles")],
        [
            row("Complete trips in the file", *read, published.TRIPS_READ, published.VEHICLES_READ),
            *(row(f"Removed: {r.description}", r.trips, r.vehicles) for r in selection.removals),
            row("Studied", *left, published.TRIPS, published.VEHICLES),
        ],
    )


def _measures(
    findings: Findings, section: str, labels: dict[str, str], subjects: Sequence[str] = ()
) -> ReportTable:
    """A row for each subject. Beside a measure stands the paper's, where it gives any."""
    subjects = subjects or findings.subjects(section)
    table = ReportTable([Cell("")], [[Cell(subject)] for subject in subjects])
    for name, label in labels.items():
        keys = [(section, subject, name) for subject in subjects]
        _add_column(table, Cell(label), [_measure(findings, key) for key in keys])
        if any(key in PUBLISHED for key in keys):
            _add_column(table, _PAPER, list(map(_published, keys)))
    return table


def _gaps(
    findings: Findings, section: str, labels: dict[str, str], subjects: Sequence[str] = ()
) -> ReportTable:
    subjects = subjects or findings.subjects(section)
    table = ReportTable([Cell("")], [[Cell(subject)] for subject in subjects])
    for name, label in labels.items():
        keys = [(section, subject, name) for subject in subjects]
        heading = Cell(label, f"minus {findings.baseline(keys[0])}")
        gaps = map(findings.differences.get, keys)
        _add_column(table, heading, [_cell(gap, name, sign="+") for gap in gaps])
    return table


def _agreement(findings: Findings) -> ReportTable:
    header = [Cell("")]
    for label in ("Mean", "Lowest vehicle"):
        header += [Cell(label), _PAPER]
    rows = [
        [
            Cell(f"{label}, {finder}"),
            _measure(findings, ("places", finder, name)),
            _published(("places", finder, name)),
            Cell(f"{findings.by_vehicle(('places', finder, name)).min():.3f}"),
            _published(("places", finder, f"{name}_min")),
        ]
        for name, label in METRIC_NAMES.items()
        for finder in FINDERS
    ]
    table = ReportTable(header, rows)
    gaps = [
        _cell(findings.differences.get(("places", finder, name)), name, sign="+")
        for name in METRIC_NAMES
        for finder in FINDERS
    ]
    _add_column(table, Cell("Mean", "minus v1"), gaps)
    return table


def _add_column(table: ReportTable, heading: Cell, cells: Sequence[Cell]) -> None:
    table.header.append(heading)
    for row, cell in zip(table.rows, cells, strict=True):
        row.append(cell)


def _side_by_side(left: ReportTable, right: ReportTable) -> ReportTable:
    rows = [ours + theirs[1:] for ours, theirs in zip(left.rows, right.rows, strict=True)]
    return ReportTable(left.header + right.header[1:], rows)


def _measure(findings: Findings, key: Key) -> Cell:
    return _cell(findings.estimates.get(key), key[2])


def _published(key: Key) -> Cell:
    """With the digits that the paper prints."""
    if key not in PUBLISHED:
        return Cell(_UNDEFINED, is_published=True)
    value = PUBLISHED[key]
    text = f"{100 * value:g}%" if _FORMATS.get(key[2]) == _PERCENT else f"{value:g}"
    return Cell(text, is_published=True)


def _cell(estimate: Estimate | None, name: str, sign: str = "") -> Cell:
    if estimate is None or estimate.value is None:
        return Cell(_UNDEFINED)
    layout = sign + "z" + _FORMATS.get(name, ".3f")
    text = format(estimate.value, layout)
    ends = [format(end, layout).rstrip("%") for end in estimate.interval or ()]
    return Cell(text.replace("%", " points") if sign else text, " to ".join(ends))
