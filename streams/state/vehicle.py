"""All that a partition keeps of one vehicle: the value of the `vehicles` table."""

import struct
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Self

from tripcast.model.spec import ModelSpec
from tripcast.model.state.storage import CorruptStateError
from tripcast.model.vehicle import Vehicle
from tripcast.schemas.dead_letters import Rejection
from tripcast.schemas.events import Fix, Input, TripEvent
from tripcast.schemas.outputs import Prediction, Regret
from tripcast.schemas.updates import Update
from tripcast.streams.state.keys import metadata_key, vehicle_prefix
from tripcast.streams.state.store import Store, StoreError, Writes

_METADATA = struct.Struct("<qqi")
_OBJECT_BYTES = 400

# A start gives a prediction, an end regret and a fix an update, unless it is refused.
Outcome = tuple[TripEvent | Fix, Prediction | Regret | Update | Rejection]


class Metadata(NamedTuple):
    """What is kept of a vehicle beside its model, and all that outlives its erasure."""

    erased_before_us: int = 0
    first_place_id: int = 0
    # Days since 1970 by the worker's clock, or 0 once the model is erased.
    active_day: int = 0

    def to_bytes(self) -> bytes:
        return _METADATA.pack(*self)

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        return cls(*_METADATA.unpack(stored))

    @classmethod
    def read(cls, store: Store, vehicle_id: str) -> Self:
        (stored,) = store.read([metadata_key(vehicle_id)])
        return cls.from_bytes(stored) if stored else cls()


class VehicleState:
    """Each piece is read from the store when it is first needed."""

    __slots__ = ("_model", "_spec", "_store", "metadata", "vehicle_id")

    def __init__(self, vehicle_id: str, metadata: Metadata, spec: ModelSpec, store: Store) -> None:
        self.vehicle_id = vehicle_id
        self.metadata = metadata
        self._spec = spec
        self._store = store
        self._model: Vehicle | None = None

    @property
    def model(self) -> Vehicle:
        return self._model or self.load_model(self._store)

    @property
    def has_loaded_model(self) -> bool:
        return self._model is not None

    @property
    def is_driving(self) -> bool:
        return False

    @property
    def patience_s(self) -> float | None:
        return None

    @property
    def memory_bytes(self) -> int:
        return _OBJECT_BYTES + (self._model.memory_bytes if self._model else 0)

    def apply(self, event: Input, tally: Counter[str]) -> list[Outcome]:
        """What the event gives, in order. `tally` counts why one gives nothing."""
        if not isinstance(event, TripEvent):
            return []
        result = self.model.apply(event, tally)
        return [] if result is None else [(event, result)]

    def load_model(self, source: Store) -> Vehicle:
        prefix, model = vehicle_prefix(self.vehicle_id), None
        if self.metadata.active_day:
            with corruption_as_store_error():
                model = Vehicle.load(
                    self.vehicle_id,
                    self._spec,
                    lambda names: source.read([prefix + name for name in names]),
                )
        self._model = model or Vehicle(self.vehicle_id, self._spec, self.metadata.first_place_id)
        return self._model

    def flush(self, writes: Writes, today: int, erased_before_us: int) -> None:
        """Add what has changed to `writes`."""
        prefix, metadata = vehicle_prefix(self.vehicle_id), self.metadata
        if self._model:
            for name, part in self._model.changed_parts().items():
                writes[prefix + name] = part
        if metadata.active_day != today:
            erased_before_us = max(metadata.erased_before_us, erased_before_us)
            self.metadata = Metadata(erased_before_us, metadata.first_place_id, today)
            writes[metadata_key(self.vehicle_id)] = self.metadata.to_bytes()


@contextmanager
def corruption_as_store_error() -> Iterator[None]:
    try:
        yield
    except CorruptStateError as error:
        raise StoreError(str(error)) from None
