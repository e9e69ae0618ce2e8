"""Cut trips from fixes as they arrive, for any number of vehicles."""

import math
import struct
import zlib
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import orjson

from ...jit.rows import Record, Rows, bytes_of
from ...schemas.dead_letters import Reason, Rejection
from ...schemas.errors import TripcastError
from ...schemas.events import FixRun, Kind, TripEvent
from ...schemas.fix_rows import FIX, FIX_STRUCT, FixRow, rows_in, rows_of
from ...schemas.times import SECOND_US
from . import paper, records
from .machines import MACHINES
from .settings import CutSettings
from .stops import NO_STOPS, ExpectedStops

_CUT_OF_FORMAT = {machine.state_format: cut for cut, machine in MACHINES.items()}
_CUT_OF_DEFLATED_FORMAT = {1: "auto", 2: "paper"}
_NARROW_AUTO_FORMAT = 3
_NEW_TRACKS = {cut: machine.new_tracks(1).tobytes() for cut, machine in MACHINES.items()}
_TRACK_TYPES = {cut: machine.new_tracks(0).dtype for cut, machine in MACHINES.items()}
# The most fixes that one call of the machine takes, which bounds the room for its events.
_MAX_RUN = 256
_MAX_RUN_BYTES = _MAX_RUN * FIX.itemsize
_BOUND = struct.Struct(FIX_STRUCT.format + "dqii")  # A `CutEvent`.
_UNSEEN_END = Rejection(
    Reason.BAD_POSITION,
    "the trip's end is unknown and is not learned: the vehicle drove on after its last usable "
    "position, as it does when a privacy switch is on or the GPS antenna has failed",
)

# A start, an end, or some of the fixes between them.
Piece = TripEvent | Rows[FixRow]


@dataclass(slots=True)
class CutState:
    """What a `LiveCutter` remembers of one vehicle. `CutState()` is one never heard from."""

    vehicle_id: str = ""
    cut: str = "auto"
    track: bytes = _NEW_TRACKS["auto"]
    # The track refers to a trip id by its place here.
    trip_ids: list[str] = field(default_factory=list)
    # Not stored: the patience in microseconds, and the very track that it was worked out for.
    patience: tuple[int, bytes] = field(default=(0, b""), compare=False, repr=False)

    def to_bytes(self) -> bytes:
        """Not compressed, since nearly every live fix stores it."""
        machine, ids = MACHINES[self.cut], orjson.dumps([self.vehicle_id, *self.trip_ids])
        return b"%c%b\n%b" % (machine.state_format, ids, machine.pack(self.track))

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        if cut := _CUT_OF_FORMAT.get(data[0]):
            ids, _, packed = data[1:].partition(b"\n")
            track = MACHINES[cut].unpack(packed)
        elif data[0] == _NARROW_AUTO_FORMAT:
            ids, _, packed = data[1:].partition(b"\n")
            cut, track = "auto", records.upgraded(packed, is_trimmed=True)
        elif cut := _CUT_OF_DEFLATED_FORMAT.get(data[0]):
            plain = zlib.decompress(data[1:], wbits=-10)
            size = records.FORMAT_1_BYTES if cut == "auto" else len(_NEW_TRACKS[cut])
            track, ids = plain[:size], plain[size:]
            if cut == "auto":
                track = records.upgraded(track, is_trimmed=False)
        else:
            raise TripcastError(f"a vehicle's trip cutter has format {data[0]}; upgrade tripcast")
        vehicle_id, *trip_ids = orjson.loads(ids)
        return cls(vehicle_id, cut, track, trip_ids)

    @property
    def heard_us(self) -> int:
        """The time of the latest fix that the cutter has judged, or 0."""
        return max(int(self._fields()["heard_us"]), 0)

    @property
    def open_us(self) -> int:
        """The time of the START whose END has not come, or 0."""
        track = self._fields()
        if self.cut == "paper":
            return int(track["held"][paper.START]["time_us"]) if track["announced"] else 0
        return int(track["start"]["time_us"]) if track["driving"] else 0

    def copy(self) -> "CutState":
        return CutState(self.vehicle_id, self.cut, self.track, [*self.trip_ids])

    def _fields(self) -> Record:
        return np.frombuffer(self.track, _TRACK_TYPES[self.cut])[0]

    def trip_number(self, trip_id: str) -> int:
        if trip_id in self.trip_ids:
            return self.trip_ids.index(trip_id)
        track = np.frombuffer(self.track, records.Track.DTYPE)[0]
        in_use = {track["ended_trip"], track["void_trip"]}
        in_use.update(track[name]["trip"] for name in ("start", "last"))
        for name in ("unproven", "waiting"):
            in_use.update(track[name]["trip"][: track[f"{name}_count"]])
        number = min(set(range(len(self.trip_ids) + 1)) - in_use)
        self.trip_ids[number : number + 1] = [trip_id]
        return number


