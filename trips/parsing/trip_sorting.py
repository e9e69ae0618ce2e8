"""Sort any number of trips in bounded memory, through a temporary file."""

import weakref
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from tempfile import SpooledTemporaryFile, gettempdir

import numpy as np
import pyarrow as pa

from ...schemas.errors import TripcastError

RUN_ROWS = 2**18
_PIECES_IN_A_RUN = 64


class SortedRows:
    """Iterating gives all the rows in order of `keys`, about `RUN_ROWS` at a time.

    Rows are stored in small pieces, each of which covers a narrow range of the first key, an
    integer. A stretch of the result is then sorted from the few pieces that reach into it. Rows
    that tie on the first key come in the same stretch.
    """

    def __init__(self, batches: Iterable[pa.RecordBatch], keys: Sequence[str]) -> None:
        self._keys = keys
        self._file = SpooledTemporaryFile(max_size=2**24)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        # For each piece: its least and greatest first key, and where it lies in the file.
        self._pieces: list[tuple[int, int, int, int]] = []
        run: list[pa.RecordBatch] = []
        rows = 0
        for batch in filter(len, batches):
            run.append(batch)
            if (rows := rows + len(batch)) >= RUN_ROWS:
                self._store(run)
                run, rows = [], 0
        if run:
            self._store(run)

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        cuts = set(sorted(least for least, *_ in self._pieces)[::_PIECES_IN_A_RUN])
        for low, high in pairwise([*sorted(cuts), np.iinfo(np.int64).max]):
            parts = []
            for least, greatest, offset, size in self._pieces:
                if least < high and greatest >= low:
                    self._file.seek(offset)
                    piece = pa.ipc.read_record_batch(self._file.read(size), self._schema)
                    first, end = np.asarray(piece[self._keys[0]]).searchsorted([low, high])
                    # A copy, so that the rest of the piece is freed.
                    parts.append(piece.take(np.arange(first, end)))
            yield pa.concat_batches(parts).sort_by([(key, "ascending") for key in self._keys])

    def _store(self, run: list[pa.RecordBatch]) -> None:
        rows, size = pa.concat_batches(run), RUN_ROWS // _PIECES_IN_A_RUN
        self._schema, keys = rows.schema, np.asarray(rows[self._keys[0]])
        order = keys.argsort(kind="stable")
        for piece in np.split(order, range(size, len(order), size)):
            data = rows.take(piece).serialize()
            self._pieces.append((keys[piece[0]], keys[piece[-1]], self._file.tell(), len(data)))
            try:
                self._file.write(data)
            except OSError:
                raise TripcastError(
                    f"no room to sort the trips in {gettempdir()}; set TMPDIR to a larger disk"
                ) from None
