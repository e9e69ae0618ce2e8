"""A user's own predictor, starting with the example in the docs."""

import copy
import json
import math
import os
import pickle
import re
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import pytest

from tests.model.en_route.streets import TO_WORK, Van, degrees, fixes_along
from tests.support.commands import tripcast
from tests.support.outcomes import kafka_outcome, wait_until_consumed
from tests.support.records import commute, send
from tests.support.workers import WorkerProcess
from tripcast.model import Departure, LearnedTrip, ModelSettings, TripcastError, VehicleModel
from tripcast.streams.backup.folder import settings_for
from tripcast.streams.state.checkpoint import Checkpoint
from tripcast.study.per_vehicle.experiments import Experiments
from tripcast.trips.simulation import simulate_trips
from tripcast.trips.writing import write_trips

PAGE = Path(__file__).parents[3] / "docs" / "python-api.md"
EXAMPLE = "docs_example:SameHour"
SCRIPTED = f"{__name__}:Scripted"


class Scripted:
    answer, given = (), None

    def predict(self, *given):
        Scripted.given = given
        return self.answer


def scripted(monkeypatch, answer):
    monkeypatch.setattr(Scripted, "answer", answer)
    return Van(predictor=SCRIPTED)


@pytest.fixture
def example(tmp_path, monkeypatch):
    """The environment in which it can be imported."""
    source = re.search(r"## Your own predictor\n.*?```python\n(.*?)```", PAGE.read_text(), re.S)[1]
    (tmp_path / "docs_example.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    return {"PYTHONPATH": str(tmp_path)}


def test_the_example_predicts_with_places_times_and_updates(example):
    van = Van(predictor=EXAMPLE)
    for corners in [TO_WORK, TO_WORK[::-1]] * 3 + [TO_WORK]:
        updates = van.drive(corners)
    (pick,) = van.prediction["destinations"]
    assert (pick["probability"], van.prediction["new_place_probability"]) == (0.75, 0.25)
    assert (pick["place_id"], van.regret["end_place"], van.regret["hit"]) == (0, 0, True)
    assert pick["eta"]["p50_s"] == pytest.approx(800, rel=0.1)
    assert (van.regret["model"], van.regret["regret_model"]) == ("v1+SameHour", "v1+bayes")
    assert updates[-2]["destinations"][0]["place_id"] == 0


@pytest.mark.long
def test_evaluate_scores_it_beside_the_others(example, tmp_path):
    write_trips(tmp_path / "trips.csv", simulate_trips(2, 20, 1))
    flags = "--out", tmp_path / "study", "--filter", "none", "--predictor", EXAMPLE
    tripcast("evaluate", tmp_path / "trips.csv", *flags, env=os.environ | example)
    hits = json.loads((tmp_path / "study" / "summary.json").read_text())["hits"]
    assert {"v1+SameHour", "v1+context", "v1+bayes"} <= hits.keys()
    assert hits["v1+SameHour"] != hits["v1+bayes"]
    assert "v1+SameHour" in (tmp_path / "study" / "report.html").read_text()


def test_a_worker_serves_it(example, kafka, tmp_path):
    send(kafka, commute("a", range(4)))
    with WorkerProcess(kafka, tmp_path / "data", "--predictor", EXAMPLE, env=example):
        wait_until_consumed(kafka)
    last = kafka_outcome(kafka).predictions["a"][-1]
    assert (last["model"], last["destinations"][0]["probability"]) == ("v1+SameHour", 0.75)


def test_the_study_runs_it_beside_the_others(example):
    (trips,) = simulate_trips(1, 20, 1).by_vehicle()
    measures = Experiments(ModelSettings(predictor=EXAMPLE)).run(trips).measures
    hits, scored = measures["hits", "v1+SameHour", "top_three"]
    assert 0 < hits < scored == measures["hits", "v1+context", "top_three"][1]


def test_it_is_given_plain_values(monkeypatch):
    car = scripted(monkeypatch, []).model
    times = [datetime.fromisoformat(f"2026-03-02T0{hour}:00+01:00") for hour in range(5)]
    car.end_trip(times[0], 57.1, 11.1)
    car.start_trip(times[1], 57.2, 11.2)
    car.end_trip(times[2], 57.3, 11.3)
    car.start_trip(times[3])
    departure, history = Scripted.given
    assert departure == Departure(times[3], 57.3, 11.3)
    assert history == [
        LearnedTrip(None, None, None, times[0], 57.1, 11.1),
        LearnedTrip(times[1], 57.2, 11.2, times[2], 57.3, 11.3),
    ]
    assert departure.time.hour == 3
    assert set(map(type, (*departure, *history[1]))) == {datetime, float}


def test_the_likeliest_guesses_are_listed_even_on_a_first_trip(monkeypatch):
    van = scripted(monkeypatch, [(*degrees(1000 * n, 4000), n / 40) for n in range(8)])
    assert van.drive(TO_WORK)
    said = van.prediction
    assert [40 * each["probability"] for each in said["destinations"]] == [7, 6, 5, 4, 3]
    assert (said["other_probability"], said["new_place_probability"]) == pytest.approx((0.075, 0.3))


@pytest.mark.parametrize("answer", [None, [(91, 0, 1)], [(0, 0, math.nan)], [(0, 0, 0.6)] * 2])
def test_a_wrong_answer_is_an_error_that_names_the_predictor(monkeypatch, answer):
    car = scripted(monkeypatch, answer).model
    with pytest.raises(TripcastError, match=r"the predictor \S+:Scripted failed"):
        car.start_trip("2026-03-02T08:00", 57.0, 11.0)
    assert car.end_trip("2026-03-02T08:10", 57.1, 11.0)["miss_distance_m"] is None


@pytest.mark.parametrize(
    "path, cause", [("no_such_module:A", "set PYTHONPATH"), ("builtins:dict", "a method predict")]
)
def test_a_class_that_cannot_be_loaded_is_refused(path, cause):
    with pytest.raises(TripcastError, match=cause):
        VehicleModel("car", ModelSettings(predictor=path))


def test_stored_state_is_that_of_bayes_and_loads_no_class(example):
    own, bayes = ModelSettings(predictor=EXAMPLE), ModelSettings(predictor="bayes")
    saved = Van(predictor=EXAMPLE).commute(2).model.to_bytes()
    assert VehicleModel.from_bytes("van", saved, bayes).trips_seen == 4
    stored = Checkpoint((), (), 1, {"predictor": "bayes"}, None, "")
    assert (settings_for(stored, own), settings_for(stored, ModelSettings())) == (own, bayes)
    with pytest.raises(TripcastError, match="unknown predictor"):
        settings_for(replace(stored, model_settings={"predictor": EXAMPLE}), bayes)


@pytest.mark.parametrize("predictor", ["context", EXAMPLE])
@pytest.mark.parametrize(
    "twin_of", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_goes_on_alone_from_the_middle_of_a_trip(example, predictor, twin_of):
    van = Van(predictor=predictor).commute(2)
    start, *fixes, end = fixes_along(TO_WORK, van.now_s + 12 * 3600)
    van.model.start_trip(*start)
    first, second = (
        [*(car.update(*fix) for fix in fixes), car.end_trip(*end)]
        for car in (twin_of(van.model), van.model)
    )
    assert first == second
    assert first[-1]["trip_number"] == 5
