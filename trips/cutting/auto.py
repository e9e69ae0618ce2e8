"""The default machine: `screening` and `rules`, and what a silence does to them."""

from typing import cast

import numpy as np

from ...jit.compiling import inner, kernel
from ...jit.rows import Integers, Rows
from ...schemas.fix_rows import FixRow
from . import rules, screening, silence
from .records import (
    EMITTED,
    FALL_SILENT,
    NEVER,
    NO_PATIENCE,
    NOTICED_US,
    TELL_PATIENCE,
    CutEvent,
    CutOutput,
    Limits,
    Track,
)
from .stops import ExpectedStops

# With a plain True or False, numba would compile all the rules once for each.
_TRUE, _FALSE = cast(bool, np.True_), cast(bool, np.False_)


@kernel
def advance(
    tracks: Rows[Track],
    fixes: Rows[FixRow],
    then: int,
    stops: ExpectedStops,
    all_limits: Rows[Limits],
    events: Rows[CutEvent],
    counts: Integers,
) -> int:
    """See `machines.Machine`."""
    track, limits, out = tracks[0], all_limits[0], CutOutput(events, counts)
    for at in range(len(fixes)):
        fix = fixes[at]
        if track.waiting_count:
            # After a silence, the waiting fixes are judged as if it had been noticed in time.
            silence_us = fix.time_us - track.waiting[track.waiting_count - 1].time_us
            if silence_us >= min(limits.quick_off_us, silence.least_patience_us(track, limits)):
                patience_us, _ = _rehearse_silence(tracks, stops, limits, out)
                screening.release(track, fix.time_us, silence_us >= patience_us, stops, limits, out)
        if screening.admit(track, fix, limits, out):
            screening.release(track, fix.time_us, _FALSE, stops, limits, out)
    if then == FALL_SILENT:
        screening.release(track, track.heard_us, _TRUE, stops, limits, out)
        counts[NOTICED_US] = NEVER
        rules.fall_asleep(track, out)
    elif then == TELL_PATIENCE:
        patience_us, pending = _rehearse_silence(tracks, stops, limits, out)
        if pending:
            return patience_us
    return NO_PATIENCE


@inner
def _rehearse_silence(
    tracks: Rows[Track], stops: ExpectedStops, limits: Limits, out: CutOutput
) -> tuple[int, bool]:
    """How much silence would settle the track, and whether any event would come of it."""
    tracks[1] = tracks[0]
    trial, counts = tracks[1], out.counts
    kept = counts[0], counts[1], counts[2], counts[3], counts[4], counts[5]
    screening.release(trial, trial.heard_us, _TRUE, stops, limits, out)
    pending = trial.driving or counts[EMITTED] > kept[EMITTED]
    counts[0], counts[1], counts[2], counts[3], counts[4], counts[5] = kept
    patience_us = silence.deadline_us(trial, limits) - trial.heard_us if trial.awake else 0
    return max(patience_us, silence.least_patience_us(trial, limits)), pending
