"""Cut a whole log, a batch of fixes at a time, with the same machine that cuts live ones."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ...jit.compiling import stop_interpreting_only
from ...schemas.fix_rows import FIX, Fixes
from . import records
from .machines import MACHINES
from .settings import CutSettings
from .stops import NO_STOPS

_CHUNK_FIXES = 8192
# Interpreting this many takes less time than compiling the cutter does.
_FEW_FIXES = 20_000
_EVENT = records.CutEvent.DTYPE


class LogCutter:
    """Cuts batches of fixes that are sorted by vehicle and time, wherever the batches end."""

    def __init__(self, settings: CutSettings) -> None:
        self._limits, self._counts = records.limits_of(settings), records.new_counts()
        self._machine = MACHINES[settings.cut]
        self._tracks, self._new_track = self._machine.new_tracks(2), self._machine.new_tracks(1)[0]
        self._vehicle, self._fixes_seen = -1, 0
        self._events = np.empty(3 * _CHUNK_FIXES + 2 * records.MAX_BACKLOG_EVENTS, _EVENT)
        self._unended = np.empty(0, _EVENT)

    @property
    def wild_fixes(self) -> int:
        return int(self._counts[records.WILD])

    @property
    def longest_burst(self) -> int:
        """The most wild fixes in a row."""
        return int(self._counts[records.LONGEST_BURST])

    @property
    def coarse_fixes(self) -> int:
        return int(self._counts[records.COARSE])

    def cut(self, fixes: Fixes) -> Fixes:
        """The trips that are known to be over, as `CutTrip` rows."""
        return self._trips(self.events(fixes))

    def finish(self) -> Fixes:
        return self._trips(self.last_events())

    def events(self, fixes: Fixes) -> Iterator[Fixes]:
        """What the fixes bring, as `CutEvent` rows. Each array is overwritten by the next."""
        self._fixes_seen += len(fixes)
        if self._fixes_seen > _FEW_FIXES:
            stop_interpreting_only(self._machine.advance)
        for first in range(0, len(fixes), _CHUNK_FIXES):
            chunk = fixes[first : first + _CHUNK_FIXES]
            self._counts[records.EMITTED] = 0
            changes = np.flatnonzero(np.diff(chunk["vehicle"])) + 1
            for low, high in pairwise([0, *changes.tolist(), len(chunk)]):
                if (vehicle := chunk["vehicle"][low]) != self._vehicle:
                    self._advance(chunk[:0], records.FALL_SILENT)
                    self._tracks[0], self._vehicle = self._new_track, vehicle
                self._advance(chunk[low:high], records.GO_ON)
            yield self._events[: self._counts[records.EMITTED]]

    def last_events(self) -> Iterator[Fixes]:
        """What the end of the log brings."""
        self._counts[records.EMITTED] = 0
        self._advance(np.empty(0, FIX), records.FALL_SILENT)
        yield self._events[: self._counts[records.EMITTED]]

    def _advance(self, fixes: Fixes, then: int) -> None:
        fixes.flags.writeable = False  # As live fixes are, so that it is compiled only once.
        self._machine.advance(
            self._tracks, fixes, then, NO_STOPS, self._limits, self._events, self._counts
        )

    def _trips(self, batches: Iterator[Fixes]) -> Fixes:
        found = (events[events["kind"] != records.ON_TRIP] for events in batches)
        bounds = np.concatenate([self._unended, *found])
        trips = np.empty(len(bounds) // 2, records.TripBounds.DTYPE)
        bounds, self._unended = np.split(bounds, [2 * len(trips)])
        trips["start"], trips["end"] = bounds["fix"][::2], bounds["fix"][1::2]
        trips["distance_m"] = bounds["distance_m"][1::2]
        return trips
