"""A stored vehicle's private and erased trips: its gate, and in `cut` mode their fixes."""

from collections import Counter
from enum import Enum, auto

from ...model.hiding.gate import Gate
from ...model.hiding.spans import SLACK_US, HiddenTrips, Span
from ...model.tracking import FleetModel, TrackedVehicle
from ...schemas.erasures import Erasure
from ...schemas.events import Fix, FixRun, Kind, TripEvent
from ...schemas.fix_rows import rows_in, run_of
from ...schemas.times import SECOND_US
from ...trips.cutting.live import CutState, LiveCutter, Piece
from ...trips.cutting.settings import CutSettings
from .hidden_drive import LONGEST_PAUSE_US, STOP_S, HiddenDrive
from .keys import hidden_drive_key, hidden_key
from .store import Store, Writes

# Late hidden fixes that are this close in time are kept as one span.
_JOINED_US = STOP_S * SECOND_US


class Screened(Enum):
    """What becomes of a fix."""

    PUBLIC = auto()
    HIDDEN = auto()
    # It is the first to show that its trip is hidden, so the cutter and the model may have some.
    FIRST_HIDDEN = auto()


class Hiding:
    """False if it has nothing to store. `store` is None if it is known to hold nothing."""

    def __init__(
        self, vehicle_id: str, fleet: FleetModel, erasure: Erasure, store: Store | None
    ) -> None:
        self._keys = [hidden_key(vehicle_id), hidden_drive_key(vehicle_id)]
        self._stored_drive: bytes | None
        spans, self._stored_drive = store.read(self._keys) if store else (None, None)
        hidden = HiddenTrips.from_bytes(spans)
        # The vehicle's own record counts too, should the topic ever lose an erasure.
        erasure = erasure.joined(Erasure(0, is_whole=False, periods=hidden.periods))
        self.gate = Gate(fleet, hidden, erasure)
        self.drive = HiddenDrive.from_bytes(self._stored_drive) if self._stored_drive else None

    def __bool__(self) -> bool:
        return bool(self.gate.hidden or self.drive)

    def hides(self, first_us: int, last_us: int) -> bool:
        """Whether a trip of these times is a hidden one."""
        if self.drive and Span(self.drive.first_us, self.drive.heard_us).is_mostly(
            first_us, last_us
        ):
            return True
        under_way = self.gate.trip_under_way
        if under_way and first_us - SLACK_US <= under_way.first_us < last_us:
            return True
        return self.gate.hides(first_us, last_us)

    def may_hide(self, run: FixRun) -> bool:
        times_us = rows_in(run.packed)["time_us"]
        first_us, last_us = int(times_us.min()), int(times_us.max())
        return bool(
            self.drive
            or self.gate.erasure.covers(first_us, last_us)
            or self._has_span(first_us, last_us)
        )

    def screen(self, fix: Fix, settings: CutSettings, tally: Counter[str]) -> Screened:
        drive, time_us, is_marked = self.drive, fix.time_us, self.gate.is_marked(fix)
        if drive and drive.first_us <= time_us:
            if time_us <= drive.heard_us or drive.takes(fix, settings, is_marked=is_marked):
                self.gate.count(drive.first_us, time_us, tally)
                return Screened.HIDDEN
            self.replace_drive(None)
        is_known = self._has_span(time_us, time_us)
        if not is_marked and not is_known:
            return Screened.PUBLIC
        self.gate.count(time_us, time_us, tally)
        # No trip that the model has can reach back so far, and none that follows is this one.
        is_long_gone = time_us + 2 * LONGEST_PAUSE_US < self.gate.erasure.before_us
        return Screened.HIDDEN if is_known or is_long_gone else Screened.FIRST_HIDDEN

    def begin(
        self, vehicle: TrackedVehicle, fix: Fix, heard_us: int, settings: CutSettings
    ) -> tuple[TrackedVehicle, Span]:
        """Unlearn the trip of a fix that is `FIRST_HIDDEN`. The cutter has come to `heard_us`."""
        vehicle, known = self.gate.unlearn(vehicle, fix)
        is_late = fix.time_us < heard_us and not (known.has_start and not known.has_end)
        span = Span(known.first_us, max(known.last_us, fix.time_us if is_late else heard_us))
        # A late fix must neither displace a live hidden trip, nor run on into a public one.
        if is_late and (self.drive or heard_us - fix.time_us < LONGEST_PAUSE_US):
            spans = self.gate.hidden.spans
            near = [each for each in spans if 0 < span.first_us - each.last_us < _JOINED_US]
            self.gate.hidden.spans = [each for each in spans if each not in near[-1:]]
            self.gate.add(span._replace(first_us=near[-1].first_us) if near else span)
        else:
            if span.last_us > span.first_us:
                self.gate.add(span)
            self.replace_drive(HiddenDrive.from_fix(known.first_us, fix, settings))
        return vehicle, span

    def replace_drive(self, drive: HiddenDrive | None) -> None:
        if old := self.drive:
            spans = self.gate.hidden.spans
            ends_us = [each.last_us for each in spans if each.first_us == old.first_us]
            self.gate.hidden.spans = [each for each in spans if each.first_us != old.first_us]
            self.gate.add(Span(old.first_us, max([old.heard_us, *ends_us])))
            self.gate.hidden.is_changed |= bool(ends_us)
        self.drive = drive

    def flush(self, writes: Writes) -> None:
        hidden, drive = self.gate.hidden, self.drive
        if drive and self.gate.erasure.contains(drive.first_us, drive.heard_us + LONGEST_PAUSE_US):
            drive = None  # The erasure's own record hides all that could follow.
        if hidden.is_changed:
            hidden.is_changed = False
            writes[self._keys[0]] = hidden.to_bytes() if hidden else None
        if (stored := drive.to_bytes() if drive else None) != self._stored_drive:
            writes[self._keys[1]] = self._stored_drive = stored
        self.drive = drive

    def _has_span(self, first_us: int, last_us: int) -> bool:
        spans = reversed(self.gate.hidden.spans)
        return any(span.first_us <= last_us and first_us <= span.last_us for span in spans)


def trips_ended_before(
    fix: Fix, cutter: LiveCutter, cutting: CutState, settings: CutSettings
) -> list[Piece]:
    """What the cutter has pending of trips that were over by this fix. That uses up `cutting`."""
    shown = cutter.push(cutting, run_of(fix))
    pieces = shown + cutter.fall_silent(cutting)
    stop_us = (settings.gap or settings.stop_s or STOP_S) * SECOND_US
    for at, end in reversed(list(enumerate(pieces))):
        if isinstance(end, TripEvent) and end.kind is Kind.END and end.time_us < fix.time_us:
            # The silence is made up, so what it alone would end may be a wait at a red light.
            is_certain = at < len(shown) or end.ended_by not in ("silence", "event")
            if is_certain or fix.time_us - end.time_us >= stop_us:
                return pieces[: at + 1]
    return []