class LiveCutter:
    """Turns a vehicle's fixes into trips: a START, the trip's fixes, and an END, in that order.

    One cutter serves all vehicles, from one thread; each vehicle has its own `CutState`.

        cutter, state = LiveCutter(CutSettings()), CutState()
        for run in arrivals:
            handle(cutter.push(state, run))
        handle(cutter.fall_silent(state))

    A START and an END are dated back to when they happened, so the fixes of a vehicle that
    stood before its END came out are later than that END. An END that was not seen has no
    position, and a `fault` that says so.
    """

    def __init__(self, settings: CutSettings) -> None:
        self._settings, self._cut = settings, settings.cut
        self._machine = MACHINES[settings.cut]
        self._limits = records.limits_of(settings)
        self._tracks, self._no_fix = self._machine.new_tracks(2), rows_of([])
        events = self._events = records.CutEvent.zeros(
            3 * _MAX_RUN + 2 * records.MAX_BACKLOG_EVENTS
        )
        self._counts = records.new_counts()
        self._track_bytes = bytes_of(self._tracks)[: self._tracks.itemsize]
        self._event_bytes = events.view(np.uint8).reshape(len(events), -1)
        self._first_fix_bytes = bytes_of(events)[: FIX.itemsize]
        self._kinds = events["kind"]
        self._count_cells = self._counts.data

    @property
    def settings(self) -> CutSettings:
        return self._settings

    @property
    def left_out(self) -> dict[str, int]:
        """How many fixes so far were `late`, a `repeat`, `wild` or `coarse`."""
        return {cause: self._count_cells[at] for cause, at in records.CAUSES.items()}

    def push(self, state: CutState, run: FixRun, stops: ExpectedStops = NO_STOPS) -> list[Piece]:
        """Take the vehicle's next fixes, and give what is now known.

        In one of the `stops`, from `stops.expected_stops`, a short stop ends the trip. They are
        not remembered, and the paper's rules ignore them.
        """
        pieces: list[Piece] = []
        if state.cut != self._cut:  # The settings have changed: the old rules end their trip.
            pieces += self.fall_silent(state)
            state.cut, state.track = self._cut, _NEW_TRACKS[self._cut]
        state.vehicle_id, packed = run.vehicle_id, run.packed
        if run.trip_id is not None and self._cut != "paper":
            packed = of_trip(packed, state.trip_number(run.trip_id))
        for first in range(0, len(packed), _MAX_RUN_BYTES):
            rows = rows_in(packed[first : first + _MAX_RUN_BYTES])
            if stops is NO_STOPS:  # `patience_s` is asked next, and this spares it a call.
                state.patience = self._advance(state, rows, records.TELL_PATIENCE), state.track
            else:
                self._advance(state, rows, records.GO_ON, stops)
            pieces += self._emitted(state)
        return pieces

    def patience_s(self, state: CutState) -> float | None:
        """The silence after the newest fix that calls for `fall_silent`; None if none does."""
        if state.cut != self._cut:
            return self._cutter_of(state).patience_s(state)
        patience_us, track = state.patience
        if track is not state.track:
            patience_us = self._advance(state, self._no_fix, records.TELL_PATIENCE)
        return None if patience_us == records.NO_PATIENCE else patience_us / SECOND_US

    def fall_silent(self, state: CutState) -> list[Piece]:
        """Settle all that is pending. The events are those that a fix this late would bring."""
        if state.cut != self._cut:
            # A vehicle never heard from must not cost the compiling of rules that are not used.
            unheard = state.track == _NEW_TRACKS[state.cut]
            return [] if unheard else self._cutter_of(state).fall_silent(state)
        self._advance(state, self._no_fix, records.FALL_SILENT)
        return self._emitted(state)

    def _cutter_of(self, state: CutState) -> "LiveCutter":
        return LiveCutter(self._settings.model_copy(update={"cut": state.cut}))

    def _advance(
        self, state: CutState, fixes: np.ndarray, then: int, stops: ExpectedStops = NO_STOPS
    ) -> int:
        self._track_bytes[:] = state.track
        self._count_cells[records.EMITTED] = 0
        patience_us: int = self._machine.advance(
            self._tracks, fixes, then, stops, self._limits, self._events, self._counts
        )
        state.track = self._track_bytes.tobytes()
        return patience_us

    def _emitted(self, state: CutState) -> list[Piece]:
        count = self._count_cells[records.EMITTED]
        if count == 1 and self._kinds[0] == records.ON_TRIP:  # As with nearly every live fix.
            return [rows_in(self._first_fix_bytes.tobytes())]
        pieces: list[Piece] = []
        kinds, first = self._kinds[:count].tolist(), 0
        bounds = [at for at, kind in enumerate(kinds) if kind != records.ON_TRIP]
        for at in (*bounds, len(kinds)):
            if first < at:
                pieces.append(rows_in(self._event_bytes[first:at, : FIX_STRUCT.size].tobytes()))
            if at < len(kinds):
                pieces.append(_start_or_end(self._event_bytes[at].tobytes(), state))
            first = at + 1
        return pieces


def of_trip(packed: bytes, number: int) -> bytes:
    """The same fixes, with the number that their vehicle has for their trip id."""
    marked = bytearray(packed)
    np.frombuffer(marked, FIX)["trip"] = number
    return bytes(marked)


def _start_or_end(event: bytes, state: CutState) -> TripEvent:
    *fix, metres, noticed_us, kind, ended_by = _BOUND.unpack(event)
    time_us, lat, lon, *_, offset_s, _, trip, _, _ = fix
    whose = state.vehicle_id, state.trip_ids[trip] if trip >= 0 else None
    bound = TripEvent(Kind(kind), *whose, time_us, offset_s, lat, lon)
    bound.noticed_after_us = None if noticed_us == records.NEVER else noticed_us - time_us
    if kind == records.END:
        bound.ended_by = records.ENDED_BY[ended_by]
    if math.isnan(lat):
        bound.fault = _UNSEEN_END
        return bound
    # Rounded as numpy rounds a trips table, so that a log and its table give the same.
    bound.lat, bound.lon = round(lat * 1e7) / 1e7, round(lon * 1e7) / 1e7
    if kind == records.END:
        bound.distance_m = round(metres * 10) / 10
    return bound
