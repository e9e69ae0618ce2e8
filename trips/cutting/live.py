"""Cut trips from fixes that arrive one at a time, for any number of vehicles."""

import json
import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ...schemas.errors import TripcastError
from ...schemas.events import Fix, Kind, TripEvent
from ...schemas.times import SECOND_US
from ..fixes import FIX
from . import records
from .machines import MACHINES
from .settings import CutSettings

_CUT_OF_FORMAT = {machine.state_format: cut for cut, machine in MACHINES.items()}
_NEW_TRACKS = {cut: machine.new_tracks(1).tobytes() for cut, machine in MACHINES.items()}
# `FixRow` and `CutEvent`, which struct reads and writes several times faster than numpy does.
_FIX = struct.Struct("=qdddffiiib?2x")
_EVENT = struct.Struct(_FIX.format + "dq")
_IGNITION = {None: -1, False: 0, True: 1}
_IGNITION_OF = (False, True, None)
_MAX_FLOAT32 = 1e38


@dataclass(slots=True)
class CutState:
    """What a `LiveCutter` remembers of one vehicle. `CutState()` is one never heard from."""

    vehicle_id: str = ""
    cut: str = "auto"
    track: bytes = _NEW_TRACKS["auto"]
    # The track refers to a trip id by its place here.
    trip_ids: list[str] = field(default_factory=list)

    def to_bytes(self) -> bytes:
        ids = json.dumps([self.vehicle_id, *self.trip_ids]).encode()
        # A small window and little memory, since setting up is most of the work.
        packer = zlib.compressobj(1, wbits=-10, memLevel=3)
        packed = packer.compress(self.track + ids) + packer.flush()
        return bytes([MACHINES[self.cut].state_format]) + packed

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        if (cut := _CUT_OF_FORMAT.get(data[0])) is None:
            raise TripcastError(f"a vehicle's trip cutter has format {data[0]}; upgrade tripcast")
        plain, size = zlib.decompress(data[1:], wbits=-10), len(_NEW_TRACKS[cut])
        vehicle_id, *trip_ids = json.loads(plain[size:])
        return cls(vehicle_id, cut, plain[:size], trip_ids)

    def trip_number(self, trip_id: str) -> int:
        if trip_id in self.trip_ids:
            return self.trip_ids.index(trip_id)
        track = np.frombuffer(self.track, records.Track.DTYPE)[0]
        in_use = {track["ended_trip"], *(track[name]["trip"] for name in ("start", "last"))}
        for name in ("unproven", "waiting"):
            in_use.update(track[name]["trip"][: track[f"{name}_count"]])
        number = min(set(range(len(self.trip_ids) + 1)) - in_use)
        self.trip_ids[number : number + 1] = [trip_id]
        return number


