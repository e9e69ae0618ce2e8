"""Choose the trips and vehicles to study, and keep an account of the rest."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..model.settings import ModelSettings
from ..schemas.errors import UnusableInputError
from ..schemas.times import DAY_US, SECOND_US
from ..trips.columns import Flags, Floats, distances_m
from ..trips.table import TripTable
from .settings import StudySettings

FEW_VEHICLES = 10

_PAPER_MIN_METRES = 100
_PAPER_MIN_SECONDS = 4 * 60
_PAPER_MIN_DAYS = 30

# Marks which of one vehicle's trips go; a single flag speaks for them all.
_Rule = Callable[[TripTable], Flags | bool]


@dataclass
class Removal:
    """What one filter took from what the earlier ones left. A vehicle goes with its last trip."""

    name: str
    description: str
    trips: int = 0
    vehicles: int = 0


@dataclass(frozen=True)
class Selection:
    """`vehicles` are in order of id, and each one's trips in the order that a model learns them."""

    vehicles: list[TripTable]
    removals: list[Removal]
    file: TripTable
    settings: StudySettings

    @property
    def trips(self) -> int:
        return sum(map(len, self.vehicles))

    @property
    def vehicles_read(self) -> int:
        return len(self.vehicles) + sum(removal.vehicles for removal in self.removals)

    def warning(self) -> str | None:
        """What to tell the user if the filters left too little to go on."""
        left, read = len(self.vehicles), self.vehicles_read
        if left == read or (left >= FEW_VEHICLES and 4 * left >= read):
            return None
        return f"the filters leave only {left:,} of {read:,} vehicles; {self.remedy()}"

    def remedy(self) -> str:
        removed = {removal.name for removal in self.removals if removal.trips}
        ways = []
        if self.settings.filter == "paper":
            ways.append("give --filter none")
        if "min_trips" in removed or (not self.vehicles and self.settings.min_trips > 1):
            ways.append(f"lower --min-trips from {self.settings.min_trips}")
        ways += [
            f"lower --{name.replace('_', '-')}"
            for name in ("min_trip_seconds", "min_trip_metres")
            if name in removed
        ]
        return "to keep more, " + " or ".join(ways)


def select(file: TripTable, study: StudySettings, model: ModelSettings) -> Selection:
    filters = _filters(study, model)
    kept = []
    for trips in file.by_vehicle():
        trips = trips.take(np.lexsort((trips.start_us, trips.end_us)))
        for removal, rule in filters:
            goes = np.broadcast_to(rule(trips), len(trips))
            removal.trips += int(goes.sum())
            if goes.all():
                removal.vehicles += 1
                break
            trips = trips.take(~goes)
        else:
            kept.append(trips)
    return Selection(kept, [removal for removal, _ in filters], file, study)


def require_vehicles(selection: Selection) -> None:
    if not len(selection.file):
        raise UnusableInputError(
            "the file holds no complete trip; each needs a start time, an end time and an end "
            "position"
        )
    if not selection.vehicles:
        raise UnusableInputError(
            f"the filters leave no vehicle of {selection.vehicles_read:,}; {selection.remedy()}"
        )


def durations_s(trips: TripTable) -> Floats:
    return (trips.end_us - trips.start_us) / SECOND_US


def lengths_m(trips: TripTable) -> Floats:
    """The file's own distance, or else the straight line. NaN where neither is known."""
    return np.where(np.isnan(trips.distance_m), _straight_lines_m(trips), trips.distance_m)


def _straight_lines_m(trips: TripTable) -> Floats:
    """As in the model, the previous end stands in for a start with no position."""
    ended = np.minimum(trips.end_us.searchsorted(trips.start_us, "right"), np.arange(len(trips)))
    borrows = np.isnan(trips.start_lat) & (ended > 0)
    lat = np.where(borrows, trips.end_lat[ended - 1], trips.start_lat)
    lon = np.where(borrows, trips.end_lon[ended - 1], trips.start_lon)
    return distances_m(lat, lon, trips.end_lat, trips.end_lon)


def _days(trips: TripTable) -> float:
    return int(trips.end_us.max() - trips.start_us.min()) / DAY_US


def _filters(study: StudySettings, model: ModelSettings) -> list[tuple[Removal, _Rule]]:
    filters: list[tuple[Removal, _Rule]] = []

    def add(name: str, description: str, rule: _Rule) -> None:
        filters.append((Removal(name, description), rule))

    # A worker with these two settings would not learn such trips, so no experiment does.
    if metres := model.min_trip_metres:
        add(
            "min_trip_metres",
            f"trips that end under {metres:g} m from their start",
            lambda trips: _straight_lines_m(trips) < metres,
        )
    if seconds := model.min_trip_seconds:
        add("min_trip_seconds", f"trips under {seconds:g} s", lambda t: durations_s(t) < seconds)
    if study.filter == "paper":
        add("short_distance", "trips under 100 m", lambda t: lengths_m(t) < _PAPER_MIN_METRES)
        add("short_time", "trips under 4 minutes", lambda t: durations_s(t) < _PAPER_MIN_SECONDS)
        add("short_history", "vehicles with under 30 days", lambda t: _days(t) < _PAPER_MIN_DAYS)
        add("rarely_driven", "vehicles with under one trip a day", lambda t: len(t) < _days(t))
    if (least := study.min_trips) > 1:
        add("min_trips", f"vehicles with under {least:,} trips", lambda t: len(t) < least)
    return filters
