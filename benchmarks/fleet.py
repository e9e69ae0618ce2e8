"""A synthetic fleet of any size: a few distinct vehicles, and clones of them under other ids."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import orjson

from tripcast.model.settings import ModelSettings
from tripcast.model.spec import ModelSpec
from tripcast.model.vehicle import Vehicle
from tripcast.schemas.events import Kind, TripEvent
from tripcast.schemas.settings import EventSettings
from tripcast.schemas.times import DAY_US, format_time
from tripcast.streams.engine.rules import Rules
from tripcast.streams.engine.settings import EngineSettings
from tripcast.trips.simulation import simulate_trips, vehicle_name
from tripcast.trips.table import TripTable

SEED = 1
# Enough for the quietest vehicle to make every trip that a measure asks of it.
_FUTURE_DAYS = 1500


class Input(NamedTuple):
    kind: Kind
    key: bytes
    value: bytes


class Original(NamedTuple):
    """A distinct vehicle, with its history learned."""

    whole: bytes
    parts: dict[bytes, bytes | None]
    trips_seen: int
    future: TripTable


@cache
def default_rules() -> Rules:
    rules = Rules(ModelSpec(ModelSettings()), EventSettings(), EngineSettings())
    rules.model.warm_up(print)
    return rules


@cache
def originals(count: int, history_days: int) -> list[Original]:
    found = []
    for trips in simulate_trips(count, history_days + _FUTURE_DAYS, SEED).by_vehicle():
        is_past = trips.start_us < trips.start_us[0] + history_days * DAY_US
        vehicle = Vehicle("original", default_rules().model)
        parts = vehicle.changed_parts()
        for event in trips.take(is_past).events():
            vehicle.apply(event, Counter())
            # Stored as it would be live, or the whole fleet would fold its patches in step.
            parts |= vehicle.changed_parts()
        kept = {name: parts[name] for name in vehicle.part_names()}
        found.append(Original(vehicle.to_bytes(), kept, vehicle.trips_seen, trips.take(~is_past)))
    return found


class SyntheticFleet:
    """Its vehicles take turns, with half of them on the road at any time.

    So every other vehicle comes between two trips of one, which is the worst case for a cache.
    """

    is_tracked = False

    def __init__(self, size: int, distinct: Sequence[Original]) -> None:
        self.distinct = distinct
        self.keys = [vehicle_name(number).encode() for number in range(size)]
        self._trips_made = 0

    def original_of(self, number: int) -> Original:
        return self.distinct[number % len(self.distinct)]

    def drive(self, events: int) -> Iterator[Input]:
        """Every vehicle's next trips: as many as come nearest to this count of events."""
        size = len(self.keys)
        trips = max(1, round(events / 2 / size))
        rows = slice(self._trips_made, self._trips_made + trips)
        self._trips_made += trips
        futures = [each.future.take(rows).events() for each in self.distinct]
        if any(len(future) < 2 * trips for future in futures):
            raise ValueError(f"the fleet has no {trips} more trips; raise _FUTURE_DAYS")
        return self._take_turns([list(map(json_after_id, each)) for each in futures], trips)

    def _take_turns(self, futures: list[list[bytes]], trips: int) -> Iterator[Input]:
        size, on_road = len(self.keys), len(self.keys) // 2
        for turn in range(size * trips + on_road):
            for kind, at in ((Kind.START, turn), (Kind.END, turn - on_road)):
                if 0 <= at < size * trips:
                    trip, number = divmod(at, size)
                    rest = futures[number % len(futures)][2 * trip + kind]
                    yield Input(kind, self.keys[number], json_of(self.keys[number], rest))


def json_after_id(event: TripEvent) -> bytes:
    """All of the event's JSON that clones have in common."""
    time = format_time(event.time_us, event.utc_offset_s)
    fields = {"trip_id": event.trip_id, "time": time, "lat": event.lat, "lon": event.lon}
    return orjson.dumps(fields)[1:]


def json_of(key: bytes, after_id: bytes) -> bytes:
    return b'{"vehicle_id":"%s",%s' % (key, after_id)
