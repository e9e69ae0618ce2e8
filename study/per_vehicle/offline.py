"""The paper's offline pipeline: learn once from the early trips, then predict the rest."""

import numpy as np
from sklearn.neighbors import BallTree

from ...model.geo import EARTH_RADIUS_M, to_points
from ...model.predictors.counts.row import CountRow, best_place
from ...model.settings import ModelSettings
from ...trips.columns import Floats, distances_m
from ...trips.table import TripTable
from ..filters import durations_s
from .hindsight import Hindsight, Labels, offline_places
from .measures import OUTLIER, Picks


def training_trips(trips: int) -> int:
    """The first 80%, rounded down so that there is always a trip to test on."""
    return trips * 4 // 5


def predict_offline(trips: TripTable, hindsight: Hindsight, settings: ModelSettings) -> Picks:
    """`trips` are in order of end. Only the entries after the training trips are predictions."""
    trained = training_trips(len(trips))
    labels, sources = hindsight.offline(trained) if trained else (np.array([OUTLIER]),) * 2
    if labels.max() == OUTLIER:
        never = np.zeros(len(trips), np.bool_)
        return Picks(never, never, np.full(len(trips), np.nan))

    teaches = durations_s(trips)[:trained] <= settings.max_trip_hours * 3600
    from_sources, to_labels = sources[:trained][teaches], labels[:trained][teaches]
    states = int(labels.max()) + 2
    overall = np.bincount(to_labels + 1, minlength=states).astype(np.float64)
    picks = np.zeros(len(trips), np.int64)
    for source in np.unique(sources[trained:]):
        counts = overall
        if source != OUTLIER:
            went_to = to_labels[from_sources == source]
            counts = np.bincount(went_to + 1, minlength=states).astype(np.float64)
        row = CountRow(counts, overall, np.zeros(states), settings.prior)
        # The Dirichlet estimate, but for a divisor that all states share.
        picks[sources == source] = best_place(counts + settings.prior, row) - 1

    lat, lon = _centres(trips, labels)
    labels[trained:] = _label_later_ends(trips, trained, settings)
    miss_m = distances_m(lat[picks], lon[picks], trips.end_lat, trips.end_lon)
    return Picks(picks == labels, labels != OUTLIER, miss_m)


def _centres(trips: TripTable, labels: Labels) -> tuple[Floats, Floats]:
    """The mean of each place's ends, taken as vectors so that it holds across longitude ±180."""
    held = labels != OUTLIER
    points = to_points(trips.end_lat[held], trips.end_lon[held])
    x, y, z = (np.bincount(labels[held], axis) for axis in points.T)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def _label_later_ends(trips: TripTable, trained: int, settings: ModelSettings) -> Labels:
    """DBSCAN's rule for a border point: the place of the nearest core end, if within eps."""
    labels, is_core = offline_places(trips.end_lat[:trained], trips.end_lon[:trained], settings)
    ends = np.radians(np.column_stack([trips.end_lat, trips.end_lon]))
    angles, nearest = BallTree(ends[:trained][is_core], metric="haversine").query(ends[trained:])
    is_near = angles[:, 0] * EARTH_RADIUS_M <= settings.eps_m
    return np.where(is_near, labels[is_core][nearest[:, 0]], OUTLIER)
