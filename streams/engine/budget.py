"""How a partition's memory is shared between decoded vehicles and held events."""

from ..state.cache import VehicleCache
from .held import HeldEvents

# What a batch's vehicles may take however small the cache is, so that it is worth a transaction.
_MIN_BATCH_VEHICLE_BYTES = 8 * 2**20
# With a year of trips and routes.
_LARGE_VEHICLE_BYTES = 2**18
_MOST_LOADS_AT_ONCE = 200
# The most of the memory that held events take from the vehicles.
_MAX_HELD_SHARE = 0.75
# With this many events held for each vehicle, loads are too rare to be worth more memory.
_MAX_BUFFERED_PER_VEHICLE = 8


class MemoryBudget:
    """Says when a batch has loaded enough vehicles, and when enough events are held."""

    def __init__(self, vehicles: VehicleCache, held: HeldEvents) -> None:
        self._vehicles = vehicles
        self._held = held
        self._max_vehicle_bytes = _MIN_BATCH_VEHICLE_BYTES
        self._max_held_bytes = 0

    def divide(self, total_bytes: int) -> None:
        self._max_held_bytes = int(_MAX_HELD_SHARE * total_bytes)
        for_vehicles = total_bytes - min(self._held.memory_bytes, self._max_held_bytes)
        self._max_vehicle_bytes = max(for_vehicles, _MIN_BATCH_VEHICLE_BYTES)
        self._vehicles.keep_within(for_vehicles)

    def can_load_vehicle(self) -> bool:
        return self._vehicles.cached_bytes <= self._max_vehicle_bytes

    def loads_at_once(self) -> int:
        """How many vehicles' fixes to take before asking `can_load_vehicle` again."""
        spare_bytes = max(self._vehicles.spare_bytes, _MIN_BATCH_VEHICLE_BYTES)
        return min(spare_bytes // _LARGE_VEHICLE_BYTES, _MOST_LOADS_AT_ONCE)

    def should_buffer_backlog(self) -> bool:
        """Whether to hold more events on purpose, so that one load of a vehicle serves several.

        A vehicle takes the room of a hundred events, so this is the better use of a full cache.
        """
        held = self._held
        return (
            self._vehicles.is_full
            and held.memory_bytes < self._max_held_bytes
            and len(held) <= _MAX_BUFFERED_PER_VEHICLE * len(held.queues)
        )
