"""Which tables a vehicle's buffer holds, and the description of them that is stored with it."""

import struct
from collections.abc import Mapping, Sequence
from itertools import accumulate, groupby
from operator import sub
from typing import Any, NamedTuple, Self

import numpy as np
import orjson
from numpy.typing import NDArray

from ...jit.compiling import kernel
from .records import Trip
from .sections import HISTORY, SectionSchema
from .tables import KEPT, ROW_OF, Buffer

_SPAN = struct.Struct("<2q")


class Arrangement:
    """Named tables in a buffer that begins with their offsets."""

    def __init__(self, row_types: Mapping[str, np.dtype[np.void]]) -> None:
        self.row_types = row_types
        self._numbers = {name: number for number, name in enumerate(row_types)}
        self._row_bytes = [row.itemsize for row in row_types.values()]
        self._offsets = struct.Struct(f"<{len(row_types) + 1}q")

    def table(self, buffer: Buffer, name: str) -> NDArray[Any]:
        start, stop = _SPAN.unpack_from(buffer.data, 8 * self._numbers[name])
        row = self.row_types[name]
        return np.ndarray((stop - start) // row.itemsize, row, buffer, start)

    def capacities(self, buffer: Buffer) -> dict[str, int]:
        at = self._offsets.unpack_from(buffer.data)
        spans = zip(self.row_types, at, at[1:], self._row_bytes, strict=False)
        return {name: (stop - start) // size for name, start, stop, size in spans}

    def allocate(self, rows: Mapping[str, int]) -> Buffer:
        """A buffer of zeros, with that many rows in each named table and none in the others."""
        return self._allocate(rows, [0] * len(self._row_bytes))

    def resized(self, buffer: Buffer, rows: Mapping[str, int]) -> Buffer:
        """A copy with that many rows in each named table, cut short or padded with zeros."""
        at = self._offsets.unpack_from(buffer.data)
        copy = self._allocate(rows, list(map(sub, at[1:], at)))
        _copy_tables(buffer, copy, len(self._row_bytes))
        return copy

    def _allocate(self, rows: Mapping[str, int], sizes: list[int]) -> Buffer:
        for name, count in rows.items():
            number = self._numbers[name]
            sizes[number] = (count * self._row_bytes[number] + 7) & -8
        offsets = list(accumulate(sizes, initial=self._offsets.size))
        buffer = np.zeros(offsets[-1], np.uint8)
        self._offsets.pack_into(buffer.data, 0, *offsets)
        return buffer


class Description(NamedTuple):
    """All that a later release needs in order to read a vehicle's bytes."""

    versions: dict[str, int]
    # The history's, then that of each table of the buffer, in order.
    row_types: dict[str, np.dtype[np.void]]

    def to_json(self) -> bytes:
        tables = {name: _spelled(row) for name, row in self.row_types.items()}
        return orjson.dumps({"sections": self.versions, "tables": tables})

    @classmethod
    def from_json(cls, text: bytes) -> Self:
        found = orjson.loads(text)
        return cls(found["sections"], {name: _parsed(row) for name, row in found["tables"].items()})


class Layout(Arrangement):
    """The tables of this release, followed by those of one predictor's sections."""

    def __init__(self, predictor_sections: Sequence[SectionSchema] = ()) -> None:
        self.section_of = {name: kept.section for name, kept in KEPT.items()}
        rows = dict(ROW_OF)
        self.per_vehicle, self.per_open_trip = list[str](), list[str]()
        for section in predictor_sections:
            for name, row, names in (
                (section.name, section.per_vehicle, self.per_vehicle),
                (f"{section.name}.trips", section.per_open_trip, self.per_open_trip),
            ):
                if row:
                    rows[name], self.section_of[name] = row, section
                    names.append(name)
        super().__init__({name: row.DTYPE for name, row in rows.items()})
        self.sections = {each.name: each for each in (HISTORY, *self.section_of.values())}
        if len(rows) != len(ROW_OF) + len(self.per_vehicle) + len(self.per_open_trip):
            raise ValueError("a predictor's section has the name of another table")
        self.versions = {name: section.version for name, section in self.sections.items()}
        row_types = {"history": Trip.DTYPE, **self.row_types}
        self.description = Description(self.versions, row_types).to_json()

    def with_predictor(self, rows: dict[str, int]) -> dict[str, int]:
        """These row counts, and those of the predictor's tables that follow from them."""
        per_open_trip = dict.fromkeys(self.per_open_trip, rows["open_trips"])
        return rows | dict.fromkeys(self.per_vehicle, 1) | per_open_trip


@kernel
def _copy_tables(source: Buffer, target: Buffer, tables: int) -> None:
    old, new = source.view(np.int64), target.view(np.int64)
    for table in range(tables):
        old_word, new_word = old[table] // 8, new[table] // 8
        for word in range(min(old[table + 1] - old[table], new[table + 1] - new[table]) // 8):
            new[new_word + word] = old[old_word + word]


def _spelled(row: np.dtype[np.void]) -> str:
    """As in "f8 x y z;i8 id;(43,)f8 weights"."""

    def kind_of(name: str) -> str:
        shape, number = row[name].shape, row[name].base.str[1:]
        return f"{shape}{number}".replace(" ", "") if shape else number

    groups = groupby(row.names or (), kind_of)
    return ";".join(" ".join((kind, *names)) for kind, names in groups)


def _parsed(spelled: str) -> np.dtype[np.void]:
    groups = map(str.split, spelled.split(";"))
    return np.dtype([(name, kind) for kind, *names in groups for name in names], align=True)
