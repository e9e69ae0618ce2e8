"""Sort any number of fixes in bounded memory: sorted runs go to disk, and are then merged."""

from collections.abc import Iterable, Iterator
from tempfile import TemporaryFile, gettempdir
from typing import IO

import numpy as np

from ...schemas.errors import TripcastError
from ...schemas.fix_rows import FIX, Fixes
from ..columns import distances_m

RUN_FIXES = 300_000
BY_VEHICLE, BY_TIME = ("vehicle", "time_us"), ("time_us", "vehicle")
_CLASH_M = 1000


class FixSorter:
    """Orders by two fields, and keeps one fix of a vehicle's instant whatever the rows' order."""

    def __init__(self, keys: tuple[str, str] = BY_VEHICLE, run_fixes: int = RUN_FIXES) -> None:
        self._keys, self._run_fixes = keys, run_fixes
        # How often a vehicle was in two distant places at once.
        self.clashes = 0

    def sorted(self, batches: Iterable[Fixes]) -> Iterator[Fixes]:
        with TemporaryFile(buffering=0) as file:
            runs: list[_Run] = []
            waiting: list[Fixes] = []
            count = 0
            for batch in batches:
                waiting.append(batch)
                if (count := count + len(batch)) >= self._run_fixes:
                    runs.append(_Run(file, self._in_order(waiting), self._keys))
                    waiting, count = [], 0
            if not runs:
                yield self._in_order(waiting)
                return
            runs.append(_Run(file, self._in_order(waiting), self._keys))
            del waiting
            yield from self._merged(runs)

    def _merged(self, runs: list["_Run"]) -> Iterator[Fixes]:
        share = max(self._run_fixes // len(runs), 1)
        while runs := [run for run in runs if run.refill(share)]:
            # Nothing still on disk goes before the earliest of the last fixes in memory.
            limit = min(run.last for run in runs)
            yield self._in_order([run.take_through(*limit) for run in runs if run.first <= limit])

    def _in_order(self, pieces: list[Fixes]) -> Fixes:
        fixes = joined(pieces)
        fixes = fixes.take(np.lexsort([fixes[key] for key in reversed(self._keys)]))
        repeats = np.zeros(len(fixes), bool)
        repeats[1:] = (np.diff(fixes["time_us"]) == 0) & (np.diff(fixes["vehicle"]) == 0)
        if not repeats.any():
            return fixes
        rows = np.flatnonzero(repeats | np.roll(repeats, -1))
        tied = fixes.take(rows)
        keys = (tied[name] for name in ("offset_s", "speed_kmh", "lon", "lat"))
        # Of otherwise equal fixes, the one that says that the ignition went off matters most.
        extras = tied["odometer_m"], tied["accuracy_m"], tied["trip"], tied["ignition"].view("u1")
        instants = np.cumsum(~repeats[rows])
        fixes[rows] = tied.take(np.lexsort((*extras, ~tied["lost"], *keys, instants)))
        lat, lon, rows = fixes["lat"], fixes["lon"], np.flatnonzero(repeats)
        apart_m = distances_m(lat[rows], lon[rows], lat[rows - 1], lon[rows - 1])
        self.clashes += int(np.count_nonzero(apart_m > _CLASH_M))
        return fixes.compress(~repeats)


class _Run:
    def __init__(self, file: IO[bytes], fixes: Fixes, keys: tuple[str, str]) -> None:
        self._major, self._minor = keys
        self._file, self._offset, self._on_disk = file, file.tell(), len(fixes)
        self._fixes: Fixes = np.empty(0, FIX)
        self.first = self.last = (0, 0)
        spill(fixes, file)

    def refill(self, size: int) -> bool:
        """False once the run is used up."""
        if len(self._fixes) <= size // 2 and self._on_disk:
            self._file.seek(self._offset)
            more = np.fromfile(self._file, FIX, min(size - len(self._fixes), self._on_disk))
            self._offset, self._on_disk = self._offset + more.nbytes, self._on_disk - len(more)
            self._keep(joined([self._fixes, more]))
        return len(self._fixes) > 0

    def take_through(self, major: int, minor: int) -> Fixes:
        fixes = self._fixes
        low, high = fixes[self._major].searchsorted([major, major + 1])
        count = low + fixes[self._minor][low:high].searchsorted(minor, "right")
        self._keep(fixes[count:])
        return fixes[:count]

    def _keep(self, fixes: Fixes) -> None:
        self._fixes = fixes
        if len(fixes):
            self.first, self.last = (
                (int(fix[self._major]), int(fix[self._minor])) for fix in (fixes[0], fixes[-1])
            )


def spill(fixes: Fixes, file: IO[bytes]) -> None:
    try:
        fixes.tofile(file)
    except OSError:
        raise TripcastError(
            f"no room to sort the fixes in {gettempdir()}; "
            f"set TMPDIR to a disk with {3 * FIX.itemsize} bytes free for each"
        ) from None


def joined(pieces: list[Fixes]) -> Fixes:
    # As plain bytes, since numpy joins records one field at a time.
    raw = [piece.view(np.uint8) for piece in pieces]
    return np.concatenate([*raw, np.empty(0, np.uint8)]).view(FIX)
