import json

import numpy as np
import pytest
from click.testing import CliRunner

from tests.model.predictors.context.journeys import Driver, spec_of
from tripcast.cli.main import tripcast
from tripcast.model.predictors.context.features import NEW
from tripcast.model.predictors.context.weights import default_weights
from tripcast.model.settings import ModelSettings
from tripcast.schemas.errors import UnusableInputError
from tripcast.study import fleet_weights
from tripcast.study.fitting.fleet import fit_fleet
from tripcast.study.fitting.mixing import in_utc, without_starts
from tripcast.study.fitting.recording import network_examples
from tripcast.study.fitting.settings import FitSettings
from tripcast.study.fitting.training import fit_logistic, log_chances, log_loss
from tripcast.study.fitting.validation import ScoredClaims, Scores
from tripcast.study.fitting.work_vehicles import work_vehicle
from tripcast.study.fleet_weights import TrainingFleet, cross_validate
from tripcast.trips.reading import read_trips
from tripcast.trips.settings import FileSettings
from tripcast.trips.simulation import simulate_trips
from tripcast.trips.writing import write_trips

MODEL = ModelSettings()


def fit(*arguments):
    return CliRunner().invoke(tripcast, ["fit", *map(str, arguments)], catch_exceptions=False)


def summary_of(vehicles, weights):
    scores = Scores()
    scores.add_fleet(vehicles, MODEL, weights)
    return scores.summary()


@pytest.fixture(scope="module")
def fleet_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("fleet") / "trips.csv"
    write_trips(path, simulate_trips(4, 40, 11))
    return path


@pytest.mark.long
def test_the_goals_hold_on_real_cars_that_the_weights_never_saw(ved_trips):
    cars = list(read_trips(ved_trips, FileSettings(), print).by_vehicle())
    scores = cross_validate(
        TrainingFleet(cars), MODEL, FitSettings(from_scratch=True, folds=2)
    ).at_start
    summary = scores.summary()
    assert scores.trips == 32_552
    assert summary["hits"] >= 0.39
    assert summary["top_three"] >= 0.55
    assert 0.75 <= summary["eta_coverage"] <= 0.85
    assert max(value for name, value in summary.items() if name.endswith("_ece")) <= 0.03


@pytest.mark.parametrize("tracker", [lambda car: car, lambda car: in_utc(without_starts(car))])
def test_the_shipped_weights_suit_cars_that_report_where_they_park(tracker):
    cars = [tracker(car) for car in simulate_trips(8, 200, 12).by_vehicle()]
    summary = summary_of(cars, default_weights())
    assert summary["in_area"] > summary["hits"] > 0.48
    assert 0.75 <= summary["eta_coverage"] <= 0.85
    assert max(value for name, value in summary.items() if name.endswith("_ece")) <= 0.05


def test_fitting_to_some_vans_helps_others():
    vans = [work_vehicle("van", 400, seed) for seed in range(5000, 5024)]
    fitted = fit_fleet(vans[:16], MODEL, FitSettings()).weights
    examples = network_examples(vans[16:], MODEL, print)
    rows = np.arange(len(examples.happened))
    before, after = (log_loss(each.values, examples, rows) for each in (default_weights(), fitted))
    assert after < before - 0.02


def test_no_fold_is_scored_by_weights_that_saw_it(monkeypatch):
    vans, fitted_on = [work_vehicle("van", 30, seed) for seed in range(6)], []

    def watched(vehicles, *rest):
        fitted_on.extend(trips.vehicle_id[0] for trips in vehicles)
        return fit_fleet(vehicles, *rest)

    def add_fleet(self, vehicles, *rest):
        scored = [trips.vehicle_id[0] for trips in vehicles]
        assert sorted(scored + fitted_on) == [van.vehicle_id[0] for van in vans]
        self.trips += sum(map(len, vehicles))
        fitted_on.clear()

    monkeypatch.setattr(fleet_weights, "fit_fleet", watched)
    monkeypatch.setattr(Scores, "add_fleet", add_fleet)
    assert cross_validate(TrainingFleet(vans), MODEL, FitSettings(folds=3)).at_start.trips == 180


def test_training_and_prediction_compute_the_same_network():
    van = work_vehicle("van", 2, 1)
    driver = Driver()
    said = [driver.vehicle.apply(event, {}) for event in van.events()][2]
    examples = network_examples([van], MODEL, print)
    chances = np.exp(log_chances(default_weights().values, examples, np.array([0])))
    assert said["new_place_probability"] == pytest.approx(chances[0, NEW], abs=2e-4)


def test_logistic_regression_recovers_its_truth_from_a_poor_start():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(20_000, 2))
    happened = random.random(20_000) < 1 / (1 + np.exp(-inputs @ [1.0, -0.5]))
    found = fit_logistic(inputs, happened.astype(float), np.array([-4, 4], np.float32))
    assert found == pytest.approx([1.0, -0.5], abs=0.07)


def test_calibration_error_weighs_each_bin_by_its_claims():
    claims = ScoredClaims([(0.75, True), (0.75, True), (0.75, False), (1.0, False)])
    assert claims.calibration_error() == pytest.approx((0.25 + 1) / 4)


def test_fit_writes_the_same_usable_weights_each_time(fleet_file, tmp_path):
    first, second = tmp_path / "first.json", tmp_path / "second.json"
    scores = fit(fleet_file, "--out", first, "--folds", 2).stdout
    assert all(text in scores for text in ("synthetic trips", "before", "held out", "top_three"))
    assert fit(fleet_file, "--out", second).stdout == ""
    assert spec_of(weights_file=first).version == spec_of(weights_file=second).version
    assert spec_of(weights_file=first).version != spec_of().version
    assert json.loads(first.read_text())["fitted_on"]["vehicles"] == 4
    assert "synthetic-" not in first.read_text()


def test_a_large_fleet_is_sampled(fleet_file, tmp_path):
    fit(fleet_file, "--out", tmp_path / "weights.json", "--max-fit-trips", 150)
    assert json.loads((tmp_path / "weights.json").read_text())["fitted_on"]["trips"] == 150


@pytest.mark.parametrize(
    "options, cause",
    [
        (["--folds", 1], "2 or more"),
        (["--folds", 5], "there are 4"),
        (["--from-scratch"], "needs 1,000 trips"),
        (["--min-trip-seconds", 1e6], "needs 20 trips"),
        (["--predictor", "bayes"], "no weights to fit"),
        (["--weights-file", "missing.json"], "cannot read"),
    ],
)
def test_a_fit_that_cannot_work_says_why_and_keeps_the_old_file(
    fleet_file, tmp_path, options, cause
):
    out = tmp_path / "weights.json"
    out.write_text("old")
    with pytest.raises(UnusableInputError, match=cause):
        fit(fleet_file, "--out", out, *options)
    assert out.read_text() == "old"


def test_fit_does_not_overwrite_its_input(fleet_file):
    with pytest.raises(UnusableInputError, match="is the input"):
        fit(fleet_file, "--out", fleet_file)
