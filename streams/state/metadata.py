"""The one small record that every vehicle has, and that is read whenever it is loaded."""

import struct
from typing import NamedTuple, Self

from .keys import metadata_key
from .store import Store

_METADATA = struct.Struct("<qqi????h")


class Metadata(NamedTuple):
    """What is kept of a vehicle beside its model, and all that outlives its erasure."""

    erased_before_us: int = 0
    first_place_id: int = 0
    # Days since 1970 by the worker's clock, or 0 once the model is erased.
    active_day: int = 0
    # Whether it may have routes or an open trip. Most loads are spared a read by this.
    is_tracked: bool = False
    # Whether its next regret event must tell of `RetiredPlaces`.
    has_retired_places: bool = False
    # Whether it has private or erased trips to keep hidden.
    has_hidden: bool = False
    # Whether some of its `SeededTrips` wait to be learned again.
    has_waiting_seeds: bool = False
    # By how much its clock is steadily ahead.
    clock_error_min: int = 0

    def to_bytes(self) -> bytes:
        return _METADATA.pack(*self)

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        return cls(*_METADATA.unpack(stored.ljust(_METADATA.size, b"\0")))

    @classmethod
    def read(cls, store: Store, vehicle_id: str) -> Self:
        (stored,) = store.read([metadata_key(vehicle_id)])
        return cls.from_bytes(stored) if stored else cls()
