"""The paper's experiments on one vehicle's whole history, from the kernels that the stream uses.

Every result has an entry for each trip, in the order given. -1 is the paper's outlier.
"""

from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ...jit.compiling import kernel
from ...jit.rows import Floats, Rows
from ...model.geo import EARTH_RADIUS_M, to_points
from ...model.places.nearness import gap_m
from ...model.regret.dbscan import dbscan
from ...model.regret.oracle import Oracle, fit_oracle
from ...model.regret.replay import replay
from ...model.settings import ModelSettings
from ...model.spec import ModelSpec
from ...model.state.records import HAS_ORIGIN, NO_ID, OVERLONG, Trip
from ...model.state.tables import Buffer, tables_in
from ...schemas.times import HOUR_US

Labels: TypeAlias = NDArray[np.int64]

# A v2 disc grows to put a point exactly on its edge, which must count as inside.
_EDGE_M = 1e-6


class TripColumns(Protocol):
    """One vehicle's complete trips, in any order. A start with no position has NaN."""

    @property
    def start_us(self) -> NDArray[np.int64]: ...
    @property
    def end_us(self) -> NDArray[np.int64]: ...
    @property
    def start_lat(self) -> Floats: ...
    @property
    def start_lon(self) -> Floats: ...
    @property
    def end_lat(self) -> Floats: ...
    @property
    def end_lon(self) -> Floats: ...


@dataclass(frozen=True)
class OnlineRun:
    """What one pairing of places and predictor did. Places go by their online ids."""

    sources: Labels
    picks: Labels  # Renamed if the place was merged by the time the trip's label was known.
    labels: Labels  # The place that held the end right after its update.
    final_labels: Labels  # The place that holds it after the last trip.
    miss_distance_m: Floats  # From the pick as it lay at the start; NaN if there was none.
    total_regret: Floats
    distribution_regret: Floats
    place_count: int
    _buffer: Buffer

    def label_points(self, lat: Floats, lon: Floats, reach_m: float = 0.0) -> Labels:
        """The final place that each position lies in, or within `reach_m` of the edge of."""
        labels = np.full(len(lat), NO_ID, np.int64)
        _label_points(self._buffer, to_points(lat, lon), reach_m + _EDGE_M, labels)
        return labels


class Hindsight:
    """One oracle fitted on all of a vehicle's trips, and online models scored against it."""

    def __init__(self, trips: TripColumns, settings: ModelSettings) -> None:
        self._settings = settings
        learned = np.lexsort((trips.start_us, trips.end_us))
        self._as_given = learned.argsort()
        self._rows, self._began = _history(trips, learned, settings)
        self._oracle = self._fit(len(learned))
        self.labels, self.sources = self.offline(len(learned))

    def offline(self, trained: int) -> tuple[Labels, Labels]:
        """DBSCAN on the first `trained` ends in time, and Algorithm 1 for every start.

        The later ends are labelled -1.
        """
        oracle = self._oracle if trained == len(self._rows) else self._fit(trained)
        labels = np.full(len(self._rows), NO_ID, np.int64)
        labels[:trained] += oracle.ends["oracle_place"]
        return labels[self._as_given], oracle.sources[self._as_given] - 1

    def run(self, spec: ModelSpec) -> OnlineRun:
        """Replay the trips through a count predictor; for any other, the one beside it."""
        done = replay(spec.learner.params, self._rows, self._began, self._oracle)
        tables, trips = tables_in(done.buffer), done.trips[self._as_given]
        final_labels = tables.places["id"][tables.ends["place"][: len(self._rows)]]
        ends = np.column_stack([self._rows[f"end_{axis}"] for axis in "xyz"])[self._as_given]
        towards = np.column_stack([trips[f"pick_{axis}"] for axis in "xyz"])
        angles = np.arctan2(
            np.linalg.norm(np.cross(towards, ends), axis=1), np.vecdot(towards, ends)
        )
        return OnlineRun(
            sources=trips["source_id"],
            picks=trips["pick_id"],
            labels=trips["label_id"],
            final_labels=final_labels[self._as_given],
            miss_distance_m=np.where(towards.any(axis=1), EARTH_RADIUS_M * angles, np.nan),
            total_regret=trips["total"],
            distribution_regret=trips["distribution"],
            place_count=tables.head[0].places - 1,
            _buffer=done.buffer,
        )

    def _fit(self, ended: int) -> Oracle:
        given = self._settings
        return fit_oracle(self._rows, ended, given.eps_m, given.min_points, given.source_ratio)


def offline_places(
    lat: Floats, lon: Floats, settings: ModelSettings
) -> tuple[Labels, NDArray[np.bool_]]:
    """DBSCAN's labels, and which of the positions are core points."""
    labels, is_core, _ = dbscan(to_points(lat, lon), settings.eps_m, settings.min_points)
    return labels, is_core


def _history(
    trips: TripColumns, learned: Labels, settings: ModelSettings
) -> tuple[Rows[Trip], Labels]:
    """The rows that a stream would have made, and how many it had learned when each began."""
    rows = Trip.zeros(len(learned))
    start_us, end_us = trips.start_us[learned], trips.end_us[learned]
    # On a tie an end goes first, but never before its own start.
    began = np.minimum(end_us.searchsorted(start_us, side="right"), np.arange(len(rows)))
    ends = to_points(trips.end_lat, trips.end_lon)[learned]
    starts = to_points(trips.start_lat, trips.start_lon)[learned]
    has_own = ~np.isnan(starts[:, 0])
    starts = np.where(has_own[:, np.newaxis], starts, ends[began - 1])
    for column, axis in enumerate("xyz"):
        rows[f"start_{axis}"], rows[f"end_{axis}"] = starts[:, column], ends[:, column]
    rows["start_us"], rows["end_us"] = start_us, end_us
    is_overlong = end_us - start_us > round(settings.max_trip_hours * HOUR_US)
    rows["traits"] = HAS_ORIGIN * (has_own | (began > 0)) + OVERLONG * is_overlong
    return rows, began


@kernel
def _label_points(buffer: Buffer, points: Floats, reach_m: float, labels: Labels) -> None:
    tables = tables_in(buffer)
    for row in range(len(points)):
        point, best_m = (points[row, 0], points[row, 1], points[row, 2]), reach_m
        for index in range(tables.head[0].centroids):
            gap = gap_m(tables.centroids[index], point, reach_m)
            if gap < best_m:
                labels[row], best_m = tables.places[tables.centroids[index].place].id, gap
