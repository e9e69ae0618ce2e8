"""The checks that every registered predictor must pass, with every place finder."""

import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.model.driving import HOME, SHOP, WORK, Car, event, untidy_events
from tests.model.test_places import FINDERS
from tripcast.model.registry import COUNT_PREDICTORS, PREDICTORS
from tripcast.model.vehicle import Vehicle
from tripcast.schemas.events import Kind

pytestmark = [
    pytest.mark.parametrize("predictor", PREDICTORS),
    pytest.mark.parametrize("places", FINDERS),
]

seeds = st.integers(0, 10**6)
TINY = {"max_places": 3, "max_lone_points": 4, "max_centroids": 9, "max_history_trips": 12}
limits = st.sampled_from([{}, {"min_points": 1}, {"min_points": 4}, TINY, {"max_open_trips": 1}])


def check_prediction(prediction):
    listed = [destination["probability"] for destination in prediction["destinations"]]
    shares = [*listed, prediction["other_probability"], prediction["new_place_probability"]]
    assert len(listed) <= 5
    assert min(shares) >= 0
    assert sum(shares) == pytest.approx(1, abs=1e-6)


def check_regret(regret):
    step, cumulative = regret["step"], regret["cumulative"]
    assert 0 <= step["distribution"] <= step["total"] <= 1
    assert 0 <= cumulative["distribution"] <= cumulative["total"] <= regret["trip_number"]
    assert step["distribution"] + step["state_space"] == pytest.approx(step["total"])


def test_it_learns_a_commute(places, predictor):
    car = Car(places=places, predictor=predictor)
    car.drive(*[WORK, HOME] * 20, SHOP, HOME, SHOP, HOME)
    prediction, regret = car.drive(WORK, HOME)
    assert regret["hit"]
    assert prediction["model"] == regret["model"] == f"{places}+{predictor}"
    counting = predictor if predictor in COUNT_PREDICTORS else "bayes"
    assert regret["regret_model"] == f"{places}+{counting}"


@given(seed=seeds, limits=limits)
@settings(max_examples=10)
def test_probabilities_add_up_and_regret_keeps_its_bounds(places, predictor, seed, limits):
    car = Car(places=places, predictor=predictor, **limits)
    for each in untidy_events(seed, trips=90):
        output = car.apply(each)
        if isinstance(output, dict):
            (check_prediction if each.kind is Kind.START else check_regret)(output)
            assert orjson.loads(orjson.dumps(output)) == output, "no NaN, and only JSON's types"


@given(seed=seeds, limits=limits, every=st.sampled_from([1, 3, 17]))
@settings(max_examples=6)
def test_saving_and_loading_at_any_point_changes_nothing(places, predictor, seed, limits, every):
    steady, restarted, copied = (Car(places=places, predictor=predictor, **limits) for _ in "abc")
    for number, each in enumerate(untidy_events(seed, trips=70)):
        assert steady.apply(each) == restarted.apply(each) == copied.apply(each)
        if number % every == 0:
            restarted.restart()
            copied.vehicle = Vehicle.from_bytes("car", copied.spec, copied.vehicle.to_bytes())
            assert restarted.vehicle.latest_prediction() == steady.vehicle.latest_prediction()
    assert steady.vehicle.to_bytes() == restarted.vehicle.to_bytes() == copied.vehicle.to_bytes()
    assert steady.tally == restarted.tally


def test_queries_tell_the_truth_and_change_nothing(places, predictor):
    car, latest = Car(places=places, predictor=predictor), None
    for each in untidy_events(3, trips=60):
        before = car.vehicle.to_bytes()
        assert car.vehicle.latest_prediction() == latest
        supposed = car.vehicle.what_if(each if each.kind is Kind.START else event(Kind.START, 0))
        assert car.vehicle.to_bytes() == before
        output = car.apply(each)
        if each.kind is Kind.START:
            assert output == supposed
            latest = output
