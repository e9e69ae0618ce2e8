"""Gather each vehicle's fixes into runs, so that it takes several at once."""

from bisect import bisect_left
from itertools import accumulate, islice
from typing import NamedTuple

from ...schemas.dead_letters import Rejection
from ...schemas.events import Fix, FixRun
from ...schemas.fix_rows import packed
from .inbox import Lane, Record
from .reading import RecordReader

# What is taken is applied whole, and each byte may be quoted in a dead letter.
_MOST_BYTES = 2**20

# With a record for each fix.
Run = tuple[FixRun | Fix, list[Record]]


class Taken(NamedTuple):
    """What came of `count` records."""

    count: int  # type: ignore[assignment]
    refused: list[tuple[Rejection, Record]]
    # A vehicle's are together, in the order they came. A private fix goes by itself.
    runs: list[Run]


class GatheredFixes:
    """Fixes of several vehicles, until they are taken as runs."""

    def __init__(self) -> None:
        self.count = 0
        self._by_vehicle: dict[str, list[tuple[list[Fix], list[Record]]]] = {}

    @property
    def vehicle_count(self) -> int:
        return len(self._by_vehicle)

    def add(self, fix: Fix, record: Record) -> None:
        self.count += 1
        if (groups := self._by_vehicle.get(fix.vehicle_id)) is None:
            self._by_vehicle[fix.vehicle_id] = [([fix], [record])]
        elif _goes_on(groups[-1][0][0], fix):
            groups[-1][0].append(fix)
            groups[-1][1].append(record)
        else:
            groups.append(([fix], [record]))

    def take(self, vehicle_id: str) -> list[Run]:
        runs = []
        for fixes, records in self._by_vehicle.pop(vehicle_id, ()):
            self.count -= len(fixes)
            runs.append((_run(fixes), records))
        return runs

    def take_all(self) -> list[Run]:
        groups, self._by_vehicle, self.count = self._by_vehicle.values(), {}, 0
        return [(_run(fixes), records) for own in groups for fixes, records in own]


def take_runs(reader: RecordReader, lane: Lane, most: int, most_vehicles: int) -> Taken:
    """In `cut` mode, where no fix waits for another topic."""
    most = _within_limits(lane, most, most_vehicles)
    count, read = reader.take_fixes(lane, most)
    refused: list[tuple[Rejection, Record]] = []
    gathered = GatheredFixes()
    for fix, record in read:
        if isinstance(fix, Rejection):
            refused.append((fix, record))
        else:
            gathered.add(fix, record)
    return Taken(count, refused, gathered.take_all())


def _within_limits(lane: Lane, most: int, most_vehicles: int) -> int:
    if most <= most_vehicles and lane.buffered_bytes < _MOST_BYTES:
        return most
    first = list(islice(lane.records, most))
    keys = [record.key for record in first]
    if len(vehicles := list(dict.fromkeys(keys))) > most_vehicles:
        del first[keys.index(vehicles[most_vehicles]) :]
    sizes = list(accumulate([len(record.value or b"") for record in first]))
    return min(len(first), bisect_left(sizes, _MOST_BYTES) + 1)


def _goes_on(first: Fix, fix: Fix) -> bool:
    is_alike = fix.trip_id == first.trip_id and fix.baggage == first.baggage
    return is_alike and not (fix.private or first.private)


def _run(fixes: list[Fix]) -> FixRun | Fix:
    first = fixes[0]
    if first.private:
        return first
    return FixRun(first.vehicle_id, first.trip_id, b"".join(map(packed, fixes)), first.baggage)
