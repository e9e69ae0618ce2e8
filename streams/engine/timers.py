"""What falls due for a partition's vehicles with no record to cause it: silences and reviews."""

from collections import Counter
from collections.abc import Iterator

from ...schemas.events import Review, Silence
from ..state.cache import VehicleCache
from ..state.cutting import Cutting
from ..state.live_table import Advanced
from ..state.motion import Motion
from ..state.store import Writes
from .inbox import Inbox
from .reviews import Reviews, rest_s
from .rules import Rules
from .silence import FeedPulse, SilenceTimers

# A batch takes on no more reviews once they have cost their vehicles this much rest. That is
# some 300 relearned trips, and so live events are never held up for long.
_MOST_REST_S_PER_BATCH = 5.0


class Timers:
    """False if nothing more will fall due."""

    def __init__(
        self, rules: Rules, vehicles: VehicleCache, inbox: Inbox, pulse: FeedPulse
    ) -> None:
        store, is_finite = vehicles.store, rules.input_is_finite
        self._vehicles = vehicles
        self._pulse = pulse
        self._silences = SilenceTimers(inbox, store, pulse, rules.engine.grace_s, is_finite)
        self._reviews = Reviews(store, is_finite)
        # In this batch, and whether from a file that `replay` sends.
        self._heard_from: dict[str, bool] = {}

    def __bool__(self) -> bool:
        return bool(self._silences or self._reviews)

    def begin_batch(self, now_s: float) -> None:
        self._silences.set_time(now_s)

    def note_heard(self, vehicle_id: str, *, is_replayed: bool) -> None:
        self._heard_from[vehicle_id] = is_replayed

    def note_ordinary(self, advanced: Advanced, now_s: float, is_replayed: bool) -> None:
        """In place of `note_heard`, for fixes that the live table has taken."""
        vehicle_id, self._pulse.heard_s = advanced.run.vehicle_id, now_s
        if advanced.timeout_s is None:
            self._silences.stop(vehicle_id)
        else:
            motion = Motion.DONE if is_replayed else advanced.motion
            self._silences.restart(vehicle_id, advanced.timeout_s, motion)

    def stop(self, vehicle_id: str) -> None:
        self._silences.stop(vehicle_id)

    def has_work(self, now_s: float) -> bool:
        return self._silences.has_work(now_s) or (
            bool(self._reviews)
            and self._reviews.has_work(now_s, is_at_end=self._silences.is_at_end)
        )

    def wind_up(self, now_s: float) -> None:
        """Call once the batch's records are applied."""
        for vehicle_id, is_replayed in self._heard_from.items():
            self._pulse.heard_s = now_s
            vehicle = self._vehicles[vehicle_id]
            self._restart(vehicle_id, vehicle.cutting, is_replayed=is_replayed)
            if vehicle.needs_review:
                self._ask_for_review(vehicle_id, now_s)
            self._reviews.note_source(vehicle_id, is_replayed=is_replayed)
        self._heard_from.clear()

    def due(self, now_s: float, tally: Counter[str]) -> Iterator[Silence | Review]:
        """Apply each, adding to `tally`, before asking for the next. The rest stay due."""
        for vehicle_id in self._silences.expired(now_s):
            yield Silence(vehicle_id)
            self._silences.stop(vehicle_id)
            if self._vehicles[vehicle_id].needs_review:
                self._ask_for_review(vehicle_id, now_s)
        if not self._reviews:
            return
        for vehicle_id in self._reviews.due(now_s, is_at_end=self._silences.is_at_end):
            if (before_s := _cost_s(tally)) >= _MOST_REST_S_PER_BATCH:
                return
            if self._vehicles[vehicle_id].needs_review:
                yield Review(vehicle_id)
                cutting = self._vehicles[vehicle_id].cutting
                if not (cutting and self._silences.runs_for(vehicle_id, cutting.timeout_s)):
                    is_replayed = vehicle_id in self._reviews.replayed
                    self._restart(vehicle_id, cutting, is_replayed=is_replayed)
            self._reviews.note_done(vehicle_id, now_s, _cost_s(tally) - before_s)

    def flush(self, writes: Writes) -> None:
        self._silences.flush(writes)
        self._reviews.flush(writes)

    def _restart(self, vehicle_id: str, cutting: Cutting | None, *, is_replayed: bool) -> None:
        if cutting is None or (timeout_s := cutting.timeout_s) is None:
            self._silences.stop(vehicle_id)
        else:
            motion = Motion.DONE if is_replayed else cutting.motion
            self._silences.restart(vehicle_id, timeout_s, motion)

    def _ask_for_review(self, vehicle_id: str, now_s: float) -> None:
        cutting = self._vehicles[vehicle_id].cutting
        held_fixes, is_urgent = (cutting.held_fixes, cutting.is_held_up) if cutting else (0, False)
        self._reviews.ask(vehicle_id, now_s, held_fixes, is_urgent=is_urgent)


def _cost_s(tally: Counter[str]) -> float:
    return rest_s(tally["recut_fixes"], tally["relearned_trips"])
