"""Drive a vehicle's recorded routes through the real models, as a worker would."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby
from pathlib import Path
from typing import cast

from ...jit.rows import Rows
from ...model.en_route.model import EnRouteModel
from ...model.en_route.open_trip import OpenTrip
from ...model.settings import ModelSettings
from ...model.spec import ModelSpec
from ...model.tracking import FleetModel, TrackedVehicle
from ...schemas.events import Kind, Plan, TripEvent
from ...schemas.fix_rows import FixRow, rows_in
from ...schemas.outputs import Prediction
from ...schemas.updates import Update
from ...trips.formats.cells import Sheet
from ...trips.formats.opening import open_sheets
from ...trips.segmenting.logs import Route, read_routes
from ...trips.settings import FileSettings

# One vehicle's routes, in order of time.
Log = Sequence[Route]


def read_logs(path: Path, files: FileSettings) -> list[Log]:
    """`logs_in`, for a file that is known to be a GPS log."""
    return logs_in(open_sheets(path, files, _quiet), files)


def logs_in(sheets: Sequence[Sheet], files: FileSettings) -> list[Log]:
    """Each vehicle's routes as a worker would cut them."""
    routes = read_routes(sheets, files, _quiet) if sheets else ()
    return [list(own) for _, own in groupby(routes, lambda route: route.vehicle_id)]


def _quiet(notice: str) -> None:
    """A command gives a file's notices as it reads its trips."""


@dataclass
class Drive:
    """A trip that has begun. `follow` takes it on, fix by fix, and `finish` ends it."""

    route: Route
    fixes: Rows[FixRow]
    prediction: Prediction
    trip: OpenTrip
    vehicle: TrackedVehicle
    updates: list[tuple[int, Update]] = field(default_factory=list)
    followed: int = 0
    is_finished: bool = False

    def follow(self, stop: int | None = None) -> None:
        """Take in the fixes before this one, or all. `updates` gets each with its time."""
        fixes = self.fixes[self.followed : stop]
        updates = self.vehicle.follow_all(fixes, Counter())
        self.updates += [(fix.time_us, update) for fix, update in updates]
        self.followed += len(fixes)

    def finish(self) -> None:
        if not self.is_finished:
            self.follow()
            self.vehicle.apply(start_and_end(self.route)[1], Counter())
            self.is_finished = True

    def said_by(self, time_us: float) -> Prediction | Update:
        """The last event that was published at or before then."""
        earlier = (update for at_us, update in reversed(self.updates) if at_us <= time_us)
        return next(earlier, self.prediction)


def replay(
    log: Log, settings: ModelSettings, model: EnRouteModel, plans: Iterable[Plan] | None = None
) -> Iterator[Drive]:
    """Each predicted trip. When the next is asked for, this one is finished and learned.

    With `plans`, even none, the vehicle also tells of its stops.
    """
    has_plans, tally = plans is not None, Counter[str]()
    fleet = FleetModel(_spec(settings), follows_trips=True, follows_plans=has_plans, en_route=model)
    vehicle = TrackedVehicle(log[0].vehicle_id, fleet)
    waiting = deque(sorted(plans or (), key=lambda plan: plan.time_us))
    for route in log:
        start, end = start_and_end(route)
        while waiting and waiting[0].time_us <= end.time_us:
            vehicle.add_plan(waiting.popleft(), tally)
        prediction, trip = vehicle.apply(start, tally), vehicle.trip
        if isinstance(prediction, dict) and trip and trip.start_us == start.time_us:
            fixes = rows_in(route.fixes.tobytes())
            drive = Drive(route, fixes, cast(Prediction, prediction), trip, vehicle)
            yield drive
            drive.finish()
        else:
            vehicle.apply(end, tally)


def start_and_end(route: Route) -> tuple[TripEvent, TripEvent]:
    first, last = route.fixes[["time_us", "offset_s", "lat", "lon"]][[0, -1]].tolist()
    ids = route.vehicle_id, route.trip_id
    end = TripEvent(Kind.END, *ids, *last)
    end.distance_m = route.distance_m
    return TripEvent(Kind.START, *ids, *first), end


_spec = lru_cache(maxsize=4)(ModelSpec)
