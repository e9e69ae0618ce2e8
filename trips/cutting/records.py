"""The packed records that the compiled cutter works on: its limits, its state and its output."""

import struct
from typing import Annotated, NamedTuple

import numpy as np

from ...jit.compiling import inner
from ...jit.rows import Int8, Int16, Int32, Integers, Row, Rows, Single
from ...schemas.fix_rows import FIX, FixRow
from ...schemas.outputs import EndedBy
from ...schemas.times import SECOND_US
from .settings import LONGEST_OFF_S, CutSettings

NEVER = -(2**62)
MAX_WAITING = 8
MAX_UNPROVEN = 6


class Track(Row):
    """All that is remembered of one vehicle. A change to it needs a new format in `machines`."""

    awake: bool  # There are fixes since the last silence.
    driving: bool  # A trip's START is out.
    engine_on: bool
    ignition_wired: bool  # The ignition has been seen on, so its "off" can be believed.
    rest_is_slow: bool  # The fix that began `rest` showed no speed.
    waiting_count: Int16
    unproven_count: Int16
    rest_count: Int16
    outside_count: Int16  # The latest fixes in a row that lie beyond the jitter from `rest`.
    brisk_count: Int16  # The latest fixes in a row that are too fast for a parked vehicle.
    ended_trip: Int32
    # Formats 1 and 3 have padding in place of these two.
    off_credit: Int8  # Grows with each trip, and falls below 0 when an "off" proves false.
    had_pulled_up: bool  # The vehicle stood when the open trip's ignition went off.
    heard_us: int  # The latest fix that the rules took, with or without a position.
    closed_us: int  # No fix up to this time can be part of a further trip.
    off_us: int  # Since when the open trip's ignition is off, or its fixes lack its id.
    start_pinned_us: int  # Until when `start` stays at the first fix after a silence or ignition.
    far_us: int  # Since when a vehicle that is not yet on a trip is far from where it stood.
    # Running means: the time between fixes, and the speed while under way. 0 if unknown.
    interval_s: float
    cruise_m_s: float
    path_m: float  # From `start` to `mark_lat`, `mark_lon`.
    path_to_rest_m: float
    mark_lat: float
    mark_lon: float
    last: FixRow  # The latest fix with a position.
    start: FixRow  # Where the open trip began, or the next one would.
    rest: FixRow  # When the vehicle came to where it now is, and the mean of its positions there.
    # Formats 1 and 3 lack the fields from here to `unproven`.
    alive_us: int  # The latest fix with a position, or with none and a sign of driving.
    mark_us: int
    reading_us: int  # The latest fix that told the ignition.
    stray_lat: float  # See `plausibility`.
    stray_lon: float
    stride_m_s: Single  # The speed from the fix before `last` to that.
    unseen_m: Single  # How far it has probably driven since `last`.
    void_trip_from_m: Single  # `path_m` when `void_trip` was first repeated, or NaN.
    void_trip: Int32  # The latest id, while ids are void.
    wild_count: Int16  # The latest positions in a row that were wild.
    moves_while_off: Int8  # The fixes that showed driving since the ignition read off.
    has_stray: bool
    is_lost: bool  # It has driven on unseen, so that `last` is not where it is.
    ids_are_void: bool  # They change with every fix.
    reading_repeats: bool  # The tracker has said "on" twice in a row, and not only at the change.
    odometer_works: bool  # It agreed with the last trip's path.
    # The fixes since `start`, while they do not yet prove a trip.
    unproven: Annotated[Rows[FixRow], (FIX, MAX_UNPROVEN)]
    # Fixes that `screening` holds back, in order of time.
    waiting: Annotated[Rows[FixRow], (FIX, MAX_WAITING)]


@inner
def is_named(track: Track) -> bool:
    """Whether a trip id governs the open trip, or the next."""
    return track.start.trip >= 0 and not track.ids_are_void


class Limits(Row):
    """`CutSettings` in the cutter's units."""

    gap_us: int  # 0 where it is left to adapt.
    stop_us: int
    idle_us: int  # As `stop_us`, with the engine on.
    off_us: int
    quick_off_us: int  # As `off_us`, where nothing casts doubt on the reading.
    merge_us: int
    moving_kmh: float
    jitter_m: float
    max_accuracy_m: float
    trust_speed: bool


# What a machine is to do once it has taken its fixes.
GO_ON, FALL_SILENT, TELL_PATIENCE = range(3)
NO_PATIENCE = -1

# What the cutter says: a trip's start, its end and length, or one of its fixes.
START, END, ON_TRIP = range(3)
# What showed that a trip was over.
ENDED_BY: tuple[EndedBy, ...] = ("trip_id", "ignition", "standstill", "stop", "silence")
BY_TRIP_ID, BY_IGNITION, BY_STANDSTILL, BY_STOP, BY_SILENCE = range(len(ENDED_BY))


class CutEvent(Row):
    """A START, an END, or a fix ON_TRIP.

    Only an END has `distance_m` and `ended_by`. If it was not seen, its position and distance are
    NaN.
    """

    fix: FixRow
    distance_m: float
    noticed_us: int  # The time of the fix that brought it out, or NEVER if silence did.
    kind: Int32
    ended_by: Int32


