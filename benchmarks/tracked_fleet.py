"""A synthetic fleet that sends positions, and has learned its routes from a history of them."""

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import orjson

from benchmarks.fleet import SEED, Input, Original, SyntheticFleet, default_rules, json_of
from tripcast.model.spec import ModelSpec
from tripcast.model.tracking import FleetModel, TrackedVehicle
from tripcast.schemas.events import Kind
from tripcast.schemas.fix_rows import rows_in
from tripcast.schemas.times import DAY_US, SECOND_US
from tripcast.study.en_route.replay import read_logs, start_and_end
from tripcast.trips.settings import FileSettings
from tripcast.trips.simulation import simulate_fixes, simulate_trips
from tripcast.trips.table import TripTable
from tripcast.trips.writing import write_batches

_HISTORY_INTERVAL_S = 10
_FUTURE_DAYS = 60
# Clones set off up to this many fixes apart, so that their updates do not come in step.
_STAGGER = 29


@cache
def tracked_originals(count: int, history_days: int) -> list[Original]:
    found = []
    for trips in simulate_trips(count, history_days + _FUTURE_DAYS, SEED).by_vehicle():
        is_past = trips.start_us < trips.start_us[0] + history_days * DAY_US
        vehicle = _having_driven(trips.take(is_past))
        parts = vehicle.changed_model_parts() | vehicle.changed_track_parts()
        kept: dict[bytes, bytes | None] = {name: part for name, part in parts.items() if part}
        seen = vehicle.model.trips_seen
        found.append(Original(vehicle.to_bytes(), kept, seen, trips.take(~is_past)))
    return found


def _having_driven(trips: TripTable) -> TrackedVehicle:
    with TemporaryDirectory(prefix="tripcast-bench-") as folder:
        path = Path(folder, "fixes.parquet")
        write_batches(path, simulate_fixes(trips, SEED, _HISTORY_INTERVAL_S))
        (log,) = read_logs(path, FileSettings())
    # Updates teach it next to nothing, and would take most of the time.
    silent = default_rules().model.settings.model_copy(update={"update_interval_s": 86_400})
    fleet, tally = FleetModel(ModelSpec(silent), follows_trips=True), Counter[str]()
    vehicle = TrackedVehicle(log[0].vehicle_id, fleet)
    for route in log:
        start, end = start_and_end(route)
        vehicle.apply(start, tally)
        vehicle.follow_all(rows_in(route.fixes.tobytes()), tally)
        vehicle.apply(end, tally)
    return vehicle


class TrackedFleet(SyntheticFleet):
    """Every vehicle is on the road, one trip after another, and they take turns to send a fix."""

    is_tracked = True

    def __init__(self, size: int, distinct: Sequence[Original], interval_s: int) -> None:
        super().__init__(size, distinct)
        self._interval_s = interval_s
        self._feeds = [_fixes_after_id(each.future, interval_s) for each in distinct]
        self._sent: list[list[bytes]] = [[] for _ in distinct]

    def spread_over_trips(self) -> None:
        """Begin further into each original's first trip, so that trips end from the outset.

        A trip's end and the next start cost as much as dozens of fixes.
        """
        for number, (feed, each) in enumerate(zip(self._feeds, self.distinct, strict=True)):
            fixes = (each.future.end_us[0] - each.future.start_us[0]) / SECOND_US / self._interval_s
            deque(islice(feed, int(fixes * number / len(self.distinct))), 0)

    def drive(self, events: int) -> Iterator[Input]:
        """As many whole turns as come nearest to this count of fixes."""
        for _ in range(max(1, round(events / len(self.keys)))):
            for sent, feed in zip(self._sent, self._feeds, strict=True):
                sent[:] = next(feed), *sent[:_STAGGER]
            for number, key in enumerate(self.keys):
                clone, original = divmod(number, len(self.distinct))
                if (behind := clone % _STAGGER) < len(latest := self._sent[original]):
                    yield Input(Kind.POSITION, key, json_of(key, latest[behind]))


def _fixes_after_id(trips: TripTable, interval_s: int) -> Iterator[bytes]:
    for batch in simulate_fixes(trips, SEED, interval_s):
        for fix in batch.drop_columns("vehicle_id").to_pylist():
            yield orjson.dumps(fix)[1:]
