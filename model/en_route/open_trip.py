"""The trip under way: all that a fix needs, apart from the vehicle's far larger model."""

import struct
import sys
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple, Self, cast

import numpy as np
import orjson

from ...jit.rows import Rows
from ...schemas.codecs.json import JsonCodec
from ...schemas.fix_rows import FixRow
from ...schemas.updates import Update
from ..geo import Point
from ..predictors.plane import Plane, plane_at
from .following import FixBatch, LiveTrip, Timing, TripFixes, seek_updates
from .parts import Read, StoredInParts, format_of, seal, unseal
from .path import EMPTY_PATH, Path
from .picks import Pick, PickHistory
from .prepared import PreparedTrip
from .routes import Routes
from .scoring.candidates import CandidateEnd, Habits
from .scoring.narrow import NarrowCandidate, pack_candidates, unpack_candidates, widened
from .zones import Zones

_MAX_BANDS = 16
# The path's summary changes with each fix and the picks with each update; the start never does.
_SUMMARY, _START, PUBLISHED_PART = b"o", b"os", b"ou"
_OTHER_PARTS = 3
_NO_UPDATE = b"null"
_SIZE = struct.Struct("<I")
_OBJECT_BYTES = 7000
_BLANK = LiveTrip.zeros(1)
_BLANK["progress"] = EMPTY_PATH
_PUBLISHED_AT = LiveTrip.offset("published_ms")
_MEMORY_AT = LiveTrip.offset("memory")


class Start(NamedTuple):
    """What is fixed when a trip begins. Its plane touches the Earth at `origin`."""

    vehicle_id: str
    trip_id: str
    prediction_event_id: str
    model: str
    model_version: str
    time_us: int
    local_s: int
    origin: Point | None
    habits: Habits