class TripBounds(Row):
    """A START and its END."""

    start: FixRow
    end: FixRow
    distance_m: float


# What it counts: the events in the output, and the fixes that were left out for each cause.
# Then come the most wild fixes in a row, and the `noticed_us` of the events that are now emitted.
EMITTED, LATE, REPEAT, WILD, COARSE, LONGEST_BURST, NOTICED_US = range(7)
CAUSES = {"late": LATE, "repeat": REPEAT, "wild": WILD, "coarse": COARSE}
# The most events that fixes from earlier calls can cause.
MAX_BACKLOG_EVENTS = 3 * (MAX_WAITING + MAX_UNPROVEN)


class CutOutput(NamedTuple):
    """Room for events, and the counts."""

    events: Rows[CutEvent]
    counts: Integers


@inner
def emit(out: CutOutput, kind: int, fix: FixRow) -> None:
    event = out.events[out.counts[EMITTED]]
    event.fix, event.kind, event.noticed_us = fix, kind, out.counts[NOTICED_US]
    out.counts[EMITTED] += 1


@inner
def emit_end(out: CutOutput, fix: FixRow, distance_m: float, ended_by: int) -> None:
    event = out.events[out.counts[EMITTED]]
    event.distance_m, event.ended_by = distance_m, ended_by
    emit(out, END, fix)


def new_counts() -> Integers:
    return np.zeros(NOTICED_US + 1, np.int64)


def new_tracks(count: int) -> Rows[Track]:
    """Tracks of vehicles that have not been heard from."""
    tracks = Track.zeros(count)
    for name in ("heard_us", "closed_us", "off_us"):
        tracks[name][:] = NEVER
    tracks["void_trip"][:] = -1
    tracks["ended_trip"][:] = tracks["start"]["trip"] = tracks["last"]["trip"] = -1
    return tracks


_OFFSETS = {name: field[1] for name, field in (Track.DTYPE.fields or {}).items()}
_COUNTS = struct.Struct(f"={_OFFSETS['waiting_count']}xhh")
_UNPROVEN_AT, _WAITING_AT = _OFFSETS["unproven"], _OFFSETS["waiting"]

FORMAT_1_BYTES = _OFFSETS["alive_us"] + (MAX_UNPROVEN + MAX_WAITING) * FIX.itemsize


def trimmed(track: bytes) -> bytes:
    """A `Track` without the rows of `unproven` and `waiting` that are not in use."""
    waiting, unproven = _COUNTS.unpack_from(track)
    head = track[: _UNPROVEN_AT + unproven * FIX.itemsize]
    return head + track[_WAITING_AT : _WAITING_AT + waiting * FIX.itemsize]


def padded(stored: bytes) -> bytes:
    """The reverse of `trimmed`."""
    _, unproven = _COUNTS.unpack_from(stored)
    split = _UNPROVEN_AT + unproven * FIX.itemsize
    track = stored[:split].ljust(_WAITING_AT, b"\0") + stored[split:]
    return track.ljust(Track.DTYPE.itemsize, b"\0")


def upgraded(stored: bytes, is_trimmed: bool) -> bytes:
    """A `Track` from one of format 3, which is trimmed, or of format 1, which is not."""
    split = _OFFSETS["alive_us"]
    widened = stored[:split].ljust(_UNPROVEN_AT, b"\0") + stored[split:]
    tracks = np.frombuffer(bytearray(padded(widened) if is_trimmed else widened), Track.DTYPE)
    track = tracks[0]
    track.alive_us = track.heard_us if track.engine_on or is_named(track) else track.last.time_us
    track.mark_us, track.void_trip = track.start.time_us, -1
    track.off_credit, track.had_pulled_up = 0, False
    return tracks.tobytes()


def limits_of(settings: CutSettings) -> Rows[Limits]:
    """An array of one row, as kernels take it."""

    def pause_us(seconds: float) -> int:
        return max(round(max(seconds, settings.merge_s) * SECOND_US), 1)

    paper = settings.cut == "paper"
    gap_s = settings.gap or (120 if paper else 0)
    rows = Limits.zeros(1)
    limits = rows[0]
    limits.gap_us = max(round(gap_s * SECOND_US), 1) if gap_s else 0
    limits.stop_us = pause_us(settings.stop_s or 600)
    limits.idle_us = pause_us(settings.stop_s or 3600)
    limits.off_us = pause_us(settings.ignition_off_s or LONGEST_OFF_S)
    limits.quick_off_us = pause_us(settings.ignition_off_s or 10)
    limits.merge_us = round(settings.merge_s * SECOND_US)
    # Rounded as a fix's speed is, so that the very speed that was given counts as moving.
    limits.moving_kmh = float(np.float32(settings.stop_speed_kmh or (0.1 if paper else 2.5)))
    limits.trust_speed = settings.stop_speed_kmh is not None
    limits.jitter_m, limits.max_accuracy_m = settings.jitter_m, settings.max_accuracy_m
    return rows
