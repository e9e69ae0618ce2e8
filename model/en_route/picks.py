"""Which destination a trip's events have listed first, so that its end can score them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import orjson

MAX_PICKS = 64


class Pick(NamedTuple):
    """A destination that was listed first from `since_ms` on, by `updates` updates in a row."""

    since_ms: int
    lat: float | None
    lon: float | None
    updates: int = 0
    claimed: float = 0.0  # The sum of their hit probabilities.


class PickHistory:
    """In order of time. Each update stores them all, so all but the last are kept as JSON."""

    __slots__ = "_earlier", "_last"
    _earlier: bytes
    _last: Pick

    def __init__(self, picks: Sequence[Pick]) -> None:
        self._keep(picks)

    def __iter__(self) -> Iterator[Pick]:
        return map(Pick._make, orjson.loads(self.to_json()))

    @property
    def memory_bytes(self) -> int:
        return len(self._earlier) + 300

    def add(self, pick: Pick) -> None:
        """With too many, the one that stood for the least time is dropped."""
        last = self._last
        if pick.lat == last.lat and pick.lon == last.lon:
            totals = last.updates + pick.updates, last.claimed + pick.claimed
            self._last = Pick(last.since_ms, last.lat, last.lon, *totals)
        elif self._earlier.count(b"[") + 1 < MAX_PICKS:
            self._earlier, self._last = self._earlier + _json_and_comma(last), pick
        else:
            picks = [*self, pick]
            stood_ms = np.diff([each.since_ms for each in picks[1:]])
            del picks[1 + int(stood_ms.argmin())]
            self._keep(picks)

    def to_json(self) -> bytes:
        return b"[%s%s]" % (self._earlier, orjson.dumps(tuple(self._last)))

    def _keep(self, picks: Sequence[Pick]) -> None:
        self._earlier, self._last = b"".join(map(_json_and_comma, picks[:-1])), picks[-1]


def pick_at(picks: Sequence[Pick], time_ms: float) -> Pick:
    """That of the last event that was published at or before then."""
    return next((each for each in reversed(picks) if each.since_ms <= time_ms), picks[0])


def _json_and_comma(pick: Pick) -> bytes:
    return orjson.dumps(tuple(pick)) + b","
