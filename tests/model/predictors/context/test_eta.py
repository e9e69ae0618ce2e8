import random

import pytest

from tests.model.predictors.context.journeys import DAY, GYM, HOME, HOUR, WORK, Driver, metres
from tripcast.model.registry import PREDICTORS


def eta_to(end, prediction):
    return next(each["eta"] for each in prediction["destinations"] if metres(each, end) < 1)


def commute(driver, durations_s):
    for day, takes_s in enumerate(durations_s):
        driver.go(day * DAY + 8 * HOUR, WORK, takes_s)
        driver.go(day * DAY + 17 * HOUR, HOME, takes_s)
    return driver.ask((len(durations_s) + 2) * DAY + 8 * HOUR)


@pytest.mark.parametrize("predictor", PREDICTORS)
def test_every_predictor_gives_the_percentiles_of_a_known_pair(predictor):
    durations_s = random.Random(1).sample(range(1000, 2000, 10), 100)
    prediction = commute(Driver(predictor=predictor), durations_s)
    eta = prediction["destinations"][0]["eta"]
    assert eta == pytest.approx({"p10_s": 1100, "p50_s": 1500, "p90_s": 1900}, rel=0.03)


@pytest.mark.parametrize("takes_s", [400, 1500], ids=["car", "bicycle"])
def test_a_new_pair_goes_by_distance_at_the_vehicles_own_pace(takes_s):
    driver = Driver()
    commute(driver, [takes_s] * 10)
    driver.at = (HOME[0] - 0.05, HOME[1])
    prediction = driver.ask(13 * DAY)
    as_far, twice_as_far = eta_to(HOME, prediction), eta_to(WORK, prediction)
    assert as_far["p50_s"] == pytest.approx(takes_s, rel=0.05)
    assert 1.4 * takes_s < twice_as_far["p50_s"] < 2 * takes_s


def test_each_pair_has_its_own_duration():
    driver = Driver()
    for day in range(20):
        for hour, to, takes_s in (
            (8, WORK, 2000),
            (16, HOME, 600),
            (19, GYM, 400),
            (21, HOME, 400),
        ):
            driver.go(day * DAY + hour * HOUR, to, takes_s)
    prediction = driver.ask(20 * DAY + 8 * HOUR)
    assert eta_to(WORK, prediction)["p50_s"] == pytest.approx(2000, rel=0.03)
    assert eta_to(GYM, prediction)["p50_s"] == pytest.approx(400, rel=0.03)


def test_a_trip_past_the_length_limit_teaches_no_duration():
    driver = Driver(max_trip_hours=1)
    prediction = commute(driver, [600, 2 * HOUR] * 10)
    assert eta_to(WORK, prediction)["p90_s"] < 700
