"""Every experiment, on one vehicle."""

from collections.abc import Callable

import numpy as np

from ...model.registry import COUNT_PREDICTORS, HISTORY_PREDICTORS, PREDICTORS, is_own
from ...model.settings import ModelSettings
from ...model.spec import ModelSpec
from ...trips.table import TripTable
from ..filters import durations_s, lengths_m
from .agreement import agreement, evolution
from .forecasts import Forecasts
from .hindsight import Hindsight, Labels, OnlineRun
from .measures import (
    FINDERS,
    MIDDLING_TRIPS,
    OUTLIER,
    BusySource,
    Picks,
    Ratio,
    VehicleResult,
)
from .offline import predict_offline, training_trips


class Experiments:
    """Built once per process. A vehicle's trips must come in order of end."""

    def __init__(self, settings: ModelSettings) -> None:
        self.settings = settings
        self._counting = [
            _spec(settings, finder, name) for finder in FINDERS for name in COUNT_PREDICTORS
        ]
        served = [*PREDICTORS, *filter(is_own, [settings.predictor])]
        self._streaming = [_spec(settings, settings.places, name) for name in served]

    def warm_up(self, notify: Callable[[str], None]) -> None:
        for spec in self._streaming:
            spec.warm_up(notify)

    def run(self, trips: TripTable) -> VehicleResult:
        result = VehicleResult(trips.vehicle_id[0], len(trips))
        hindsight = Hindsight(trips, self.settings)
        runs = {spec.name: hindsight.run(spec) for spec in self._counting}
        _measure_driving(result, trips)
        _measure_places(result, trips, hindsight.labels, runs)
        _measure_regret(result, hindsight.sources, runs)

        picks = {"offline": predict_offline(trips, hindsight, self.settings)}
        for name, run in runs.items():
            in_place = run.labels != OUTLIER
            picks[name] = Picks(in_place & (run.picks == run.labels), in_place, run.miss_distance_m)
        for spec in self._streaming:
            forecasts = Forecasts(trips, spec)
            picks.setdefault(spec.name, forecasts.picks())
            result.record("hits", spec.name, forecasts.hits())
            result.binned["experience", spec.name] = forecasts.by_experience()
            result.binned["reliability", spec.name] = forecasts.reliability()
        first_tested = training_trips(len(trips))
        for name, each in picks.items():
            result.record("accuracy", name, each.accuracy(first_tested, self.settings.hit_radius_m))
        return result


def _spec(settings: ModelSettings, finder: str, predictor: str) -> ModelSpec:
    changes = {
        "places": finder,
        "predictor": predictor,
        "weights_file": settings.weights_file if predictor in HISTORY_PREDICTORS else None,
        # The filters have taken these trips out, and every model must learn all that are left.
        "min_trip_seconds": 0,
        "min_trip_metres": 0,
    }
    return ModelSpec(settings.model_copy(update=changes))


def _measure_driving(result: VehicleResult, trips: TripTable) -> None:
    metres = lengths_m(trips)
    means = {
        "distance_km": Ratio.mean_of(metres[~np.isnan(metres)] / 1000),
        "duration_min": Ratio.mean_of(durations_s(trips) / 60),
    }
    result.record("driving", "trip", means)


def _measure_places(
    result: VehicleResult, trips: TripTable, offline: Labels, runs: dict[str, OnlineRun]
) -> None:
    found = {"count": Ratio(int(offline.max()) + 1), "in_place": Ratio.mean_of(offline != OUTLIER)}
    result.record("places", "offline", found)
    for finder in FINDERS:
        run = runs[f"{finder}+bayes"]  # Places do not depend on the predictor.
        found = {"count": Ratio(run.place_count), "in_place": Ratio.mean_of(run.labels != OUTLIER)}
        scores = agreement(offline, run.label_points(trips.end_lat, trips.end_lon))
        result.record("places", finder, found | {name: Ratio(scores[name]) for name in scores})
        result.binned["evolution", finder] = evolution(offline, run.labels)


def _measure_regret(result: VehicleResult, sources: Labels, runs: dict[str, OnlineRun]) -> None:
    for name, run in runs.items():
        parts = {
            "total": Ratio.mean_of(run.total_regret),
            "distribution": Ratio.mean_of(run.distribution_regret),
            "state_space": Ratio.mean_of(run.total_regret - run.distribution_regret),
        }
        result.record("regret", name, parts)

    departures = np.bincount(sources[sources != OUTLIER])
    result.middling_curves = [
        runs["v1+bayes"].total_regret[sources == place].cumsum()
        for place, count in enumerate(departures.tolist())
        if count in MIDDLING_TRIPS
    ]
    if departures.any():
        place = int(departures.argmax())
        curves = {
            name: np.stack([run.total_regret, run.distribution_regret])[:, sources == place].cumsum(
                1
            )
            for name, run in runs.items()
        }
        result.busiest_source = BusySource(result.vehicle_id, place, int(departures[place]), curves)
