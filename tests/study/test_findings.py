import numpy as np
import pytest
from scipy import stats

from tripcast.model import ModelSettings
from tripcast.study.bootstrap import Bootstrap
from tripcast.study.filters import select
from tripcast.study.findings import Findings
from tripcast.study.per_vehicle import experiments, parallel
from tripcast.study.per_vehicle.experiments import Experiments
from tripcast.study.per_vehicle.measures import Ratio, VehicleResult, is_slowing
from tripcast.study.settings import StudySettings
from tripcast.study.summary import summarise
from tripcast.trips.reading import read_trips
from tripcast.trips.settings import FileSettings
from tripcast.trips.simulation import simulate_trips

MODEL = ModelSettings()


def findings_of(*measures, reliability=()):
    results = [VehicleResult(str(number), 1, each) for number, each in enumerate(measures)]
    for result, bins in zip(results, reliability, strict=False):
        result.binned["reliability", "v1+bayes"] = np.array(bins, float)
    return Findings(None, MODEL, results)


def test_regret_is_pooled_and_the_rest_is_averaged_over_vehicles():
    regret, accuracy = ("regret", "v1+bayes", "total"), ("accuracy", "offline", "in_place")
    ratios = Ratio(1, 2), Ratio(8, 8), Ratio(0, 0)
    estimates = findings_of(*({regret: each, accuracy: each} for each in ratios)).estimates
    assert (estimates[regret].value, estimates[accuracy].value) == (0.9, 0.75)


def test_a_difference_uses_the_vehicles_that_both_models_have():
    offline, online = ("accuracy", "offline", "in_place"), ("accuracy", "v1+bayes", "in_place")
    found = findings_of(
        {offline: Ratio(1, 4), online: Ratio(2, 4)},
        {offline: Ratio(3, 4), online: Ratio(4, 4)},
        {offline: Ratio(0, 0), online: Ratio(0, 4)},
    )
    gap = found.differences[online]
    assert (gap.value, *gap.interval) == pytest.approx((0.25, 0.25, 0.25))


def test_calibration_error_pools_vehicles_within_a_bin():
    measures = {("hits", "v1+bayes", "top_one"): Ratio(0, 1)}
    bins = [[10, 0, 2], [10, 5, 9]], [[10, 4, 2], [10, 9, 9]]
    found = findings_of(measures, measures, reliability=bins)
    assert found.estimates["hits", "v1+bayes", "ece"].value == pytest.approx(4 / 40)


@pytest.mark.parametrize("true_gap", [0, 0.01, 0.2])
def test_a_calibration_errors_interval_holds_its_figure_and_nearly_always_the_truth(true_gap):
    random, bootstrap, claims = np.random.default_rng(2), Bootstrap(60), np.linspace(0.25, 0.75, 10)
    covered = 0
    for _ in range(100):
        hits = random.binomial(20, claims + true_gap * (-1) ** np.arange(10), (60, 10))
        error = bootstrap.pooled_gap(hits - 20 * claims, np.full(60, 200.0))
        low, high = error.interval
        assert 0 <= low <= error.value <= high < low + 0.04
        covered += low <= true_gap <= high
    assert covered >= 90


def test_intervals_match_scipys():
    values = np.random.default_rng(1).beta(2, 3, 200)
    ours = Bootstrap(200).averaged(values, np.ones(200)).interval
    theirs = stats.bootstrap([values], np.mean, method="percentile", random_state=1)
    assert ours == pytest.approx(tuple(theirs.confidence_interval), abs=0.003)


def test_one_vehicle_gives_no_interval():
    estimate = Bootstrap(3).pooled(np.array([1.0, 0, 0]), np.array([2.0, 0, 0]))
    assert (estimate.value, estimate.interval) == (0.5, None)


def test_the_number_of_processes_changes_nothing(monkeypatch):
    pools = []
    start_pool = parallel.ProcessPoolExecutor
    monkeypatch.setattr(parallel, "TRIPS_PER_PROCESS", 1)
    monkeypatch.setattr(
        parallel, "ProcessPoolExecutor", lambda *given: pools.append(given[0]) or start_pool(*given)
    )
    selection = select(simulate_trips(5, 20, 2), StudySettings(filter="none", min_trips=1), MODEL)
    alone, together = (
        Findings(
            selection, MODEL, parallel.study_vehicles(selection.vehicles, Experiments(MODEL), most)
        )
        for most in (1, 2)
    )
    assert pools == [2]
    assert summarise(alone) == summarise(together)


def test_ved_agrees_with_an_independent_implementation(ved_trips, monkeypatch):
    # These are the slow steps, and no figure below depends on them.
    monkeypatch.setattr(experiments, "PREDICTORS", ("bayes",))
    monkeypatch.setattr(experiments, "agreement", lambda *labels: {})
    monkeypatch.setattr(experiments, "evolution", lambda *labels: None)
    file = read_trips(ved_trips, FileSettings(), print)
    selection = select(file, StudySettings(filter="none", min_trips=1), MODEL)
    results = list(map(Experiments(MODEL).run, selection.vehicles))

    every_car = Findings(selection, MODEL, results)
    assert every_car.estimates["hits", "v1+bayes", "top_one"].value == pytest.approx(
        0.302, abs=1e-3
    )
    busier = Findings(selection, MODEL, [result for result in results if result.trips >= 30])
    for predictor, expected in {
        "bayes": (0.290, 0.159),
        "expert": (0.291, 0.160),
        "unconditioned": (0.330, 0.200),
        "exp-weights": (0.427, 0.298),
        "greedy": (0.511, 0.380),
    }.items():
        keys = [("regret", f"v1+{predictor}", part) for part in ("total", "distribution")]
        assert [busier.estimates[key].value for key in keys] == pytest.approx(expected, abs=1e-3)
    assert list(map(is_slowing, busier.middling_curves)) == [True] * 51
