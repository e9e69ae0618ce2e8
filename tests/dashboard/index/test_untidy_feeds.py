"""The dashboard on what the engine makes of real routes that are delivered out of order."""

from itertools import chain
from random import Random

import pytest

from tests.dashboard.outputs import index_of
from tests.streams.engine.test_late_fixes import LONG_SILENCE_S, cutting, deliver
from tests.support.deliveries import real_routes, standing_trips
from tripcast.dashboard.views import fleet
from tripcast.dashboard.views.live_map import whereabouts
from tripcast.dashboard.views.moments import present
from tripcast.dashboard.views.vehicle import vehicle


@pytest.mark.parametrize("seed", range(3))
def test_it_holds_the_trips_that_stand_and_leaves_the_car_at_the_last_end(real_data, seed):
    ((car, fixes),) = real_routes(real_data, cars=1, trips=12, with_ids=False).items()
    driver = cutting()
    deliver(driver, [fixes], Random(seed))
    driver.wait(LONG_SILENCE_S)
    driver.now_s += 86_400
    found = driver.idle(LONG_SILENCE_S)
    assert any(event["replaces"] for event in found.regret[car])
    outputs = found.predictions, found.updates, found.stops, found.regret
    db = index_of(chain(*(each[car] for each in outputs)))
    ends = [trip[3] for trip in standing_trips(found)[car]]
    assert sorted(trip["time"] for trip in vehicle(db, car)["history"]) == ends
    assert fleet.totals(db)["unreadable"] == 0
    now = whereabouts(db, present(db), car)
    assert (now["trip"], now["stay"]["time"]) == (None, ends[-1])
