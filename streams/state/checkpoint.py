"""The record that ties a partition's state to its inputs."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import orjson

from ...schemas.errors import TripcastError
from ...schemas.events import TRIP_KINDS
from .store import StoreError

# Covers all of a partition's keys; see docs/state-format.md.
PARTITION_FORMAT = 3

# An input's `Kind`, its topic, and the first offset that is not read.
InputPosition = tuple[int, str, int]


@dataclass(frozen=True)
class Checkpoint:
    """Where the inputs stand, and what the state beside it was written with.

    `positions`, `input_topics` and `input_kinds` are in the same order. The defaults are what
    format 1, which lacks those fields, implies.
    """

    positions: tuple[int, ...]
    input_topics: tuple[str, ...]
    partitions: int
    model_settings: Mapping[str, Any]
    # The partitioners that would have put every start so far in this partition.
    start_partitioners: list[str] | None
    # Makes each checkpoint unlike any other, so that a local copy can prove where it came from.
    nonce: str
    input_kinds: tuple[int, ...] = TRIP_KINDS
    # What was read under another `--positions`, so that going back to it repeats nothing.
    retired_inputs: tuple[InputPosition, ...] = ()
    # The newest version of each section of a vehicle that the state may hold.
    section_versions: Mapping[str, int] = field(default_factory=dict)
    # Set from the first transaction of an import until its last.
    is_importing: bool = False
    format: int = PARTITION_FORMAT

    def to_bytes(self) -> bytes:
        return orjson.dumps(self)

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        try:
            found = orjson.loads(stored)
            if found["format"] > PARTITION_FORMAT:
                raise TripcastError(
                    f"the stored state has format {found['format']}, and this tripcast reads up to "
                    f"{PARTITION_FORMAT}; upgrade tripcast, or learn anew under another --app-id"
                )
            known = {each.name: found[each.name] for each in fields(cls) if each.name in found}
            for name in known.keys() & {"positions", "input_topics", "input_kinds"}:
                known[name] = tuple(known[name])
            known["retired_inputs"] = tuple(map(tuple, known.get("retired_inputs", ())))
            return cls(**known)
        except (ValueError, KeyError, TypeError) as error:
            raise StoreError(f"the checkpoint is unreadable: {error!r}") from None

    @property
    def all_inputs(self) -> tuple[InputPosition, ...]:
        """Every input that this state has ever read."""
        in_use = zip(self.input_kinds, self.input_topics, self.positions, strict=True)
        return *in_use, *self.retired_inputs

    def check_is_whole(self) -> None:
        if self.is_importing:
            raise TripcastError(
                "an import into this application has not finished; wait for `tripcast import`, or "
                "run it again"
            )

    def check_serves(self, wanted: "Checkpoint") -> None:
        """Refuse to go on from this state with the topics and settings of `wanted`."""
        self.check_is_whole()
        wanted_topics = dict(zip(wanted.input_kinds, wanted.input_topics, strict=True))
        shared = [(kind, topic) for kind, topic, _ in self.all_inputs if kind in wanted_topics]
        stored: dict[str, Any] = {"input topics": tuple(topic for _, topic in shared)}
        asked: dict[str, Any] = {"input topics": tuple(wanted_topics[kind] for kind, _ in shared)}
        stored |= {"partitions": self.partitions, **self.model_settings}
        asked |= {"partitions": wanted.partitions, **wanted.model_settings}
        differences = [
            f"{name} = {value} (now {asked.get(name, 'unused')})"
            for name, value in stored.items()
            if asked.get(name) != value
        ]
        if differences:
            raise TripcastError(
                f"the stored state was written with {', '.join(differences)}; go back to that, or "
                "move the state to a new --app-id with `tripcast export` and `tripcast import`, "
                "as docs/backup.md shows"
            )