class LiveCutter:
    """Turns a vehicle's fixes into trips: a START, the trip's fixes, and an END, in that order.

    One cutter serves all vehicles, from one thread; each vehicle has its own `CutState`.

        cutter, state = LiveCutter(CutSettings()), CutState()
        for fix in fixes:
            handle(cutter.push(state, fix))
        handle(cutter.fall_silent(state))

    A START and an END are dated back to when they happened, so the fixes of a vehicle that
    stood before its END came out are later than that END.
    """

    def __init__(self, settings: CutSettings) -> None:
        self._settings, self._cut = settings, settings.cut
        self._machine = MACHINES[settings.cut]
        self._limits = records.limits_of(settings)
        self._tracks, self._fix = self._machine.new_tracks(2), np.zeros(1, FIX)
        self._no_fix = self._fix[:0]
        self._events = records.CutEvent.zeros(2 * records.MAX_BACKLOG_EVENTS)
        self._counts = records.new_counts()
        self._track_bytes = self._tracks.view(np.uint8).data[: self._tracks.itemsize]
        self._fix_bytes = self._fix.view(np.uint8).data
        self._event_bytes = self._events.view(np.uint8).data
        self._count_cells = self._counts.data

    @property
    def left_out(self) -> dict[str, int]:
        """How many fixes so far were `late`, a `repeat`, `wild` or `coarse`."""
        return {cause: self._count_cells[at] for cause, at in records.CAUSES.items()}

    def push(self, state: CutState, fix: Fix) -> Sequence[TripEvent | Fix]:
        """Take the vehicle's next fix, and give what is now known."""
        if state.cut != self._cut:  # The settings have changed: the old rules end their trip.
            ended = self.fall_silent(state)
            state.cut, state.track = self._cut, _NEW_TRACKS[self._cut]
            return [*ended, *self.push(state, fix)]
        state.vehicle_id = fix.vehicle_id
        trip_id = None if self._cut == "paper" else fix.trip_id
        _FIX.pack_into(
            self._fix_bytes,
            0,
            fix.time_us,
            fix.lat,
            fix.lon,
            fix.odometer_m,
            _MAX_FLOAT32 if fix.speed_kmh > _MAX_FLOAT32 else fix.speed_kmh,
            _MAX_FLOAT32 if fix.accuracy_m > _MAX_FLOAT32 else fix.accuracy_m,
            fix.utc_offset_s,
            0,
            -1 if trip_id is None else state.trip_number(trip_id),
            _IGNITION[fix.ignition],
            fix.lat != fix.lat,
        )
        self._advance(state, self._fix, records.GO_ON)
        return self._emitted(state)

    def patience_s(self, state: CutState) -> float | None:
        """The silence after the newest fix that calls for `fall_silent`; None if none does."""
        if state.cut != self._cut:
            return self._cutter_of(state).patience_s(state)
        patience_us = self._advance(state, self._no_fix, records.TELL_PATIENCE)
        return None if patience_us == records.NO_PATIENCE else patience_us / SECOND_US

    def fall_silent(self, state: CutState) -> Sequence[TripEvent | Fix]:
        """Settle all that is pending. The events are those that a fix this late would bring."""
        if state.cut != self._cut:
            # A vehicle never heard from must not cost the compiling of rules that are not used.
            unheard = state.track == _NEW_TRACKS[state.cut]
            return [] if unheard else self._cutter_of(state).fall_silent(state)
        self._advance(state, self._no_fix, records.FALL_SILENT)
        return self._emitted(state)

    def _cutter_of(self, state: CutState) -> "LiveCutter":
        return LiveCutter(self._settings.model_copy(update={"cut": state.cut}))

    def _advance(self, state: CutState, fixes: np.ndarray, then: int) -> int:
        self._track_bytes[:] = state.track
        self._count_cells[records.EMITTED] = 0
        patience_us: int = self._machine.advance(
            self._tracks, fixes, then, self._limits, self._events, self._counts
        )
        state.track = self._track_bytes.tobytes()
        return patience_us

    def _emitted(self, state: CutState) -> list[TripEvent | Fix]:
        emitted: list[TripEvent | Fix] = []
        for at in range(self._count_cells[records.EMITTED]):
            (
                time_us,
                lat,
                lon,
                odometer_m,
                kmh,
                accuracy_m,
                offset_s,
                _,
                trip,
                on,
                _,
                metres,
                kind,
            ) = _EVENT.unpack_from(self._event_bytes, at * _EVENT.size)
            whose = state.vehicle_id, state.trip_ids[trip] if trip >= 0 else None, time_us, offset_s
            if kind == records.ON_TRIP:
                emitted.append(Fix(*whose, lat, lon, kmh, _IGNITION_OF[on], accuracy_m, odometer_m))
                continue
            # Rounded as numpy rounds a trips table, so that a log and its table give the same.
            lat, lon = round(lat * 1e7) / 1e7, round(lon * 1e7) / 1e7
            distance_m = round(metres * 10) / 10 if kind == records.END else None
            emitted.append(TripEvent(Kind(kind), *whose, lat, lon, distance_m=distance_m))
        return emitted
