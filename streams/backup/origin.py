"""The record of which export an application's state came from, by which its source is retired."""

from typing import NamedTuple, Self

import orjson

from ..state.checkpoint import Checkpoint
from .folder import Export

# In partition 0 of the changelog.
ORIGIN_KEY = b"origin"


class ImportOrigin(NamedTuple):
    """For each partition of `app_id` as exported: its checkpoint, and how far it had read."""

    app_id: str
    nonces: list[str]
    inputs_read: list[int]

    @classmethod
    def of(cls, export: Export) -> Self:
        nonces = [each.nonce for each in export.checkpoints]
        return cls(export.manifest.app_id, nonces, list(map(inputs_read, export.checkpoints)))

    def to_bytes(self) -> bytes:
        return orjson.dumps(self._asdict())

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        return cls(**orjson.loads(stored))


def inputs_read(checkpoint: Checkpoint) -> int:
    """Grows with every record that the partition reads, of any input."""
    return sum(position for _, _, position in checkpoint.all_inputs)
