"""The vehicles' results, taken together."""

from collections.abc import Iterable

import numpy as np

from ..model.settings import ModelSettings
from ..trips.columns import Floats
from .bootstrap import Bootstrap, Estimate
from .en_route.scores import EnRouteScores
from .filters import Selection
from .per_vehicle.agreement import METRICS
from .per_vehicle.measures import BusySource, Key, VehicleResult

# The other sections are means over vehicles, as in the paper.
_POOLED_OVER_TRIPS = ("regret", "hits")
_BUSY_SOURCES = 3


class Findings:
    """The fleet's measures, each with a bootstrap interval over vehicles."""

    def __init__(
        self,
        selection: Selection,
        settings: ModelSettings,
        results: Iterable[VehicleResult],
        en_route: EnRouteScores | None = None,
    ) -> None:
        self.selection, self.settings, self.en_route = selection, settings, en_route
        self.results = sorted(results, key=lambda result: result.vehicle_id)
        self.bootstrap = Bootstrap(len(self.results))
        self.estimates = {key: self._estimate(key) for key in self.results[0].measures}
        for model in self.subjects("hits"):
            self.estimates["hits", model, "ece"] = self._calibration_error(model)
        self.differences = {key: gap for key in self.estimates if (gap := self._difference(key))}
        self.middling_curves = [curve for each in self.results for curve in each.middling_curves]

    def subjects(self, section: str) -> list[str]:
        return list(dict.fromkeys(key[1] for key in self.estimates if key[0] == section))

    def by_vehicle(self, key: Key) -> Floats:
        """The measure of each vehicle for which it is defined."""
        totals, counts = self._ratios(key)
        measures: Floats = totals[counts > 0] / counts[counts > 0]
        return measures

    def binned(self, kind: str, subject: str) -> Floats:
        """Sums by vehicle, bin and column. The first column counts what the others sum."""
        return np.stack([result.binned[kind, subject] for result in self.results])

    def means_by_bin(self, kind: str, subject: str, column: int) -> list[Estimate]:
        bins = self.binned(kind, subject).swapaxes(0, 1)
        return [self.bootstrap.pooled(sums[:, column], sums[:, 0]) for sums in bins]

    def baseline(self, key: Key) -> str:
        """The subject that this measure is compared with."""
        section, subject, name = key
        return {
            "places": "v1" if name in METRICS else "offline",
            "accuracy": "offline",
            "regret": "v1+bayes",
            "hits": f"{self.settings.places}+bayes",
        }.get(section, subject)

    def busy_sources(self) -> list[BusySource]:
        """The sources with most trips, no two from one vehicle."""
        sources = [result.busiest_source for result in self.results if result.busiest_source]
        return sorted(sources, key=lambda source: -source.trips)[:_BUSY_SOURCES]

    def _ratios(self, key: Key) -> Floats:
        return np.array([result.measures[key] for result in self.results], np.float64).T

    def _estimate(self, key: Key) -> Estimate:
        combine = self.bootstrap.pooled if key[0] in _POOLED_OVER_TRIPS else self.bootstrap.averaged
        return combine(*self._ratios(key))

    def _difference(self, key: Key) -> Estimate | None:
        """From the baseline, over the vehicles for which both are defined."""
        section, _, name = key
        baseline = section, self.baseline(key), name
        if baseline == key:
            return None
        if section in _POOLED_OVER_TRIPS:
            return self.estimates[key] - self.estimates[baseline]
        ours, theirs = self._ratios(key), self._ratios(baseline)
        in_both = (ours[1] > 0) & (theirs[1] > 0)
        return self.bootstrap.averaged(*ours * in_both) - self.bootstrap.averaged(*theirs * in_both)

    def _calibration_error(self, model: str) -> Estimate:
        """The gap between hits and claims in each bin, as a share of all picks."""
        picks, hits, claimed = np.moveaxis(self.binned("reliability", model), 2, 0)
        return self.bootstrap.pooled_gap(hits - claimed, picks.sum(axis=1))
