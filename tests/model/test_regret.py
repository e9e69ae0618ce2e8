from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.model.driving import HOME, WORK, Car, spec_of, spot, untidy_events
from tests.model.reference.plain_model import PlainModel, PlainOracle, plain_hellinger
from tripcast.model.regret.hellinger import hellinger
from tripcast.model.state.records import Link, OraclePlace
from tripcast.schemas.events import TRIP_KINDS, Kind
from tripcast.study.per_vehicle.hindsight import Hindsight


def distance(trips, served, images):
    """States are numbered from 0, the outlier; an image of 0 means that a place has none."""
    row = np.array([(0, target, count) for target, count in enumerate(trips)], Link.DTYPE)
    places = OraclePlace.zeros(len(trips))
    places["image"] = [0, *images]
    return hellinger(row, places, np.array(served), *np.zeros((2, len(served))))


def test_the_worked_example():
    total, distribution = distance(trips=[3, 4, 2, 1], served=[0.4, 0.5, 0.1], images=[1, 1, 0])
    parts = total, distribution, total - distribution
    assert parts == pytest.approx((0.113755, 0.005867, 0.107888), abs=5e-7)


@given(
    trips=st.lists(st.integers(0, 50), min_size=5, max_size=5).filter(any),
    weights=st.lists(st.integers(0, 50), min_size=4, max_size=4).filter(any),
    images=st.lists(st.integers(0, 3), min_size=4, max_size=4),
)
def test_the_papers_theorem_holds_and_the_short_formula_equals_the_papers(trips, weights, images):
    served = [weight / sum(weights) for weight in weights]
    truth = {state: count / sum(trips) for state, count in enumerate(trips)}
    image = {0: 0} | {place: online for place, online in enumerate(images, 1) if online}
    total, distribution = plain_hellinger(truth, dict(enumerate(served)), image)
    assert 0 <= distribution <= total + 1e-12 <= 1 + 2e-12
    assert distance(trips, served, images) == pytest.approx((total, distribution), abs=1e-12)


def test_the_refit_schedule_and_the_history_limit():
    car, refits, oracle_trips = Car(), {}, 0
    for number in range(1, 2701):
        _, regret = car.drive([HOME, WORK][number % 2])
        if regret["exact"] or regret["oracle_trips"] != oracle_trips:
            refits[number], oracle_trips = regret["exact"], regret["oracle_trips"]
    exact = [number for number in refits if refits[number]]
    assert exact[:22] == [*range(1, 9), 10, 12, 15, 18, 22, 27, 33, 41, 51, 63, 78, 97, 121, 151]
    assert (exact[-1], list(refits)[-1], oracle_trips) == (1738, 2172, 2000)
    head = car.vehicle._state.head
    assert (head.first_trip, head.next_refit) == (672, 3172)


@pytest.mark.parametrize("places", ["v1", "v2"])
def test_hindsight_on_shuffled_trips_equals_the_plain_model(places):
    spec, events = spec_of(places=places, predictor="expert"), untidy_events(11, trips=140)
    by_kind = [{each.trip_id: each for each in events if each.kind is kind} for kind in TRIP_KINDS]
    trip_ids = sorted(by_kind[0].keys() & by_kind[1].keys())
    plain, trips = PlainModel(spec.settings), {}
    for each in (each for each in events if each.trip_id in trip_ids):
        if each.kind is Kind.START:
            trips[each.trip_id] = plain.start(None if np.isnan(each.lat) else (each.lat, each.lon))
        else:
            is_overlong = each.time_us - by_kind[0][each.trip_id].time_us > 86_400e6
            plain.end(trips[each.trip_id], (each.lat, each.lon), each.time_us / 1e6, is_overlong)
    columns = {
        f"{side}_{column}": np.array([getattr(found[key], field) for key in trip_ids])
        for side, found in zip(("start", "end"), by_kind, strict=True)
        for column, field in (("us", "time_us"), ("lat", "lat"), ("lon", "lon"))
    }
    hindsight = Hindsight(SimpleNamespace(**columns), spec.settings)
    run, oracle = hindsight.run(spec), PlainOracle(plain.learned, spec.settings)

    given_order = [trips[key] for key in trip_ids]
    rows = [plain.learned.index(trip) for trip in given_order]
    assert list(hindsight.labels) == [oracle.labels[row] for row in rows]
    assert list(hindsight.sources) == [oracle.source(trip.start) for trip in given_order]
    assert list(run.labels) == [trip.label for trip in given_order]
    assert list(run.final_labels) == [plain.places.holders[row] for row in rows]
    regret = np.column_stack((run.total_regret, run.distribution_regret))
    assert regret == pytest.approx(
        np.array([oracle.regret(trip) for trip in given_order]), abs=1e-9
    )

    labels, sources = hindsight.offline(trained=90)
    trained = PlainOracle(plain.learned[:90], spec.settings)
    assert list(labels) == [trained.labels[row] if row < 90 else -1 for row in rows]
    assert list(sources) == [trained.source(trip.start) for trip in given_order]

    held = run.final_labels >= 0
    assert (run.label_points(columns["end_lat"], columns["end_lon"])[held] >= 0).all()
    assert list(run.label_points(*np.transpose([spot(1e6)]))) == [-1]
