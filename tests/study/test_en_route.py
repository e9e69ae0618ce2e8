"""Fitting and scoring along the trip, on GPS logs."""

import json
import subprocess

import numpy as np
import pytest
from click.testing import CliRunner

from tests.support.commands import TRIPCAST
from tripcast.cli.main import tripcast
from tripcast.model.en_route.scoring.networks import default_weights, load_weights
from tripcast.model.settings import ModelSettings
from tripcast.schemas.errors import UnusableInputError
from tripcast.study.en_route.copies import Traveller, copy_of
from tripcast.study.en_route.replay import read_logs
from tripcast.study.en_route.scores import EnRouteScores
from tripcast.trips.settings import FileSettings
from tripcast.trips.simulation import simulate_fixes, simulate_trips
from tripcast.trips.writing import write_batches, write_trips

TRIPS = simulate_trips(3, 25, seed=4)


def command(*arguments):
    return CliRunner().invoke(tripcast, list(map(str, arguments)), catch_exceptions=False).stdout


def scores_of(logs):
    scores = EnRouteScores()
    scores.add_fleet(logs, ModelSettings())
    return scores


@pytest.fixture(scope="module")
def log_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("log") / "fixes.csv"
    write_batches(path, simulate_fixes(TRIPS, 4, 60))
    return path


@pytest.fixture(scope="module")
def some_real_cars(real_data):
    return read_logs(real_data / "ved-fixes.csv.xz", FileSettings())[::20]


def test_the_shipped_weights_sharpen_real_trips(some_real_cars):
    scores = scores_of(some_real_cars)
    arrivals = scores.arrivals.summary()
    assert arrivals["arrival_score"] >= 0.7
    assert arrivals["pick_returns"] <= 0.25
    assert arrivals["arrival_jumps"] <= 0.02
    start, *later = scores.summary().values()
    for moment, gain, share in zip(later, (0.04, 0.1, 0.14), (0.9, 0.7, 0.5), strict=True):
        assert moment["hits"] >= start["hits"] + gain
        assert moment["arrival_error_s"] <= share * start["arrival_error_s"]
        assert moment["pick_ece"] <= 0.05
        assert 0.74 <= moment["eta_coverage"] <= 0.86


@pytest.mark.long
def test_they_also_sharpen_a_synthetic_cyclist_with_a_slow_and_noisy_tracker(some_real_cars):
    cyclist = Traveller(0.5, 0.3, 0.3, 60, 20, True, round_trip_share=0.05, pause_share=0.2)
    random = np.random.default_rng(7)
    copies = [copy_of(log, cyclist, random) for log in some_real_cars]
    start, *later = scores_of(copies).summary().values()
    assert start["hits"] < later[0]["hits"] < later[1]["hits"] < later[2]["hits"]
    assert max(moment["pick_ece"] for moment in later) <= 0.06


def test_fit_on_a_log_writes_weights_for_updates_and_scores_them(log_file, tmp_path):
    fitted, refitted = tmp_path / "weights.json", tmp_path / "refitted.json"
    printed = command("fit", log_file, "--out", fitted, "--folds", 2)
    assert all(f"synthetic trips, {name}\n" in printed for name in ("before", "held out"))
    assert load_weights(fitted).fingerprint != default_weights().fingerprint

    write_trips(tmp_path / "trips.csv", TRIPS)
    command("fit", tmp_path / "trips.csv", "--out", refitted, "--weights-file", fitted)
    assert load_weights(refitted).fingerprint == load_weights(fitted).fingerprint


def test_a_log_may_come_through_a_pipe(log_file, tmp_path):
    out = tmp_path / "weights.json"
    subprocess.run([*TRIPCAST, "fit", "-", "--out", out], input=log_file.read_bytes(), check=True)
    assert load_weights(out).fingerprint != default_weights().fingerprint


def test_damaged_weights_are_refused(tmp_path):
    path, section = tmp_path / "weights.json", default_weights().to_document()
    path.write_text(json.dumps({"en_route": section | {"claims": section["claims"][1:]}}))
    with pytest.raises(UnusableInputError, match=r'"en_route\.claims" must hold'):
        load_weights(path)


def test_evaluate_reports_along_the_trip(log_file, tmp_path):
    assert "arrival_error_s" in command("evaluate", log_file, "--out", tmp_path, "--filter", "none")
    along = json.loads((tmp_path / "summary.json").read_text())["en_route"]
    assert along["trips"] == len(TRIPS)
    assert along["three_quarters"]["hits"] > along["start"]["hits"]
    report = (tmp_path / "report.html").read_text()
    assert f"{along['half']['hits']:.1%}" in report.partition('<section id="en-route">')[2]
    assert f"{along['arrivals']['arrival_score']:.1%}" in report
