"""Keep `arrived` and `departed` alternating while late fixes change their trips."""

from dataclasses import replace

from ...model.stops.watcher import Before, StopWatcher, Told
from ...model.tracking import TrackedVehicle
from ...schemas.events import Kind, TripEvent
from ...schemas.outputs import Regret
from ...schemas.stops import StopEvent


class Retelling:
    """What consumers believe of one vehicle during one correction. Make it before any change."""

    def __init__(self, watcher: StopWatcher, vehicle: TrackedVehicle) -> None:
        self._watcher = watcher
        self._arrival, self._trip_id = watcher.before(vehicle.model)
        under_way = vehicle.model.open_trip()
        self._told_us = under_way.start_us if under_way else 0
        if self._arrival and not under_way:
            self._told_us = self._arrival.time_us

    def passed_on(self, cause: TripEvent, event: StopEvent) -> list[Told]:
        """An `arrived` or a `departed` of a trip that is learned anew, if it is news."""
        is_departure = event["type"] == "departed"
        if is_departure == (self._trip_id is not None):
            return []
        if is_departure and cause.time_us < self._told_us:
            # The arrival that was told was none, so the vehicle has left it at once.
            cause = replace(cause, time_us=self._told_us, noticed_after_us=None)
            event = self._watcher.departure_at_once(cause, event)
        self._trip_id, self._told_us = event["trip_id"] if is_departure else None, cause.time_us
        return [(cause, event)]

    def after_late_trip(
        self, vehicle: TrackedVehicle, end: TripEvent, regret: Regret
    ) -> list[Told]:
        """It makes its planned stop. It is told of only if it is where a told trip has led."""
        if end.time_us <= self._told_us:
            return []
        before = Before(self._arrival, regret["trip_id"])
        told = self._watcher.ended(vehicle, end, regret, before)
        return [each for _, event in told for each in self.passed_on(end, event)]

    def closed(self, vehicle: TrackedVehicle) -> list[Told]:
        """If the trip that consumers believe in has turned out to be none."""
        if self._trip_id is None or vehicle.model.open_trip():
            return []
        offset_s, nowhere = vehicle.model.utc_offset_s or 0, float("nan")
        ids = vehicle.vehicle_id, self._trip_id
        end = TripEvent(Kind.END, *ids, self._told_us, offset_s, nowhere, nowhere)
        end.noticed_after_us = None
        return self._watcher.ended(vehicle, end, None, Before(None, self._trip_id))
