"""The rows of a table that become dead letters."""

import weakref
from base64 import b64decode, b64encode
from collections import Counter
from collections.abc import Iterable, Iterator
from tempfile import SpooledTemporaryFile

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.dead_letters import QUOTED_BYTES, Reason, Rejection
from ...schemas.errors import UnusableInputError
from ...schemas.events import FileRecord
from ..columns import Flags
from ..formats.cells import Cells, Sheet
from ..formats.limits import check_bad_rows
from .extras import are_private

Faults = list[tuple[Flags, Rejection]]


class BadRows:
    """Kept on disk once they are many, since a large file may hold little else."""

    def __init__(self, name_files: bool) -> None:
        self._name_files = name_files
        self._spool = SpooledTemporaryFile(max_size=2**22)  # noqa: SIM115
        weakref.finalize(self, self._spool.close)
        self.reasons: Counter[str] = Counter()
        # Where the first one is, and what is wrong with it.
        self.example = ""
        self._rows_seen = 0

    def __len__(self) -> int:
        return self.reasons.total()

    def __iter__(self) -> Iterator[FileRecord]:
        position = 0
        while True:
            self._spool.seek(position)
            if not (entry := self._spool.readline()):
                return
            position += len(entry)
            line, vehicle_id, text, reason, message = orjson.loads(entry)
            rejection = Rejection(Reason(reason), message)
            yield FileRecord(
                None, vehicle_id.encode() or None, b64decode(text), line, None, rejection
            )

    def sift(self, sheet: Sheet, cells: Cells, faults: Iterable[tuple[Flags, Rejection]]) -> Flags:
        """Keep each bad row with the first of its faults, and say which rows have none."""
        good = np.ones(len(cells.lines), bool)
        # A private row is never quoted, and one that cannot be split may be private.
        private, may_be_private = are_private(cells), "private" in cells.columns
        found = [
            (
                row.line,
                "",
                b"" if may_be_private else row.text,
                Rejection(Reason.BAD_ROW, row.fault),
            )
            for row in cells.broken
        ]
        vehicle_ids = cells.columns.get("vehicle_id")
        for rows, rejection in faults:
            for row in np.flatnonzero(rows & good).tolist():
                vehicle_id = "" if vehicle_ids is None else vehicle_ids[row].as_py()
                text = b"" if private[row] else cells.quote(row)
                found.append((int(cells.lines[row]), vehicle_id, text, rejection))
            good &= ~rows
        for line, vehicle_id, text, rejection in sorted(found, key=lambda each: each[0]):
            self.reasons[rejection.reason.value] += 1
            self.example = self.example or f"{sheet.source.name}, line {line}: {rejection.message}"
            message = rejection.message + (f" (in {sheet.source.name})" if self._name_files else "")
            # One byte more than a dead letter quotes lets it say that it was cut.
            quoted = b64encode(text[: QUOTED_BYTES + 1]).decode()
            entry = (line, vehicle_id[:QUOTED_BYTES], quoted, rejection.reason, message)
            self._spool.write(orjson.dumps(entry) + b"\n")
        self._rows_seen += len(good) + len(cells.broken)
        check_bad_rows(sheet.source.name, len(self), self._rows_seen, self.example)
        return good

    def refuse_file(self) -> UnusableInputError:
        return UnusableInputError(f"no row can be used; {self.example}")


def id_faults(column: pa.Array, name: str, max_length: int) -> Faults:
    lengths = np.asarray(pc.utf8_length(column))
    garbled = np.asarray(pc.match_substring_regex(column, "[\ufffd\\x00]"))
    problems = [
        (
            lengths > max_length,
            f"is over {max_length} characters; shorten it or raise max_id_length",
        ),
        (garbled, "is not readable text; mend it, or set --encoding"),
    ]
    if name == "vehicle_id":
        problems.append((lengths == 0, "is empty; fill it in"))
    return [(rows, Rejection(Reason.BAD_ID, f"{name} {problem}")) for rows, problem in problems]
