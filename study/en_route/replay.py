"""Drive a vehicle's recorded routes through the real models, as a worker would."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby
from pathlib import Path
from typing import cast

from ...jit.rows import Rows
from ...model.en_route.model import EnRouteModel
from ...model.en_route.open_trip import OpenTrip
from ...model.en_route.routes import Routes
from ...model.settings import ModelSettings
from ...model.spec import ModelSpec
from ...model.vehicle import Vehicle
from ...schemas.events import Kind, TripEvent
from ...schemas.fix_rows import FixRow, rows_in
from ...schemas.outputs import Prediction, Regret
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
    """A trip that has begun. `follow` takes it on, fix by fix."""

    route: Route
    fixes: Rows[FixRow]
    prediction: Prediction
    trip: OpenTrip
    vehicle: Vehicle
    routes: Routes
    model: EnRouteModel
    updates: list[tuple[int, Update]] = field(default_factory=list)
    followed: int = 0

    def follow(self, stop: int | None = None) -> None:
        """Take in the fixes before this one, or all. `updates` gets each with its time."""
        fixes = self.fixes[self.followed : stop]
        updates, _ = self.model.follow(self.trip, fixes, lambda: self.routes)
        self.updates += [(fix.time_us, update) for fix, update in updates]
        self.followed += len(fixes)

    def said_by(self, time_us: float) -> Prediction | Update:
        """The last event that was published at or before then."""
        earlier = (update for at_us, update in reversed(self.updates) if at_us <= time_us)
        return next(earlier, self.prediction)


def replay(log: Log, settings: ModelSettings, model: EnRouteModel) -> Iterator[Drive]:
    """Each predicted trip. When the next is asked for, this one is finished and learned."""
    vehicle, routes, tally = Vehicle(log[0].vehicle_id, _spec(settings)), Routes(), Counter[str]()
    for route in log:
        fixes = rows_in(route.fixes.tobytes())
        start, end = start_and_end(route)
        prediction, trip = vehicle.apply(start, tally), None
        if isinstance(prediction, dict):
            prediction = cast(Prediction, prediction)
            trip = model.begin(start, prediction, vehicle, routes)
            model.annotate(prediction, vehicle, routes, start)
            drive = Drive(route, fixes, prediction, trip, vehicle, routes, model)
            yield drive
            drive.follow()
        regret = vehicle.apply(end, tally)
        if isinstance(regret, dict):
            model.finish(trip, end, cast(Regret, regret), vehicle, routes)


def start_and_end(route: Route) -> tuple[TripEvent, TripEvent]:
    first, last = route.fixes[["time_us", "offset_s", "lat", "lon"]][[0, -1]].tolist()
    ids = route.vehicle_id, route.trip_id
    return TripEvent(Kind.START, *ids, *first), TripEvent(Kind.END, *ids, *last)


_spec = lru_cache(maxsize=4)(ModelSpec)
