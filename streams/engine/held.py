"""The events that wait for their turn. They are stored with each batch, so a crash loses none."""

from collections.abc import Iterator

from tripcast.schemas.events import TRIP_KINDS, Kind
from tripcast.streams.engine.ordering import Queues, Waiting
from tripcast.streams.state.keys import Writes, held_key, pack_held

# What a decoded event and its bookkeeping take, beside the record's own bytes.
_OVERHEAD_BYTES = 750


class HeldEvents:
    def __init__(self) -> None:
        self.queues: dict[str, Queues] = {}
        # For each topic, offset to vehicle id, in the order of the offsets.
        self.by_offset: tuple[dict[int, str], dict[int, str]] = ({}, {})
        self.memory_bytes = 0
        self._unstored: tuple[dict[int, Waiting], dict[int, Waiting]] = ({}, {})
        self._released: list[bytes] = []

    def __len__(self) -> int:
        return sum(map(len, self.by_offset))

    def add(self, waiting: Waiting, *, stored: bool = False) -> None:
        event, record = waiting
        queues = self.queues.get(event.vehicle_id)
        if queues is None:
            queues = self.queues[event.vehicle_id] = [], []
        queues[event.kind].append(waiting)
        self.memory_bytes += _memory_bytes(waiting)
        self.by_offset[event.kind][record.offset] = event.vehicle_id
        if not stored:
            self._unstored[event.kind][record.offset] = waiting

    def pop(self, vehicle_id: str, kind: Kind) -> Waiting:
        queues = self.queues[vehicle_id]
        waiting = queues[kind].pop(0)
        if not (queues[0] or queues[1]):
            del self.queues[vehicle_id]
        self.memory_bytes -= _memory_bytes(waiting)
        offset = waiting.record.offset
        del self.by_offset[kind][offset]
        if self._unstored[kind].pop(offset, None) is None:
            self._released.append(held_key(kind, offset))
        return waiting

    def vehicles_below(self, kind: Kind, watermark: int) -> Iterator[str]:
        for offset, vehicle_id in self.by_offset[kind].items():
            if offset >= watermark:
                return
            yield vehicle_id

    def flush(self, writes: Writes) -> None:
        writes.update(dict.fromkeys(self._released))
        self._released.clear()
        for kind in TRIP_KINDS:
            for offset, waiting in self._unstored[kind].items():
                writes[held_key(kind, offset)] = pack_held(waiting.record)
            self._unstored[kind].clear()


def _memory_bytes(waiting: Waiting) -> int:
    return _OVERHEAD_BYTES + len(waiting.record.value or b"")
