"""A vehicle is stored as named sections. Each has its own version, and can change alone."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import NDArray

from ...jit.rows import Row

# A vehicle's tables by name, "history" among them. Fields are reached as `table["name"]`.
NamedTables: TypeAlias = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class SectionSchema:
    """What a section holds now, and how to get that from state that an earlier release stored.

    Stored fields are matched by name. A new field, or a longer array's new cells, begin as zeros.
    """

    name: str
    # Raise it with any change to the section's rows or their meaning.
    version: int
    # Where zeros will not do: `upgrades[n]` edits the stored tables from version n - 1 to n.
    upgrades: Mapping[int, Callable[[NamedTables], None]] = field(default_factory=dict)
    # Fills the zeroed tables of a vehicle that lacks this section. With none, that is refused.
    rebuild: Callable[[NamedTables], None] | None = None
    # A predictor's section has up to two tables: NAME with one row, and NAME.trips by slot.
    per_vehicle: type[Row] | None = None
    per_open_trip: type[Row] | None = None


class Section(NamedTuple):
    """Another layer's state, which `Vehicle.to_bytes` carries without looking inside."""

    version: int
    data: bytes


HISTORY = SectionSchema("history", 1)
COUNTERS = SectionSchema("counters", 1)
LEDGER = SectionSchema("ledger", 1)
PREDICTION = SectionSchema("prediction", 1)
PLACES = SectionSchema("places", 1)
COUNTS = SectionSchema("counts", 1)
ORACLE = SectionSchema("oracle", 1)
