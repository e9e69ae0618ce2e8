"""Score weights on what the real vehicle model publishes at each start."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from ...model.geo import Point, chord2_of, distance_m, to_point
from ...model.predictors.context.predictor import ContextPredictor
from ...model.predictors.context.weights import Weights
from ...model.predictors.recent import HIT_RADIUS_M
from ...model.settings import ModelSettings
from ...schemas.events import Kind
from ...schemas.outputs import Prediction
from ...schemas.times import SECOND_US
from ...trips.table import TripTable
from .recording import Advance, drive

_BINS = 10


@dataclass
class ScoredClaims:
    """Probabilities that were published, and whether each came true."""

    pairs: list[tuple[float, bool]] = field(default_factory=list)

    def calibration_error(self) -> float | None:
        """The expected calibration error over ten equal bins."""
        if not self.pairs:
            return None
        claimed, happened = np.array(self.pairs).T
        bins = np.minimum((claimed * _BINS).astype(np.int64), _BINS - 1)
        return float(np.abs(np.bincount(bins, claimed - happened)).sum() / len(claimed))

    def came_true(self) -> int:
        return sum(happened for _, happened in self.pairs)


@dataclass
class Scores:
    """Every predicted trip counts, a vehicle's first too."""

    trips: int = 0
    top_three: int = 0
    durations_in_band: int = 0
    picks: ScoredClaims = field(default_factory=ScoredClaims)
    runners_up: ScoredClaims = field(default_factory=ScoredClaims)
    new_places: ScoredClaims = field(default_factory=ScoredClaims)
    areas: ScoredClaims = field(default_factory=ScoredClaims)

    def add_fleet(
        self,
        vehicles: Sequence[TripTable],
        model: ModelSettings,
        weights: Weights,
        advance: Advance = lambda share: None,
    ) -> None:
        for trips, results in drive(vehicles, model, ContextPredictor(model, weights), advance):
            ends, count = np.empty((len(trips), 3)), 0
            started: dict[str, tuple[Prediction, int, int]] = {}
            for event, result in results:
                if not isinstance(result, dict):
                    continue
                if event.kind == Kind.START:
                    started[result["event_id"]] = cast(Prediction, result), event.time_us, count
                    continue
                end = to_point(event.lat, event.lon)
                if result["prediction_event_id"] in started:
                    prediction, start_us, known = started.pop(result["prediction_event_id"])
                    gaps = ((ends[max(0, known - model.max_history_trips) : known] - end) ** 2).sum(
                        1
                    )
                    is_new = bool((gaps > chord2_of(HIT_RADIUS_M)).all())
                    self.new_places.pairs.append((prediction["new_place_probability"], is_new))
                    duration_s = (event.time_us - start_us) / SECOND_US
                    self._add_trip(prediction, end, duration_s, model.hit_radius_m)
                ends[count], count = end, count + 1

    def summary(self) -> dict[str, float | None]:
        """Shares from 0 to 1, or None where nothing could be measured."""
        hits = self.picks.came_true()
        return {
            "hits": _share(hits, self.trips),
            "top_three": _share(self.top_three, self.trips),
            "in_area": _share(self.areas.came_true(), self.trips),
            "eta_coverage": _share(self.durations_in_band, hits),
            "pick_ece": self.picks.calibration_error(),
            "runner_up_ece": self.runners_up.calibration_error(),
            "new_place_ece": self.new_places.calibration_error(),
            "area_ece": self.areas.calibration_error(),
        }

    def _add_trip(self, said: Prediction, end: Point, duration_s: float, radius_m: float) -> None:
        self.trips += 1
        hits = [miss_m(each, end) <= radius_m for each in said["destinations"]]
        self.top_three += any(hits[:3])
        for rank, (destination, hit) in enumerate(zip(said["destinations"], hits, strict=True)):
            claims = self.runners_up if rank else self.picks
            claims.pairs.append((destination["hit_probability"] or 0.0, hit))
            if rank == 0 and hit and (eta := destination["eta"]):
                self.durations_in_band += eta["p10_s"] <= duration_s <= eta["p90_s"]
        if area := said["area"]:
            self.areas.pairs.append((area["probability"], miss_m(area, end) <= area["radius_m"]))


def miss_m(position: Any, end: Point) -> float:
    return distance_m(to_point(position["lat"], position["lon"]), end)


def _share(part: int, whole: int) -> float | None:
    return part / whole if whole else None
