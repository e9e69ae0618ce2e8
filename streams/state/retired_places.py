"""The places that a vehicle lost when it was relearned, until a regret event has said so."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Self

import orjson

from ...schemas.outputs import Merge, Regret

# Only many seeds with no trip between them can reach it. The oldest ids are those in use.
_MOST_IDS = 10_000


@dataclass(slots=True)
class RetiredPlaces:
    """`heirs` gives each old id's new one, or None where there is no place any more."""

    heirs: dict[int, int | None]

    def to_bytes(self) -> bytes:
        return orjson.dumps(list(islice(self.heirs.items(), _MOST_IDS)))

    @classmethod
    def from_bytes(cls, stored: bytes | None) -> Self:
        return cls(dict(orjson.loads(stored or b"[]")))

    def add(self, heirs: Mapping[int, int | None]) -> None:
        """The vehicle has been relearned once more, and has lost these places."""
        followed = {
            old: None if new is None else heirs.get(new, new) for old, new in self.heirs.items()
        }
        self.heirs = followed | dict(heirs)

    def add_to(self, regret: Regret) -> None:
        """As merges and drops, which consumers follow already, ahead of the trip's own."""
        merged: list[Merge] = [
            {"from": old, "into": new} for old, new in self.heirs.items() if new is not None
        ]
        regret["merged_places"][:0] = merged
        regret["dropped_places"][:0] = [old for old, new in self.heirs.items() if new is None]
