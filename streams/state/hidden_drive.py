"""In `cut` mode, tell when a hidden trip is over, without keeping where it goes.

The cutter cannot, since it stores its latest fixes. This has the cutter's plain rules, and where
it is in doubt it hides more. For a standstill it keeps the last two of a position's four decimals:
enough to see a vehicle move, and the same in every square kilometre of the Earth.
"""

import math
from dataclasses import dataclass
from typing import Self

import orjson

from ...model.steps.ledger import NO_KEY
from ...model.vehicle import trip_key
from ...schemas.events import Fix, TripEvent
from ...schemas.times import SECOND_US
from ...trips.cutting.settings import LONGEST_OFF_S, CutSettings
from ...trips.cutting.silence import DEAD_ZONE_US, LONG_SILENCE_US

_STEPS_PER_DEGREE = 10_000
_STEP_M = 11.12
_STEPS_KEPT = 100
# No parked vehicle reports this speed.
_DRIVING_KMH = 10
STOP_S, _IDLE_S = 600, 3600
_MISSED_FIXES = 2.5
LONGEST_PAUSE_US = DEAD_ZONE_US


@dataclass(slots=True)
class HiddenDrive:
    """The hidden fixes from `first_us` to `heard_us`."""

    first_us: int
    heard_us: int
    trip_key: int = NO_KEY
    interval_us: int = 0
    # It was within the jitter of `spot` between these two times. 0 for the first: it is parked.
    spot: list[int] | None = None
    still_from_us: int = 0
    still_to_us: int = 0
    # Since when it stands with the ignition off, or 0.
    off_us: int = 0
    # These are of the latest fix.
    was_marked: bool = False
    was_driving: bool = False
    was_outside: bool = False
    ignition: bool | None = None
    has_driven_while_off: bool = False

    @classmethod
    def from_fix(cls, first_us: int, fix: Fix, settings: CutSettings) -> Self:
        time_us = fix.time_us
        drive = cls(first_us, time_us, still_from_us=time_us, still_to_us=time_us)
        drive._follow(fix, settings, is_marked=True)
        return drive

    @classmethod
    def from_end(cls, first_us: int, end: TripEvent, heard_us: int) -> Self:
        """`end` is what the cutter would give if nothing came after `heard_us`."""
        drive = cls(first_us, heard_us, trip_key(end.trip_id), spot=_spot(end))
        drive.still_from_us, drive.still_to_us = end.time_us, heard_us
        drive.was_driving = end.time_us >= heard_us
        return drive

    def to_bytes(self) -> bytes:
        return orjson.dumps(self)

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        return cls(**orjson.loads(stored))

    def takes(self, fix: Fix, settings: CutSettings, *, is_marked: bool) -> bool:
        """Whether this later fix is part of it. Marked ones go on being so while it is parked."""
        if self._is_over(fix, settings):
            is_woken = fix.ignition and not self.ignition
            stays = not is_woken and not self._is_outside(fix, settings) and not _is_driving(fix)
            if not (is_marked and self.was_marked and stays):
                return False
            self.still_from_us = 0
        self._follow(fix, settings, is_marked=is_marked)
        return True

    def _is_over(self, fix: Fix, settings: CutSettings) -> bool:
        key, gap_us = trip_key(fix.trip_id), fix.time_us - self.heard_us
        if key not in (NO_KEY, self.trip_key) and (self.trip_key or not self.was_driving):
            return True
        stop_s, idle_s = settings.stop_s or STOP_S, settings.stop_s or _IDLE_S
        silence_us = max(stop_s * SECOND_US, _MISSED_FIXES * self.interval_us)
        # Where marks come with every fix, the first fix without one says more than any guess.
        if not self.was_marked and (self.was_driving or key == self.trip_key != NO_KEY):
            has_gone_on = key == self.trip_key != NO_KEY or _is_driving(fix)
            is_dead_zone = self.was_driving and has_gone_on and self._is_outside(fix, settings)
            silence_us = max(silence_us, DEAD_ZONE_US if is_dead_zone else LONG_SILENCE_US)
        still_us = self.still_to_us - self.still_from_us
        return (
            gap_us >= (settings.gap * SECOND_US if settings.gap else silence_us)
            or still_us >= (idle_s if self.ignition else stop_s) * SECOND_US
            or 0
            < self.off_us
            <= fix.time_us - (settings.ignition_off_s or LONGEST_OFF_S) * SECOND_US
        )

    def _follow(self, fix: Fix, settings: CutSettings, *, is_marked: bool) -> None:
        time_us, is_outside = fix.time_us, self._is_outside(fix, settings)
        is_placed = _is_placed(fix, settings)
        # One fix that strays is not yet a move.
        if has_moved := _is_driving(fix) or (is_outside and self.was_outside):
            self.spot, self.still_from_us, self.still_to_us = None, time_us, time_us
            self.has_driven_while_off = fix.ignition is False
        elif not is_outside and (is_placed or not math.isnan(fix.speed_kmh)):
            self.still_to_us = time_us
        if is_placed and self.spot is None:
            self.spot = _spot(fix)
        if fix.ignition or has_moved:
            self.off_us = 0
            self.has_driven_while_off &= not fix.ignition
        elif fix.ignition is False and not self.has_driven_while_off:
            self.off_us = self.off_us or time_us
        self.interval_us, self.heard_us = time_us - self.heard_us, time_us
        self.trip_key = trip_key(fix.trip_id) or self.trip_key
        self.was_marked, self.was_outside = is_marked, is_outside
        self.was_driving = has_moved
        self.ignition = self.ignition if fix.ignition is None else fix.ignition

    def _is_outside(self, fix: Fix, settings: CutSettings) -> bool:
        if self.spot is None or not _is_placed(fix, settings):
            return False
        north, east = (
            min((here - there) % _STEPS_KEPT, (there - here) % _STEPS_KEPT)
            for here, there in zip(_spot(fix), self.spot, strict=True)
        )
        metres = _STEP_M * math.hypot(north, east * math.cos(math.radians(fix.lat)))
        return metres > settings.jitter_m


def _is_placed(fix: Fix, settings: CutSettings) -> bool:
    return not math.isnan(fix.lat) and not fix.accuracy_m > settings.max_accuracy_m


def _is_driving(fix: Fix) -> bool:
    return fix.speed_kmh >= _DRIVING_KMH


def _spot(at: Fix | TripEvent) -> list[int]:
    return [round(degrees * _STEPS_PER_DEGREE) % _STEPS_KEPT for degrees in (at.lat, at.lon)]
