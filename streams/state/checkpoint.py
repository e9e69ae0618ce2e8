"""The record that ties a partition's state to its inputs."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import orjson

from tripcast.model.state.memory import STATE_FORMAT
from tripcast.schemas.errors import TripcastError
from tripcast.streams.state.store import StoreError


@dataclass(frozen=True)
class Checkpoint:
    """Where the inputs stand, and what the state beside it was written with."""

    positions: tuple[int, ...]
    input_topics: tuple[str, ...]
    partitions: int
    model_settings: Mapping[str, Any]
    # The partitioners that would have put every start so far in this partition.
    start_partitioners: list[str] | None
    # Makes each checkpoint unlike any other, so that a local copy can prove where it came from.
    nonce: str
    format: int = STATE_FORMAT

    def to_bytes(self) -> bytes:
        return orjson.dumps(self)

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        try:
            found = orjson.loads(stored)
            if found["format"] > STATE_FORMAT:
                raise TripcastError(
                    f"the stored state has format {found['format']}, and this tripcast reads up to "
                    f"{STATE_FORMAT}; upgrade tripcast, or learn anew under another --app-id"
                )
            known = {field.name: found[field.name] for field in fields(cls)}
            known |= {name: tuple(found[name]) for name in ("positions", "input_topics")}
            return cls(**known)
        except (ValueError, KeyError, TypeError) as error:
            raise StoreError(f"the checkpoint is unreadable: {error!r}") from None

    def check_serves(self, wanted: "Checkpoint") -> None:
        """Refuse to go on from this state with the topics and settings of `wanted`."""
        stored = {"input topics": self.input_topics, "partitions": self.partitions}
        asked = {"input topics": wanted.input_topics, "partitions": wanted.partitions}
        stored |= self.model_settings
        asked |= wanted.model_settings
        differences = [
            f"{name} = {value} (now {asked.get(name, 'unused')})"
            for name, value in stored.items()
            if asked.get(name) != value
        ]
        if differences:
            raise TripcastError(
                f"the stored state was written with {', '.join(differences)}; go back to that, or "
                "rebuild under a new --app-id, with --learn-before so that old trips are not "
                "published again"
            )
