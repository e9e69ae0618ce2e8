"""Learn a trip that is only heard of when it is over."""

from collections import Counter
from collections.abc import Iterable
from typing import cast

from ...jit.rows import Rows
from ...schemas.dead_letters import Rejection
from ...schemas.events import TripEvent
from ...schemas.fix_rows import FixRow
from ...schemas.outputs import Prediction, Regret
from ..tracking import FleetModel, TrackedVehicle

_OF_THE_PREDICTION = (
    *("prediction_event_id", "hit", "hit_probability"),
    *("miss_distance_m", "regret_model_hit", "en_route"),
)


def learn_late_trip(
    vehicle: TrackedVehicle,
    fleet: FleetModel,
    start: TripEvent,
    fixes: Iterable[Rows[FixRow]],
    end: TripEvent,
    tally: Counter[str],
) -> Regret | Rejection | None:
    """With its route, and leaving alone the trip that may be under way. It scores no pick."""
    model, en_route, routes = vehicle.model, fleet.en_route, vehicle.routes()
    prediction = model.apply(start, Counter())
    if not isinstance(prediction, dict):
        return prediction
    trip = en_route.begin(start, cast(Prediction, prediction), model, routes)
    for rows in fixes:
        en_route.retrace(trip, rows)
    result = model.apply(end, Counter())
    if not isinstance(result, dict):
        return result
    regret = cast(Regret, result)
    en_route.finish(trip, end, regret, model, routes)
    vehicle.drop_lines()
    tally["late_trips"] += 1
    return cast(Regret, regret | dict.fromkeys(_OF_THE_PREDICTION) | {"late": True})
