"""How good the standing prediction is along a trip: the last one published by each moment."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ...model.en_route.model import EnRouteModel
from ...model.geo import to_point
from ...model.settings import ModelSettings
from ...schemas.events import Plan
from ...schemas.outputs import Destination
from ...schemas.times import SECOND_US
from ..fitting.validation import ScoredClaims, miss_m
from .arrivals import ArrivalScores
from .replay import Drive, Log, replay

# Shares of a trip's duration.
MOMENTS = {"start": 0.0, "quarter": 0.25, "half": 0.5, "three_quarters": 0.75}
Summary = dict[str, dict[str, float | None]]


class EnRouteScores:
    """Every trip counts, a vehicle's first too. Arrival and distance are scored on hits."""

    def __init__(self) -> None:
        self.trips = self.vehicles = 0
        self.arrivals = ArrivalScores()
        self._values: dict[tuple[str, str], list[float]] = defaultdict(list)
        self._claims: dict[tuple[str, str], ScoredClaims] = defaultdict(ScoredClaims)

    def add_fleet(
        self,
        logs: Sequence[Log],
        settings: ModelSettings,
        advance: Callable[[int], object] = lambda trips: None,
        plans: Mapping[str, Sequence[Plan]] | None = None,
    ) -> None:
        """`plans` are by vehicle id."""
        model = EnRouteModel(settings)
        for log in logs:
            for drive in replay(log, settings, model, (plans or {}).get(log[0].vehicle_id, ())):
                drive.finish()
                self.arrivals.add_trip(drive)
                self._add_trip(drive, settings.hit_radius_m)
            self.vehicles += 1
            advance(len(log))

    def summary(self) -> Summary:
        """By moment, then by measure. None where nothing could be measured."""

        def of(combine: Callable[[list[float]], Any], moment: str, name: str) -> float | None:
            values = self._values[moment, name]
            return float(combine(values)) if values else None

        return {
            moment: {
                **{name: of(np.mean, moment, name) for name in ("hits", "top_three", "in_area")},
                "pick_ece": self._claims[moment, "pick"].calibration_error(),
                "area_ece": self._claims[moment, "area"].calibration_error(),
                "eta_coverage": of(np.mean, moment, "eta_coverage"),
                "arrival_error_s": of(np.median, moment, "arrival_error_s"),
                "distance_error": of(np.median, moment, "distance_error"),
            }
            for moment in MOMENTS
        }

    def _add_trip(self, drive: Drive, hit_radius_m: float) -> None:
        self.trips += 1
        first, last = drive.fixes[0], drive.fixes[-1]
        end, duration_us = to_point(last.lat, last.lon), last.time_us - first.time_us
        for moment, share in MOMENTS.items():
            said = drive.said_by(first.time_us + share * duration_us)
            hits = [miss_m(each, end) <= hit_radius_m for each in said["destinations"]]
            found: dict[str, float] = {"hits": any(hits[:1]), "top_three": any(hits[:3])}
            found["in_area"] = False
            if area := said["area"]:
                found["in_area"] = is_inside = miss_m(area, end) <= area["radius_m"]
                self._claims[moment, "area"].pairs.append((area["probability"], is_inside))
            for pick in said["destinations"][:1]:
                claim = pick["hit_probability"]
                pair = pick["probability"] if claim is None else claim, hits[0]
                self._claims[moment, "pick"].pairs.append(pair)
                if hits[0]:
                    found |= _errors(pick, duration_us / SECOND_US, drive.route.distance_m)
            for name, value in found.items():
                self._values[moment, name].append(value)


def _errors(pick: Destination, duration_s: float, distance_m: float) -> dict[str, float]:
    errors: dict[str, float] = {}
    if eta := pick["eta"]:
        errors["eta_coverage"] = eta["p10_s"] <= duration_s <= eta["p90_s"]
        errors["arrival_error_s"] = abs(eta["p50_s"] - duration_s)
    if pick["distance_m"] is not None and distance_m > 0:
        errors["distance_error"] = abs(pick["distance_m"] / distance_m - 1)
    return errors


def as_text(title: str, summary: Summary) -> str:
    """A table for the terminal, with a column for each moment."""
    lines = [title, " " * 16 + "".join(f"{moment:>16}" for moment in summary)]
    for measure in summary["start"]:
        values = (each[measure] for each in summary.values())
        digits = 1 if measure.endswith("_s") else 4
        cells = ("-" if value is None else f"{value:.{digits}f}" for value in values)
        lines.append(f"{measure:16}" + "".join(f"{cell:>16}" for cell in cells))
    return "\n".join(lines)
