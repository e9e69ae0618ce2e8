"""Notice a moving vehicle that has fallen silent, for `signal_lost`.

Nothing is stored for this, so a silence that spans a restart goes untold, and none is told twice.
"""

from collections import OrderedDict
from collections.abc import Iterator

from ...model.stops.events import LEAST_SILENCE_S, signal_lost, silence_limit_s
from ...model.stops.watcher import Told
from ...model.tracking import FleetModel
from ..state.cache import VehicleCache
from ..state.motion import Motion
from .inbox import Inbox
from .silence import ALIVE_S, CaughtUpClock, FeedPulse


class SignalWatch:
    """Its time passes only while the partition is caught up and the feed is alive.

    A fix costs one entry's move. A vehicle is looked at only once it has been quiet for long.
    """

    def __init__(
        self, fleet: FleetModel, vehicles: VehicleCache, inbox: Inbox, pulse: FeedPulse
    ) -> None:
        self._fleet, self._vehicles, self._pulse = fleet, vehicles, pulse
        self._clock = CaughtUpClock(inbox)
        self._now_s = 0.0
        # When each vehicle was last heard, the earliest first.
        self._heard_s: OrderedDict[str, float] = OrderedDict()
        # Those whose trackers are slow, and when their longer wait is over.
        self._due_s: dict[str, float] = {}

    def note_heard(self, vehicle_id: str, wall_s: float) -> None:
        self._heard_s[vehicle_id], self._pulse.heard_s = self._now_s, wall_s
        self._heard_s.move_to_end(vehicle_id)
        self._due_s.pop(vehicle_id, None)

    def has_work(self, wall_s: float) -> bool:
        is_alive = wall_s - self._pulse.heard_s < ALIVE_S
        return is_alive and bool(self._heard_s or self._due_s) and self._clock.can_tick(wall_s)

    def lost(self, wall_s: float) -> Iterator[Told | None]:
        """Something for each vehicle that it looks at. The rest stay due if the caller stops."""
        if not self.has_work(wall_s):
            return
        before_s = self._clock.now_s
        self._clock.tick(wall_s)
        self._now_s += self._clock.now_s - before_s
        for vehicle_id in [each for each, due_s in self._due_s.items() if due_s <= self._now_s]:
            yield self._look_at(vehicle_id, heard_s=None)
        while self._heard_s and next(iter(self._heard_s.values())) + LEAST_SILENCE_S < self._now_s:
            yield self._look_at(*self._heard_s.popitem(last=False))

    def _look_at(self, vehicle_id: str, heard_s: float | None) -> Told | None:
        self._due_s.pop(vehicle_id, None)
        vehicle = self._vehicles[vehicle_id]
        trip, cutting = vehicle.tracked.trip, vehicle.cutting
        if trip is None or (cutting and cutting.motion is not Motion.MOVING):
            return None
        if (limit_s := silence_limit_s(trip)) is None:
            return None
        if heard_s is not None and heard_s + limit_s > self._now_s:
            self._due_s[vehicle_id] = heard_s + limit_s
            return None
        return signal_lost(trip, self._fleet.en_route.zones)
