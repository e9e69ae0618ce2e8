"""Put any number of trips or fixes in order in bounded memory, through a temporary file."""

import weakref
from collections.abc import Iterable, Iterator
from itertools import pairwise
from tempfile import SpooledTemporaryFile, gettempdir

import numpy as np
import pyarrow as pa

from ..schemas.errors import TripcastError

RUN_ROWS = 2**18
_PIECES_IN_A_RUN = 64


class Stretches:
    """Iterating gives all the rows, in rising ranges of `key` that hold about `run_rows` each.

    The caller sorts each such stretch in memory. Rows that tie on `key`, an integer column, come
    in the same stretch. They are stored in small pieces that each cover a narrow range of the key,
    so a stretch is gathered from the few pieces that reach into it.
    """

    def __init__(self, batches: Iterable[pa.RecordBatch], key: str, run_rows: int = 0) -> None:
        self._key, self._run_rows = key, run_rows or RUN_ROWS
        # The file has no name, and only its owner may read it.
        self._file = SpooledTemporaryFile(max_size=2**24)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        # For each piece: its least and greatest key, and where it lies in the file.
        self._pieces: list[tuple[int, int, int, int]] = []
        run: list[pa.RecordBatch] = []
        rows = 0
        for batch in filter(len, batches):
            run.append(batch)
            if (rows := rows + len(batch)) >= self._run_rows:
                self._store(run)
                run, rows = [], 0
        if run:
            self._store(run)

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        cuts = set(sorted(least for least, *_ in self._pieces)[::_PIECES_IN_A_RUN])
        for low, high in pairwise([*sorted(cuts), np.iinfo(np.int64).max]):
            reaching = (each[2:] for each in self._pieces if each[0] < high and each[1] >= low)
            yield pa.concat_batches([self._read(*where, low, high) for where in reaching])

    def _read(self, offset: int, size: int, low: int, high: int) -> pa.RecordBatch:
        self._file.seek(offset)
        piece = pa.ipc.read_record_batch(self._file.read(size), self._schema)
        first, end = np.asarray(piece[self._key]).searchsorted([low, high])
        # A part is copied, so that the rest of its piece is freed.
        return piece if end - first == len(piece) else piece.take(np.arange(first, end))

    def _store(self, run: list[pa.RecordBatch]) -> None:
        rows, size = pa.concat_batches(run), self._run_rows // _PIECES_IN_A_RUN
        self._schema, keys = rows.schema, np.asarray(rows[self._key])
        order = keys.argsort(kind="stable")
        for piece in np.split(order, range(size, len(order), size)):
            data = rows.take(piece).serialize()
            self._pieces.append((keys[piece[0]], keys[piece[-1]], self._file.tell(), len(data)))
            try:
                self._file.write(data)
            except OSError:
                raise no_room() from None


def no_room() -> TripcastError:
    return TripcastError(f"no room to sort the rows in {gettempdir()}; set TMPDIR to a larger disk")