class OpenTrip(StoredInParts):
    """Made by `EnRouteModel.begin`. A vehicle stores one, so the parts' names hold no trip id."""

    __slots__ = (
        *("_update", "announced", "bands", "live", "narrow_candidates", "path", "picks"),
        *("plane", "prepared", "start"),
    )

    def __init__(self, start: Start, candidates: Rows[NarrowCandidate], first_pick: Pick) -> None:
        super().__init__()
        self.start, self.narrow_candidates, self.picks = (
            start,
            candidates,
            PickHistory([first_pick]),
        )
        # The bytes of one `LiveTrip`.
        self.live = bytearray(_BLANK.tobytes())
        row: Any = self.row
        row["start_us"], self.path = start.time_us, Path(row["progress"], row["cells"][0])
        self.plane = self.centre_on(start.origin) if start.origin else None
        # Once it is stored it is kept as JSON, which takes a fifth of the memory.
        self._update: Update | bytes | None = None
        # Set it to None if the vehicle's routes change.
        self.prepared: PreparedTrip | None = None
        # The planned stops and zones that it has been said to be approaching.
        self.announced: list[str] = []
        # Some of the arrival bands that it was given for its next planned stop, with that stop.
        self.bands: list[tuple[str, list[float]]] = []
        self._changed.add(_SUMMARY)

    @property
    def trip_id(self) -> str:
        return self.start.trip_id

    @property
    def prediction_event_id(self) -> str:
        return self.start.prediction_event_id

    @property
    def start_us(self) -> int:
        return self.start.time_us

    @property
    def candidates(self) -> Rows[CandidateEnd]:
        """A copy."""
        return widened(self.narrow_candidates)

    @property
    def latest_update(self) -> Update | None:
        update = self._update
        return orjson.loads(update) if isinstance(update, bytes) else update

    @property
    def has_update(self) -> bool:
        return self._update is not None

    @property
    def row(self) -> Rows[LiveTrip]:
        """A view of `live`."""
        return cast("Rows[LiveTrip]", np.frombuffer(self.live, LiveTrip.DTYPE))

    @property
    def memory_bytes(self) -> int:
        prepared_bytes = self.prepared.memory_bytes if self.prepared else 0
        own_bytes = self.narrow_candidates.nbytes + self.picks.memory_bytes + _OBJECT_BYTES
        return own_bytes + prepared_bytes

    def prepared_for(
        self, first_point: tuple[float, float], routes: Callable[[], Routes], zones: Zones
    ) -> PreparedTrip:
        """`routes` is called again only if the first point or the zones have changed."""
        prepared, start = self.prepared, self.start
        if prepared is None or prepared.start != first_point or prepared.zones is not zones:
            fixed = self.narrow_candidates, start.habits, cast(Plane, self.plane)
            prepared = PreparedTrip(*fixed, first_point, start.local_s, routes(), zones)
            self.prepared = prepared
        return prepared

    def centre_on(self, origin: Point) -> Plane:
        """A vehicle's first trip has no plane until a position comes."""
        self.start, self.plane = self.start._replace(origin=origin), plane_at(origin)
        self.row["axes"] = self.plane
        self._changed.add(_START)
        return self.plane

    def follow(self, fixes: Rows[FixRow], timing: Timing) -> FixBatch:
        """A batch of these fixes alone, taken as far as its first update."""
        self._changed.add(_SUMMARY)
        batch = FixBatch(self.row, TripFixes.zeros(1), fixes, timing)
        batch.shares["stop"] = len(fixes)
        seek_updates(batch)
        return batch

    def catch_up_with(self, copy: memoryview) -> None:
        """Take what updates have changed of a copy of `live`."""
        self.live[_PUBLISHED_AT:] = copy[_PUBLISHED_AT:]

    def note(self, update: Update, time_ms: int, is_pick_its_own: bool) -> None:
        """Remember an update that was published this long after the start.

        A pick that a plan or a halt had a part in says nothing of the model's calibration.
        """
        self._update = update
        self._changed.add(PUBLISHED_PART)
        lat, lon, updates, claimed = None, None, 0, 0.0
        for first in update["destinations"][:1]:
            lat, lon = first["lat"], first["lon"]
            if is_pick_its_own:
                updates, claimed = 1, first["hit_probability"] or 0
        self.picks.add(Pick(time_ms, lat, lon, updates, claimed))

    def note_band(self, stop_id: str, band: list[float]) -> None:
        """Call it only for a forecast that is published."""
        if len(self.bands) == _MAX_BANDS:
            del self.bands[1::2]
        self.bands.append((stop_id, band))

    def changed_parts(self) -> dict[bytes, bytes | None]:
        pages = self.path.changed_pages()
        self._changed.update(map(_page_name, pages))
        # As after most fixes: the path has as many pages as before.
        if pages and len(self._stored) == _OTHER_PARTS + pages.stop:
            return self._rewritten_parts()
        return super().changed_parts()

    def part_names(self) -> list[bytes]:
        return [_SUMMARY, _START, PUBLISHED_PART, *map(_page_name, range(self.path.page_count()))]

    @classmethod
    def load(cls, read: Read) -> Self | None:
        """None if none is stored. `read` gives the named parts, or None for a missing one."""
        (sealed,) = read([_SUMMARY])
        if sealed is None:
            return None
        sealed_start, published = read([_START, PUBLISHED_PART])
        start = unseal(sealed_start)
        text_end = _SIZE.size + _SIZE.unpack_from(start)[0]
        *fields, origin, habits = orjson.loads(start[_SIZE.size : text_end])
        candidates = unpack_candidates(start[text_end:])

        fields += origin and tuple(origin), Habits(*habits)
        trip = cls(Start(*fields), candidates, Pick(0, None, None))
        trip.path.unpack_summary(unseal(sealed))
        names = trip.part_names()
        trip.path.unpack_pages(b"".join(map(unseal, read(names[_OTHER_PARTS:]))))
        trip.restore_published(published)
        trip._changed, trip._stored = set(), set(names)
        return trip

    def take_published(self) -> bytes:
        """`PUBLISHED_PART`, for a caller that stores it by itself: all that an update changes."""
        self._changed.discard(PUBLISHED_PART)
        return seal(self._pack(PUBLISHED_PART))

    def restore_published(self, sealed: bytes | None) -> None:
        content = unseal(sealed)
        if format_of(sealed) == 1:
            published_ms, picks, update = orjson.loads(zlib.decompress(content))
            if update:
                update |= {"stopped_s": 0, "zone": None, "planned": []}
                for destination in update["destinations"]:
                    destination["stop_id"] = None
            self._update = update
        else:
            fields, update, memory = content.split(b"\n", 2)
            self._update = None if update == _NO_UPDATE else update
            published_ms, picks, self.announced, self.bands = orjson.loads(fields)
            memoryview(self.live)[_MEMORY_AT:] = memory
        self.row["published_ms"], self.picks = published_ms, PickHistory([*map(Pick._make, picks)])

    def _pack(self, name: bytes) -> bytes:
        if name == _SUMMARY:
            return self.path.pack_summary()
        if name == _START:
            text = orjson.dumps(self.start, default=tuple)
            return _SIZE.pack(len(text)) + text + pack_candidates(self.narrow_candidates)
        if name == PUBLISHED_PART:
            published_ms = int.from_bytes(self.live[_PUBLISHED_AT:_MEMORY_AT], sys.byteorder)
            picks = orjson.Fragment(self.picks.to_json())
            text = orjson.dumps((published_ms, picks, self.announced, self.bands))
            if isinstance(self._update, dict):
                self._update = JsonCodec.encode(self._update)
            return b"\n".join((text, self._update or _NO_UPDATE, self.live[_MEMORY_AT:]))
        return self.path.pack_page(int(name[2:]))


def _page_name(page: int) -> bytes:
    return b"op%d" % page
