"""Every output of the compiled stream equals that of the method written plainly."""

import pytest

from tests.model.driving import DAY, Car, untidy_events
from tests.model.reference.plain_model import PlainModel, PlainOracle
from tripcast.schemas.events import Kind

PAPERS = ("bayes", "expert", "unconditioned", "exp-weights", "greedy")


def close(expected):
    return pytest.approx(expected, abs=1e-9)


def or_none(place):
    return None if place == -1 else place


def check_prediction(prediction, trip, plain):
    listed = prediction["destinations"]
    assert prediction["source_place"] == or_none(trip.source)
    assert (listed[0]["place_id"] if listed else None) == trip.pick
    assert prediction["new_place_probability"] == close(trip.served[-1])
    unlisted = dict(trip.served)
    del unlisted[-1]
    for rank, destination in enumerate(listed):
        if rank:
            assert destination["probability"] == close(max(unlisted.values()))
        assert destination["probability"] == close(unlisted.pop(destination["place_id"]))
        position = plain.places.position(destination["place_id"])
        assert (destination["lat"], destination["lon"]) == pytest.approx(position, abs=1e-7)
    assert prediction["other_probability"] == close(sum(unlisted.values()))


def check_curve(regret, steps):
    numbers = [point["trip_number"] for point in regret["curve"]]
    assert numbers == sorted(set(numbers))
    assert (numbers[0], len(numbers)) == (1, min(len(steps), 24))
    assert regret["curve"][-1] == {"trip_number": regret["trip_number"], **regret["cumulative"]}
    for point in regret["curve"]:
        total, distribution = map(sum, zip(*steps[: point["trip_number"]], strict=True))
        parts = point["total"], point["distribution"], point["state_space"]
        assert parts == close((total, distribution, total - distribution))


def compare(events, **settings):
    """Return how many merges and exact regrets were checked."""
    car = Car(**{"max_open_trips": 100, **settings})
    given = car.spec.settings
    plain, under_way, oracle = PlainModel(given), {}, None
    next_refit, cumulative, merges, exact = 1, (0, 0), 0, 0
    for event in events:
        output, at = car.apply(event), (event.lat, event.lon)
        if event.kind is Kind.START:
            trip = plain.start(None if event.lat != event.lat else at)
            under_way[event.trip_id] = trip, event.time_us, oracle
            check_prediction(output, trip, plain)
            continue
        trip, start_us, oracle_at_start = under_way.pop(event.trip_id, None) or (
            *(plain.start(), event.time_us),
            oracle,
        )
        plain.end(trip, at, event.time_us / 1e6, event.time_us - start_us > DAY * 1e6)
        count, limit = len(plain.learned), given.max_history_trips
        is_refit = count == next_refit
        if is_refit:
            next_refit += max(1, min(count, limit) // 4)
            oracle = PlainOracle(plain.learned[-limit:], given, max(count - limit, 0))
        if is_refit and count <= limit:
            steps = [oracle.regret(each) for each in plain.learned]
            step, cumulative = steps[-1], tuple(map(sum, zip(*steps, strict=True)))
            check_curve(output, steps)
            under_way = {key: (*rest, oracle) for key, (*rest, _) in under_way.items()}
        else:
            assert output["curve"] is None
            step = oracle_at_start.regret(trip)
            cumulative = cumulative[0] + step[0], cumulative[1] + step[1]

        assert output["source_place"] == or_none(trip.source)
        assert output["end_place"] == or_none(trip.label)
        assert output["exact"] == (is_refit and count <= limit)
        assert (output["trip_number"], output["oracle_trips"]) == (count, len(oracle.ends))
        for name, (total, distribution) in (("step", step), ("cumulative", cumulative)):
            parts = total, distribution, total - distribution
            assert tuple(output[name].values()) == close(parts)
        merges, exact = merges + len(output["merged_places"]), exact + output["exact"]
    assert car.place_ids() == plain.places.ids()
    return merges, exact


@pytest.mark.parametrize("predictor", PAPERS)
@pytest.mark.parametrize("places", ["v1", "v2"])
def test_each_pairing(places, predictor):
    events = untidy_events(PAPERS.index(predictor), trips=150)
    merges, exact = compare(events, places=places, predictor=predictor)
    assert merges > 0
    assert exact >= 20


@pytest.mark.parametrize("places", ["v1", "v2"])
@pytest.mark.parametrize(
    "settings",
    [
        {"min_points": 1},
        {"min_points": 3, "expiry_days": 5},
        {"min_points": 5, "eps_m": 150, "radius_fraction": 0.2},
        {"source_ratio": 1, "prior": 2, "eps_m": 40, "radius_fraction": 1},
        {"source_ratio": 4, "predictor": "expert", "min_points": 3},
    ],
    ids=str,
)
def test_other_numbers(places, settings):
    compare(untidy_events(7, trips=130), places=places, **settings)


@pytest.mark.parametrize("seed", range(3))
def test_past_the_history_limit_steps_are_only_added(seed):
    _, exact = compare(untidy_events(seed, trips=220), max_history_trips=40)
    assert exact == len([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 18, 22, 27, 33])
