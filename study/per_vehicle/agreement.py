"""How well online places agree with offline DBSCAN. All outliers count as one cluster."""

import warnings
from functools import lru_cache

import numpy as np
from sklearn import config_context
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score, v_measure_score

from ...trips.columns import Floats
from .hindsight import Labels

METRICS = {
    "ami": adjusted_mutual_info_score,
    "ari": adjusted_rand_score,
    "v_measure": v_measure_score,
}
# Scoring is the slowest step of a study, so the evolution is sampled after these many trips.
CHECKPOINTS = (10, 20, 30, 50, 75, 100, 150, 200, 300, 500, 1000, 2000, 5000)


def agreement(offline: Labels, online: Labels) -> dict[str, float]:
    return _scores(tuple(offline.tolist()), tuple(online.tolist()))


# The two finders often give a vehicle the same labels, above all early on.
@lru_cache(maxsize=2 * len(CHECKPOINTS))
def _scores(offline: tuple[int, ...], online: tuple[int, ...]) -> dict[str, float]:
    labels = np.array(offline), np.array(online)
    with warnings.catch_warnings(), config_context(skip_parameter_validation=True):
        # Many small places make scikit-learn wonder whether the labels are measurements.
        warnings.filterwarnings("ignore", "The number of unique classes")
        return {name: float(score(*labels)) for name, score in METRICS.items()}


def evolution(offline: Labels, online: Labels) -> Floats:
    """A row for each checkpoint: 1 if the vehicle got that far, then the metrics up to there."""
    rows = np.zeros((len(CHECKPOINTS), 1 + len(METRICS)))
    for row, trips in zip(rows, CHECKPOINTS, strict=True):
        if trips <= len(offline):
            row[:] = 1, *agreement(offline[:trips], online[:trips]).values()
    return rows
