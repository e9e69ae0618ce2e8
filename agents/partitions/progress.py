"""How old the newest input is that a partition is known to have dealt with."""

import math
import operator
import time

from ..intake.input_offsets import Offsets

_CAUGHT_UP_S = 10


class CatchUp:
    """Tells whether a partition has caught up.

    It goes by time, since a busy partition that keeps up is still never at its inputs' ends.
    """

    def __init__(self) -> None:
        self._as_of_s = -math.inf
        # Ends that it has yet to reach, and when they were seen.
        self._goal: tuple[Offsets, float] | None = None

    @property
    def is_caught_up(self) -> bool:
        """Whether all that was in the inputs ten seconds ago is committed."""
        return time.monotonic() < self._as_of_s + _CAUGHT_UP_S

    def note(self, committed: Offsets | None, ends: Offsets | None = None) -> None:
        """Call after each commit, and with `ends` whenever Kafka has just given them."""
        if self._goal is None and ends:
            self._goal = ends, time.monotonic()
        if self._goal and committed and all(map(operator.ge, committed, self._goal[0])):
            self._as_of_s, self._goal = self._goal[1], None
