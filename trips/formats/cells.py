"""What every kind of table gives its reader."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import pyarrow as pa

from tripcast.trips.columns import Integers
from tripcast.trips.formats.source import Source
from tripcast.trips.headers import Layout

BATCH_ROWS = 32_768


class BrokenRow(NamedTuple):
    line: int
    text: bytes
    message: str


@dataclass(frozen=True)
class Cells:
    """Some rows, under our column names. Text is trimmed, but otherwise as the file has it."""

    columns: dict[str, pa.Array]
    lines: Integers
    # Gives a row as the file has it, for its dead letter.
    quote: Callable[[int], bytes]
    # Rows that could not even be split into cells.
    broken: Sequence[BrokenRow] = ()


class Sheet(Protocol):
    source: Source
    layout: Layout

    def batches(self) -> Iterator[Cells]: ...
