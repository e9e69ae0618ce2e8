"""Hand events to their vehicles, so that a bug in the model costs one event and no more."""

import logging
import traceback
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import cast

from ...jit.compiling import second_core
from ...model.predictors.protocol import MOST_FORESEEN, Foreseeing
from ...model.vehicle import packed_event
from ...schemas.dead_letters import Reason, Rejection
from ...schemas.events import Fix, Input, Kind, TripEvent
from ..state.cache import VehicleCache
from ..state.store import NOT_THE_MODELS_FAULT
from ..state.vehicle import Outcome

log = logging.getLogger(__name__)

# Applies an event to its vehicle, and writes that back. A worker's is in agents/app.py.
Handler = Callable[[Input, Counter[str]], list[Outcome]]
# With fewer, to wake another thread costs more than it saves.
_FEWEST_FORESEEN = 3


def handler_for(vehicles: VehicleCache) -> Handler:
    """For a run with no Faust table in front of the cache."""

    def handle(event: Input, tally: Counter[str]) -> list[Outcome]:
        vehicle = vehicles[event.vehicle_id]
        outcomes = vehicle.apply(event, tally)
        vehicles[event.vehicle_id] = vehicle
        return outcomes

    return handle


class GuardedHandler:
    """One batch's calls of a handler. If one fails, its vehicle is put back as it was."""

    def __init__(self, handle: Handler, vehicles: VehicleCache, tally: Counter[str]) -> None:
        self._handle = handle
        self._vehicles = vehicles
        self._tally = tally
        # What the store does not hold yet, from which a vehicle can be made again.
        self._applied: defaultdict[str, list[Input]] = defaultdict(list)

    def __call__(self, event: Input) -> list[Outcome] | Rejection:
        try:
            outcomes = self._handle(event, self._tally)
        except NOT_THE_MODELS_FAULT:
            raise
        except Exception as error:
            self._vehicles.roll_back(event.vehicle_id)
            for earlier in self._applied[event.vehicle_id]:
                self._handle(earlier, Counter())
            return _report(error)
        self._applied[event.vehicle_id].append(event)
        return outcomes


def with_starts_foreseen(
    events: list[TripEvent | Fix], vehicles: VehicleCache, predictor: Foreseeing | None
) -> Iterator[TripEvent | Fix]:
    """Gives the same events, each of another vehicle, when they are ready to be applied.

    While the first ones are, a second core predicts the starts among the rest.
    """
    starts = [cast(TripEvent, each) for each in events[MOST_FORESEEN:] if each.kind is Kind.START]
    jobs = dict[str, Future[None]]()
    while predictor and len(starts) >= _FEWEST_FORESEEN:
        part, starts = starts[:MOST_FORESEEN], starts[MOST_FORESEEN:]
        packed = [(vehicles.model_of(each.vehicle_id).state, packed_event(each)) for each in part]
        jobs[part[0].vehicle_id] = second_core.submit(predictor.foresee, packed)
    for event in events:
        if job := jobs.get(event.vehicle_id):
            job.exception()  # Only waits. A start that has failed fails again when it is applied.
        yield event


def log_model_error(error: Exception, consequence: str) -> None:
    # The exception's own text is left out, since it may quote a position.
    frames = "".join(traceback.format_tb(error.__traceback__))
    log.error("The model raised %s; %s:\n%s", type(error).__name__, consequence, frames)


def _report(error: Exception) -> Rejection:
    name = type(error).__name__
    log_model_error(error, "a model_error dead letter has the event")
    return Rejection(
        Reason.MODEL_ERROR,
        f"the model raised {name} on this event and learned nothing; please report the bug",
    )
