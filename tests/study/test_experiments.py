from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from sklearn.cluster import DBSCAN
from sklearn.metrics.pairwise import haversine_distances

from tests.study.made_up_trips import HOME, NO_POSITION, SHOP, WORK, commute, drive, one_offs
from tripcast.model import ModelSettings
from tripcast.model.geo import EARTH_RADIUS_M
from tripcast.model.registry import COUNT_PREDICTORS, PREDICTORS
from tripcast.model.spec import ModelSpec
from tripcast.study.per_vehicle.experiments import Experiments
from tripcast.study.per_vehicle.forecasts import Forecasts
from tripcast.study.per_vehicle.hindsight import Hindsight
from tripcast.study.per_vehicle.measures import is_slowing
from tripcast.study.per_vehicle.offline import predict_offline
from tripcast.trips.simulation import simulate_trips


@pytest.fixture(scope="module")
def experiments():
    return Experiments(ModelSettings())


@pytest.fixture(scope="module")
def synthetic():
    vehicles = simulate_trips(4, 60, seed=3).by_vehicle()
    return [trips.take(np.lexsort((trips.start_us, trips.end_us))) for trips in vehicles]


@pytest.mark.parametrize(
    "trips",
    [
        commute(50),
        commute(50, starts=[NO_POSITION] * 50),
        replace(commute(50), trip_id=np.array(["1"] * 50, object)),
        drive([(-16.6, 179.9), (-16.5, 179.9999), (-16.6, 179.9), (-16.5, -179.9999)] * 13),
        drive([(89.9, 0), (89.9999, -90), (89.9, 0), (89.9999, 90)] * 13),
    ],
    ids=["plain", "no start positions", "one trip id", "across 180", "at the pole"],
)
def test_a_commute_is_learned_perfectly(experiments, trips):
    measures = experiments.run(trips.take(slice(50))).measures
    assert measures["places", "offline", "in_place"] == (50, 50)
    for finder in ("v1", "v2"):
        assert measures["places", finder, "count"].total == 2
        # The first visit to each place is labelled before the place exists.
        assert measures["places", finder, "in_place"] == (48, 50)
        assert measures["places", finder, "ami"].total == pytest.approx(1)
    for model in ("offline", "v1+bayes", "v2+bayes", "v1+expert", "v2+expert"):
        for name in ("all", "in_place", "hit_200m"):
            assert measures["accuracy", model, name] == (10, 10)


@pytest.mark.parametrize("count", [1, 2, 12])
def test_a_vehicle_with_no_places_has_no_hits(experiments, count):
    result = experiments.run(drive(one_offs(count + 1)))
    assert result.measures["places", "offline", "count"].total == 0
    assert result.measures["accuracy", "offline", "in_place"] == (0, 0)
    assert all(
        result.measures["hits", f"v1+{name}", "top_three"] == (0, count) for name in PREDICTORS
    )
    assert np.isfinite(list(result.measures.values())).all()
    assert result.busiest_source is None


def test_the_offline_model_learns_nothing_from_the_trips_it_is_tested_on(experiments):
    measures = experiments.run(drive([HOME, WORK] * 20 + [HOME, SHOP] * 5 + [HOME])).measures
    # The shop is no place to it, so only the five trips home end in one.
    assert measures["accuracy", "offline", "in_place"].out_of == 5
    assert measures["accuracy", "v1+bayes", "in_place"].out_of == 9


def test_model_settings_apply():
    trips = commute(50, work=(HOME[0] + 0.003, HOME[1]))
    measures = Experiments(ModelSettings(eps_m=400, hit_radius_m=50)).run(trips).measures
    assert [measures["places", each, "count"].total for each in ("offline", "v1", "v2")] == [1] * 3
    # The one place lies halfway, 167 m from either end.
    assert measures["accuracy", "offline", "hit_200m"] == (10, 10)
    assert measures["accuracy", "offline", "hit"] == (0, 10)


def plain_offline(trips, min_points):
    """Whether each test trip was predicted, and ended in a place, by the paper's own steps."""
    trained = int(0.8 * len(trips))
    starts = np.radians(np.column_stack([trips.start_lat, trips.start_lon]))
    ends = np.radians(np.column_stack([trips.end_lat, trips.end_lon]))
    eps = 100 / EARTH_RADIUS_M
    fit = DBSCAN(eps, min_samples=min_points, metric="haversine").fit(ends[:trained])
    labels, cores, places = fit.labels_, fit.core_sample_indices_, range(fit.labels_.max() + 1)
    sources = []
    for gaps in haversine_distances(starts, ends[:trained]):
        first, second = sorted((gaps[labels == place].min(), place) for place in places)[:2]
        sources.append(first[1] if second[0] > 2 * first[0] else -1)
    visits, links = Counter(labels), Counter(zip(sources, labels, strict=False))
    for trip in range(trained, len(trips)):
        pick = max(
            places, key=lambda k: (links[sources[trip], k] * (sources[trip] >= 0), visits[k], -k)
        )
        gaps = haversine_distances(ends[[trip]], ends[cores])[0]
        label = labels[cores[gaps.argmin()]] if gaps.min() <= eps else -1
        yield pick == label, label >= 0


@pytest.mark.parametrize("min_points", [2, 4])
def test_the_offline_pipeline_equals_a_plain_one(synthetic, min_points):
    settings = ModelSettings(min_points=min_points)
    for trips in synthetic:
        expected = list(plain_offline(trips, min_points))
        picks = predict_offline(trips, Hindsight(trips, settings), settings)
        assert list(zip(picks.is_right, picks.in_place, strict=True))[-len(expected) :] == expected


@pytest.mark.parametrize("finder", ["v1", "v2"])
@pytest.mark.parametrize("predictor", COUNT_PREDICTORS)
def test_hindsight_scores_the_picks_that_the_stream_publishes(synthetic, finder, predictor):
    spec = ModelSpec(ModelSettings(places=finder, predictor=predictor))
    for trips in synthetic:
        run, picks = Hindsight(trips, spec.settings).run(spec), Forecasts(trips, spec).picks()
        assert picks.miss_m == pytest.approx(run.miss_distance_m, abs=0.05, nan_ok=True)
        assert (picks.is_right == ((run.picks == run.labels) & (run.labels >= 0))).all()


def test_hits_are_binned_by_trips_seen_and_by_claim():
    forecasts = Forecasts(commute(12), ModelSpec(ModelSettings(predictor="greedy")))
    # No place exists until trip 3 has ended, and the way home is known only after trip 4.
    assert forecasts.by_experience()[:4].tolist() == [[5, 1], [5, 5], [2, 2], [0, 0]]
    assert forecasts.reliability()[-1].tolist() == [9, 8, 9]


def test_an_eta_is_judged_on_hits_alone():
    durations_s = [590, 610] * 20 + [60, 6000, 600, 6000]
    trips = drive([HOME, WORK] * 22 + [SHOP], duration_s=durations_s)
    spec = ModelSpec(ModelSettings(predictor="bayes"))
    before, after = Forecasts(trips.take(slice(40)), spec).hits(), Forecasts(trips, spec).hits()
    names = ("eta_early", "eta_coverage", "eta_late")
    assert [np.subtract(after[name], before[name]).tolist() for name in names] == [[1, 3]] * 3


def test_slowing_compares_regret_a_trip():
    assert is_slowing(np.cumsum([0.5, 0.5, 0.4, 0.4, 0.4]))
    assert not is_slowing(np.cumsum([0.5] * 5))
