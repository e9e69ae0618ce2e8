"""Score the updates of a batch's trips on a second core, while the first does other work."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, pairwise
from typing import TypeVar

import numpy as np

from ...jit.compiling import second_core
from ...jit.rows import Integers
from ...model.en_route.following import FixBatch, TripFixes, seek_updates
from ...model.en_route.path import first_points_of
from ...model.en_route.prepared import PreparedTrip
from ...model.en_route.scored import Scored, score_updates
from ...model.en_route.scoring.networks import EnRouteWeights
from .store import NOT_THE_MODELS_FAULT

T = TypeVar("T")
# Gives the trip of a share, by the share's number and the first point of its path.
Prepare = Callable[[int, tuple[float, float]], PreparedTrip]
# A share's updates. None if the model has failed.
Scores = Iterable[Scored] | None

# A batch is scored in parts, so that one's updates are written while the next is scored. With
# fewer fixes, to wake another thread costs more than it saves, unless this one has other work.
_FIXES_A_PART, _FEWEST_BESIDE_OTHER_WORK = 300, 30


def begin_scoring(
    batch: FixBatch, prepare: Prepare, weights: EnRouteWeights, *, has_other_work: bool
) -> Iterator[Scores]:
    """One item for each share. Its row in the batch is up to date once that is given."""
    is_large, shares = len(batch.fixes) > _FIXES_A_PART, batch.shares
    is_aside = is_large or (has_other_work and len(batch.fixes) >= _FEWEST_BESIDE_OTHER_WORK)
    firsts = np.flatnonzero(np.diff(shares["first"] // _FIXES_A_PART)) + 1 if is_large else ()
    bounds = pairwise([0, *firsts, len(shares)])
    parts = [
        _Part(batch._replace(shares=shares[first:stop]), first, prepare, weights, is_aside)
        for first, stop in bounds
    ]
    return chain.from_iterable(map(_Part.finish, parts))


def unless_the_model_fails(call: Callable[..., T], *arguments: object) -> T | None:
    """Each vehicle then tries by itself, and the one that is to blame reports the failure."""
    try:
        return call(*arguments)
    except NOT_THE_MODELS_FAULT:
        raise
    except Exception:
        return None


class _Part:
    """The shares from number `first` on. One call of the kernel nearly always scores them all."""

    def __init__(
        self, batch: FixBatch, first: int, prepare: Prepare, weights: EnRouteWeights, is_aside: bool
    ) -> None:
        self._batch, self._first, self._prepare, self._weights = batch, first, prepare, weights
        self._due, self._score = self._next_call()
        if self._score and is_aside:
            self._score = second_core.submit(self._score).result

    def finish(self) -> list[Scores]:
        scores: list[Scores] = [()] * len(self._batch.shares)
        due, score = self._due, self._score
        while len(due):
            if made := score and unless_the_model_fails(score):
                for at, own in zip(due.tolist(), made, strict=True):
                    scores[at] = chain(scores[at] or (), own)
            else:
                self._batch.shares[due] = TripFixes.zeros(1)
                for at in due.tolist():
                    scores[at] = None
            due, score = self._next_call()
        return scores

    def _next_call(self) -> tuple[Integers, Callable[[], list[Iterator[Scored]]] | None]:
        """The shares that are due, and what scores them, unless the model fails to prepare one."""
        batch = self._batch
        if not seek_updates(batch):
            return np.zeros(0, np.int64), None
        due = np.flatnonzero(batch.shares["is_due"])
        points = first_points_of(batch.trips["cells"], batch.shares["trip"][due])
        trips = map(self._prepare, (due + self._first).tolist(), points)
        prepared: list[PreparedTrip] | None = unless_the_model_fails(list, trips)
        if not prepared:
            return due, None
        return due, partial(score_updates, batch, due, prepared, self._weights)
