"""The trip under way: all that a fix needs, apart from the vehicle's far larger model."""

import struct
import zlib
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import orjson

from ...jit.rows import Rows, Table
from ...schemas.codecs.json import JsonCodec
from ...schemas.fix_rows import FixRow
from ...schemas.updates import Update
from ..geo import Point
from ..predictors.plane import Plane, plane_at
from .outlook import Outlook, TripZones
from .parts import Read, StoredInParts, format_of, seal, unseal
from .path import Path, Window
from .routes import Routes
from .scoring.candidates import CANDIDATE, STORED_CANDIDATE, Habits
from .scoring.lines import Lines
from .steadying import Memory
from .zones import Zones

MAX_PICKS = 64
_MAX_BANDS = 16
# The path's summary changes with each fix and the picks with each update; the start never does.
_SUMMARY, _START, PUBLISHED_PART = b"o", b"os", b"ou"
_OTHER_PARTS = 3
_SIZE = struct.Struct("<I")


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


class Pick(NamedTuple):
    """A destination that was listed first from `since_ms` on, by `updates` updates in a row."""

    since_ms: int
    lat: float | None
    lon: float | None
    updates: int = 0
    claimed: float = 0.0  # The sum of their hit probabilities.


class OpenTrip(StoredInParts):
    """Made by `EnRouteModel.begin`. A vehicle stores one, so the parts' names hold no trip id."""

    def __init__(self, start: Start, candidates: Table, first_pick: Pick) -> None:
        super().__init__()
        self.start, self.candidates, self.path = start, candidates, Path.empty()
        self.plane = plane_at(start.origin) if start.origin else None
        self.picks, self.published_ms = [first_pick], 0
        # Once it is stored it is kept as JSON, which takes a fifth of the memory.
        self._update: Update | bytes | None = None
        # Set it to None if the vehicle's routes change.
        self.lines: Lines | None = None
        self.memory = Memory.zeros(1)
        # The planned stops and zones that it has been said to be approaching.
        self.announced: list[str] = []
        # Some of the arrival bands that it was given for its next planned stop, with that stop.
        self.bands: list[tuple[str, list[float]]] = []
        self._zones: TripZones | None = None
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
    def latest_update(self) -> Update | None:
        update = self._update
        return orjson.loads(update) if isinstance(update, bytes) else update

    @property
    def memory_bytes(self) -> int:
        arrays_bytes = self.candidates.nbytes + (self.lines.memory_bytes if self.lines else 0)
        return arrays_bytes + 200 * len(self.picks) + (12_000 if self._zones else 8000)

    def lines_for(self, path: Path, plane: Plane, routes: Callable[[], Routes]) -> Lines:
        """`routes` is called only the first time, unless the path's first point proves wild."""
        start = path.first_point
        if self.lines is None or self.lines.start != start:
            self.lines = Lines(routes(), plane, start, self.start.local_s)
        return self.lines

    def look_ahead(self, path: Path, plane: Plane, zones: Zones) -> Outlook:
        """At the latest fix of `path`. The zones may have changed since the last."""
        if not zones.all:
            return Outlook(self.candidates, [])
        if self._zones is None or self._zones.zones is not zones:
            self._zones = TripZones(zones, plane, self.candidates, self.start.habits)
        return self._zones.look_ahead(path)

    def centre_on(self, origin: Point) -> Plane:
        """For a vehicle's first trip, if its start had no position."""
        self.start, self.plane = self.start._replace(origin=origin), plane_at(origin)
        self._changed.add(_START)
        return self.plane

    def follow(
        self, fixes: Rows[FixRow], first: int, plane: Plane, window: Window
    ) -> tuple[int, int]:
        """As `Path.follow`."""
        self._changed.add(_SUMMARY)
        return self.path.follow(fixes, first, plane, window)

    def note(self, update: Update, time_ms: int, is_pick_its_own: bool) -> None:
        """Remember an update that was published this long after the start.

        A pick that a plan or a halt had a part in says nothing of the model's calibration.
        """
        self._update, self.published_ms = update, time_ms
        self._changed.add(PUBLISHED_PART)
        lat, lon, updates, claimed, picks = None, None, 0, 0.0, self.picks
        for first in update["destinations"][:1]:
            lat, lon = first["lat"], first["lon"]
            if is_pick_its_own:
                updates, claimed = 1, first["hit_probability"] or 0
        last = picks[-1]
        if lat == last.lat and lon == last.lon:
            picks[-1] = Pick(
                last.since_ms, lat, lon, last.updates + updates, last.claimed + claimed
            )
            return
        picks.append(Pick(time_ms, lat, lon, updates, claimed))
        if len(picks) > MAX_PICKS:
            stood_ms = np.diff([each.since_ms for each in picks[1:]])
            del picks[1 + int(stood_ms.argmin())]

    def note_band(self, stop_id: str, band: list[float]) -> None:
        """Call it only for a forecast that is published."""
        if len(self.bands) == _MAX_BANDS:
            del self.bands[1::2]
        self.bands.append((stop_id, band))

    def pick_at(self, time_ms: float) -> Pick:
        """The pick of the last event that was published at or before then."""
        return next((p for p in reversed(self.picks) if p.since_ms <= time_ms), self.picks[0])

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
        path = Path.from_summary(unseal(sealed))
        names = [_START, PUBLISHED_PART, *map(_page_name, range(path.page_count()))]
        sealed_start, published, *pages = read(names)
        start = unseal(sealed_start)
        text_end = _SIZE.size + _SIZE.unpack_from(start)[0]
        *fields, origin, habits = orjson.loads(start[_SIZE.size : text_end])
        candidates = np.frombuffer(start[text_end:], STORED_CANDIDATE).astype(CANDIDATE)

        fields += origin and tuple(origin), Habits(*habits)
        trip = cls(Start(*fields), candidates, Pick(0, None, None))
        path.unpack_pages(b"".join(map(unseal, pages)))
        trip.path = path
        trip.restore_published(published)
        trip._changed, trip._stored = set(), {_SUMMARY, *names}
        return trip

    def take_published(self) -> bytes:
        """`PUBLISHED_PART`, for a caller that stores it by itself: all that an update changes."""
        self._changed.discard(PUBLISHED_PART)
        return seal(self._pack(PUBLISHED_PART))

    def restore_published(self, sealed: bytes | None) -> None:
        content = unseal(sealed)
        if format_of(sealed) == 1:
            self.published_ms, picks, update = orjson.loads(zlib.decompress(content))
            if update:
                update |= {"stopped_s": 0, "zone": None, "planned": []}
                for destination in update["destinations"]:
                    destination["stop_id"] = None
            self._update = update
        else:
            fields, self._update, memory = content.split(b"\n", 2)
            self.published_ms, picks, self.announced, self.bands = orjson.loads(fields)
            self.memory.view(np.uint8).data[:] = memory
        self.picks = [Pick(*each) for each in picks]

    def _pack(self, name: bytes) -> bytes:
        if name == _SUMMARY:
            return self.path.pack_summary()
        if name == _START:
            text = orjson.dumps(self.start, default=tuple)
            return _SIZE.pack(len(text)) + text + self.candidates.astype(STORED_CANDIDATE).tobytes()
        if name == PUBLISHED_PART:
            fields = self.published_ms, self.picks, self.announced, self.bands
            text = orjson.dumps(fields, default=tuple)
            if not isinstance(self._update, bytes):
                self._update = JsonCodec.encode(self._update)
            return b"\n".join((text, self._update, self.memory.tobytes()))
        return self.path.pack_page(int(name[2:]))


def _page_name(page: int) -> bytes:
    return b"op%d" % page
