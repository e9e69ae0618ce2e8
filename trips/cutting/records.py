"""The packed records that the compiled cutter works on: its limits, its state and its output."""

from typing import Any, NamedTuple

import numpy as np

from ...schemas.times import SECOND_US
from ..fixes import FIX, Fixes
from .compiling import inner
from .settings import CutSettings

# One element of an array of `FIX`, `TRACK` or `LIMITS`. Assigning one to a field copies it.
Record = Any

NEVER = -(2**62)
MAX_WAITING = 8
MAX_UNPROVEN = 6

_FLAGS = ("awake", "driving", "engine_on", "ignition_wired", "rest_is_slow")
_COUNTS = ("waiting_count", "unproven_count", "rest_count", "outside_count", "brisk_count")

# All that is remembered of one vehicle. A change to it needs a new format in `machines`.
TRACK = np.dtype(
    [
        # `awake`: there are fixes since the last silence. `driving`: a trip's START is out.
        # `ignition_wired`: the ignition has been seen on, so its "off" can be believed.
        *((name, "?") for name in _FLAGS),
        *((name, "i2") for name in _COUNTS),
        ("ended_trip", "i4"),
        # The latest fix that the rules took, with or without a position.
        ("heard_us", "i8"),
        # No fix up to this time can be part of a further trip.
        ("closed_us", "i8"),
        # Since when the open trip's ignition is off, or its fixes lack its id.
        ("off_us", "i8"),
        # Until when `start` stays at the first fix after a silence or the ignition.
        ("start_pinned_us", "i8"),
        # Since when a vehicle that is not yet on a trip is far from where it stood.
        ("far_us", "i8"),
        # Running means: the time between fixes, and the speed while under way. 0 if unknown.
        ("interval_s", "f8"),
        ("cruise_m_s", "f8"),
        # The path runs from `start` to `mark_lat`, `mark_lon`.
        *((name, "f8") for name in ("path_m", "path_to_rest_m", "mark_lat", "mark_lon")),
        # The latest fix with a position.
        ("last", FIX),
        # Where the open trip began, or the next one would.
        ("start", FIX),
        # When the vehicle came to where it now is, and the mean of its positions there.
        ("rest", FIX),
        # The fixes since `start`, while they do not yet prove a trip.
        ("unproven", FIX, (MAX_UNPROVEN,)),
        # Fixes that `screening` holds back, in order of time.
        ("waiting", FIX, (MAX_WAITING,)),
    ],
    align=True,
)

# `CutSettings` in the cutter's units. `gap_us` is 0 where it is left to adapt.
LIMITS = np.dtype(
    [
        *((name, "i8") for name in ("gap_us", "stop_us", "idle_us", "off_us", "merge_us")),
        *((name, "f8") for name in ("moving_kmh", "jitter_m", "max_accuracy_m")),
        ("trust_speed", "?"),
    ],
    align=True,
)

# What a machine is to do once it has taken its fixes.
GO_ON, FALL_SILENT, TELL_PATIENCE = range(3)
NO_PATIENCE = -1

# What the cutter says: a trip's start, its end and length, or one of its fixes.
START, END, ON_TRIP = range(3)
EVENT = np.dtype([("fix", FIX), ("distance_m", "f8"), ("kind", "i8")], align=True)

TRIP = np.dtype([("start", FIX), ("end", FIX), ("distance_m", "f8")], align=True)

# What it counts: the events in the output, and the fixes that were left out for each cause.
EMITTED, LATE, REPEAT, WILD, COARSE = range(5)
CAUSES = {"late": LATE, "repeat": REPEAT, "wild": WILD, "coarse": COARSE}
# The most events that fixes from earlier calls can cause.
MAX_BACKLOG_EVENTS = 3 * (MAX_WAITING + MAX_UNPROVEN)


class Output(NamedTuple):
    """Room for `EVENT` records, and the counts."""

    events: Fixes
    counts: Any


@inner
def emit(out: Output, kind: int, fix: Record, distance_m: float) -> None:
    event = out.events[out.counts[EMITTED]]
    event.fix, event.distance_m, event.kind = fix, distance_m, kind
    out.counts[EMITTED] += 1


def new_counts() -> Any:
    return np.zeros(1 + len(CAUSES), np.int64)


def new_tracks(count: int) -> Fixes:
    """Tracks of vehicles that have not been heard from."""
    tracks = np.zeros(count, TRACK)
    for name in ("heard_us", "closed_us", "off_us"):
        tracks[name] = NEVER
    tracks["ended_trip"] = tracks["start"]["trip"] = tracks["last"]["trip"] = -1
    return tracks


def limits_of(settings: CutSettings) -> Fixes:
    """An array of one `LIMITS` record."""

    def pause_us(seconds: float) -> int:
        return max(round(max(seconds, settings.merge_s) * SECOND_US), 1)

    paper = settings.cut == "paper"
    gap_s = settings.gap or (120 if paper else 0)
    limits = np.zeros(1, LIMITS)
    limits["gap_us"] = max(round(gap_s * SECOND_US), 1) if gap_s else 0
    limits["stop_us"] = pause_us(settings.stop_s or 600)
    limits["idle_us"] = pause_us(settings.stop_s or 3600)
    limits["off_us"] = pause_us(settings.ignition_off_s)
    limits["merge_us"] = round(settings.merge_s * SECOND_US)
    # Rounded as a fix's speed is, so that the very speed that was given counts as moving.
    limits["moving_kmh"] = np.float32(settings.stop_speed_kmh or (0.1 if paper else 2.5))
    limits["trust_speed"] = settings.stop_speed_kmh is not None
    limits["jitter_m"], limits["max_accuracy_m"] = settings.jitter_m, settings.max_accuracy_m
    return limits
