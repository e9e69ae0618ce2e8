"""Saying when the feed as a whole has fallen silent, or much of it is late, wild or misdated."""

import logging
from collections import Counter, deque

from ...streams.engine.batch import TAKEN
from ...trips.cutting.account import account_of

log = logging.getLogger(__name__)

_WINDOW_S = 300.0
_SILENT_S = 120.0
# A silence is no chance if this many records were due in it at the rate of the time before.
_FEWEST_MISSING = 30
_FEWEST_FAULTS, _LARGEST_SHARE = 20, 0.1
# What a feed can suffer from, the tallies that show it, and what to do.
_FAULTS = {
    "late": (
        ("late_fixes", "reordered_fixes", "delayed_fixes"),
        "Trips are put right, but forecasts come late; check the trackers' coverage and the relay",
    ),
    "wild": (("wild_fixes",), "Check whether several vehicles share an id"),
    "wrongly dated": (("misdated_fixes", "redated_fixes"), "Check the trackers' time zones"),
}


class FeedHealth:
    """Logs each fault as it begins and as it ends. Call `check` every few seconds."""

    def __init__(self) -> None:
        # For how long nothing has come, if something should have. Otherwise 0.
        self.silent_s = 0.0
        # The worker's running totals over the last window, and when each was taken.
        self._samples: deque[tuple[float, Counter[str]]] = deque()
        self._heard_s = self._rate = 0.0
        self._faults: set[str] = set()

    def check(self, now_s: float, totals: Counter[str], moving: int, *, is_deaf: bool) -> None:
        """`moving` counts the vehicles that were last heard on the move.

        A worker that `is_deaf` cannot tell: it has no partition, or is not caught up.
        """
        samples = self._samples
        has_news = not samples or any(totals[name] > samples[-1][1][name] for name in TAKEN)
        samples.append((now_s, totals.copy()))
        while now_s - samples[0][0] > _WINDOW_S:
            samples.popleft()
        recent = totals - samples[0][1]
        if has_news or is_deaf:
            self._heard_s, self._rate = now_s, sum(recent[name] for name in TAKEN) / _WINDOW_S
        self._check_silence(now_s - self._heard_s, moving)
        self._check_faults(recent)

    def _check_silence(self, silent_s: float, moving: int) -> None:
        is_silent = silent_s >= _SILENT_S and (moving or self._rate * _SILENT_S >= _FEWEST_MISSING)
        if is_silent and not self.silent_s:
            log.warning(
                "The feed is silent: nothing has come for %.0f s%s. Check the producers",
                silent_s,
                f", with {moving} on the move, whose trips stay open" if moving else "",
            )
        elif self.silent_s and silent_s < _SILENT_S:
            log.info("The feed is back, after %.0f s", self.silent_s)
        self.silent_s = silent_s if is_silent else 0.0

    def _check_faults(self, recent: Counter[str]) -> None:
        for fault, (names, advice) in _FAULTS.items():
            count = max(recent[name] for name in names)
            if count < max(_FEWEST_FAULTS, _LARGEST_SHARE * recent["positions"]):
                if fault in self._faults:
                    self._faults.remove(fault)
                    log.info("The feed is no longer %s", fault)
            elif fault not in self._faults:
                self._faults.add(fault)
                log.warning(
                    "Much of the feed is %s. Fixes in the last %.0f minutes: %s. %s",
                    *(fault, _WINDOW_S / 60, account_of(recent), advice),
                )
