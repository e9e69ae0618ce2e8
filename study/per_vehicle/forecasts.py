"""Score what the streaming model really publishes, each trip predicted from earlier ones alone."""

from collections import Counter
from dataclasses import replace
from typing import cast

import numpy as np

from ...model.spec import ModelSpec
from ...model.vehicle import Vehicle
from ...schemas.events import Kind
from ...schemas.outputs import Prediction, Regret
from ...trips.columns import Floats, distances_m
from ...trips.table import TripTable
from ..filters import durations_s
from .measures import OUTLIER, Picks, Ratio, sums_by_bin

# The lower edges of the bins of trips seen.
EXPERIENCE_BINS = (0, 5, 10, 20, 40, 80, 160, 320, 640, 1280)
RELIABILITY_BINS = 10
_TOP = 3


class Forecasts:
    """One predictor's run over one vehicle: an entry for each trip, NaN where nothing was said."""

    def __init__(self, trips: TripTable, spec: ModelSpec) -> None:
        count = len(trips)
        self._durations_s = durations_s(trips)
        self._positions = np.full((count, _TOP, 2), np.nan)
        self._claims = np.full(count, np.nan)
        self._bands_s = np.full((count, 2), np.nan)
        self._trips_seen = np.zeros(count, np.int64)
        self._labels = np.full(count, OUTLIER)
        self._is_right = np.zeros(count, np.bool_)
        self._open_picks: dict[int, int | None] = {}

        vehicle, tally = Vehicle("study", spec), Counter[str]()
        # Row numbers as trip ids lead each result back to its trip, even where a file's ids repeat.
        numbered = replace(trips, trip_id=np.arange(count).astype(str).astype(object))
        for event in numbered.events():
            result = vehicle.apply(event, tally)
            if not isinstance(result, dict):
                continue
            if event.kind == Kind.START:
                self._start(int(result["trip_id"]), cast(Prediction, result))
            else:
                self._end(int(result["trip_id"]), cast(Regret, result))

        lat, lon = self._positions.T
        self._misses_m = distances_m(lat, lon, trips.end_lat, trips.end_lon)
        self._hits = self._misses_m <= spec.settings.hit_radius_m

    def picks(self) -> Picks:
        return Picks(self._is_right, self._labels != OUTLIER, self._misses_m[0])

    def hits(self) -> dict[str, Ratio]:
        """An ETA is for one destination, so it is judged only on the trips that went there."""
        timed = self._hits[0] & ~np.isnan(self._bands_s[:, 0])
        taken_s, (p10_s, p90_s) = self._durations_s[timed], self._bands_s[timed].T
        return {
            "top_one": Ratio.mean_of(self._hits[0]),
            "top_three": Ratio.mean_of(np.logical_or.reduce(self._hits)),
            "eta_early": Ratio.mean_of(taken_s < p10_s),
            "eta_coverage": Ratio.mean_of((p10_s <= taken_s) & (taken_s <= p90_s)),
            "eta_late": Ratio.mean_of(taken_s > p90_s),
        }

    def by_experience(self) -> Floats:
        """Trips and hits, by the trips that the vehicle had learned."""
        bins = np.searchsorted(EXPERIENCE_BINS, self._trips_seen, "right") - 1
        return sums_by_bin(bins, len(EXPERIENCE_BINS), self._hits[0])

    def reliability(self) -> Floats:
        """Picks, hits and the sum of the chances claimed, by that chance."""
        made = ~np.isnan(self._claims)
        claims = self._claims[made]
        bins = np.minimum((claims * RELIABILITY_BINS).astype(np.int64), RELIABILITY_BINS - 1)
        return sums_by_bin(bins, RELIABILITY_BINS, self._hits[0][made], claims)

    def _start(self, row: int, prediction: Prediction) -> None:
        self._trips_seen[row] = prediction["trips_seen"]
        if not (listed := prediction["destinations"][:_TOP]):
            return
        self._positions[row, : len(listed)] = [(each["lat"], each["lon"]) for each in listed]
        pick = listed[0]
        self._open_picks[row] = pick["place_id"]
        calibrated = pick["hit_probability"]
        self._claims[row] = pick["probability"] if calibrated is None else calibrated
        if eta := pick["eta"]:
            self._bands_s[row] = eta["p10_s"], eta["p90_s"]

    def _end(self, row: int, regret: Regret) -> None:
        for merge in regret["merged_places"]:
            for other, place in self._open_picks.items():
                if place == merge["from"]:
                    self._open_picks[other] = merge["into"]
        pick, label = self._open_picks.pop(row, None), regret["end_place"]
        if label is not None:
            self._labels[row], self._is_right[row] = label, pick == label
