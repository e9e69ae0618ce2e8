"""CSV in its many dialects.

Arrow reads each block whose lines are all plain rows. Any other block is read line by line, so
that a bad row costs only itself and every row knows its line number.
"""

import csv
import re
from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from tripcast.schemas.errors import UnusableInputError
from tripcast.trips.formats.cells import BrokenRow, Cells
from tripcast.trips.formats.source import LONGEST_LINE_BYTES, Source
from tripcast.trips.headers import Layout, count_known, find_layout
from tripcast.trips.settings import FileSettings
from tripcast.trips.writing import unescape_cell

_MOST_TITLE_LINES = 200
_MOST_LINES_IN_A_ROW = 200
_NOT_ASCII = re.compile(r"[^\x00-\x7f\ufffd]")

# The default of 128 KiB would refuse a row for an unused cell, such as the drawing of a route.
csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE_BYTES))


class DelimitedSheet:
    def __init__(
        self, source: Source, settings: FileSettings, notify: Callable[[str], None]
    ) -> None:
        self.source = source
        self._notify = notify
        self._is_utf8 = True if source.encoding else None
        self._header_line, self._separator, self.layout = self._find_header(settings.chosen_headers)
        self._least_width = max(at for at, header in enumerate(self.layout.headers) if header) + 1

    def batches(self) -> Iterator[Cells]:
        blocks = self._blocks()
        lines = next(blocks, b"").splitlines(keepends=True)
        block, line = b"".join(lines[self._header_line :]), self._header_line + 1
        del lines
        while block := block or next(blocks, b""):
            count = block.count(b"\n")
            if b"\r" in block:
                count += block.count(b"\r") - block.count(b"\r\n")
            if cells := self._at_once(block, line, count):
                block, line = b"", line + count
            else:
                cells, block, line = self._line_by_line(block, line, blocks)
            yield self._tidy(cells)

    def _find_header(self, chosen: dict[str, str]) -> tuple[int, str, Layout]:
        """The first line that names every column needed, or the complaint about the likeliest."""
        most_known = 0
        complaint = UnusableInputError(
            f"{self.source.name} has no header that is recognised; begin it with a line such as "
            "vehicle_id,start_time,end_time,end_lat,end_lon, or use --column vehicle_id=NAME"
        )
        top = next(self._blocks(), b"").splitlines()[:_MOST_TITLE_LINES]
        for number, line in enumerate(top, 1):
            # Spaces part words too, so they count only in a line with no other separator.
            for separator in [each for each in ",;\t|" if ord(each) in line] or " ":
                headers = [cell.strip() for cell in _split(line[:65_536], separator)]
                if not (known := count_known(headers, chosen)):
                    continue
                try:
                    layout = find_layout(headers, chosen, self.source.name)
                except UnusableInputError as error:
                    if known > most_known:
                        most_known, complaint = known, error
                    continue
                # A sentence such as "time lat lon of our cars" is a title.
                if separator != " " or known > len(headers) / 2:
                    return number, separator, layout
        raise complaint

    def _blocks(self) -> Iterator[bytes]:
        """Valid UTF-8. The first block that is not ASCII decides the file's encoding."""
        for block in self.source.blocks():
            if block.isascii():
                yield block
                continue
            text = block.decode(errors="replace")
            if self._is_utf8 is None:
                faults = text.count("\ufffd") - block.count("\ufffd".encode())
                self._is_utf8 = faults <= _NOT_ASCII.subn("", text)[1]
                if not self._is_utf8:
                    self._notify("Text that is not UTF-8 is read as Windows-1252; see --encoding.")
            yield (text if self._is_utf8 else block.decode("cp1252", "replace")).encode()

    def _at_once(self, block: bytes, first_line: int, count: int) -> Cells | None:
        quoted = b'"' in block
        if (quoted and block.count(b'"') % 2) or len(block) > LONGEST_LINE_BYTES:
            return None
        if (quoted and f'{self._separator} "'.encode() in block) or self._separator == " ":
            return None
        names = [str(at) for at in range(len(self.layout.headers))]
        used = sorted({str(at) for at in self.layout.index.values()})
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(block),
                arrow_csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(block) + 1
                ),
                arrow_csv.ParseOptions(delimiter=self._separator, newlines_in_values=quoted),
                arrow_csv.ConvertOptions(
                    include_columns=used, column_types=dict.fromkeys(used, pa.string())
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != count:
            return None
        texts: list[bytes] = []

        def quote(row: int) -> bytes:
            if not texts:
                texts.extend(block.splitlines())
            return texts[row]

        columns = {name: table[str(at)].combine_chunks() for name, at in self.layout.index.items()}
        return Cells(columns, np.arange(first_line, first_line + count), quote)

    def _line_by_line(
        self, block: bytes, line: int, blocks: Iterator[bytes]
    ) -> tuple[Cells, bytes, int]:
        """Also gives what is left of any block that a row ran into, and the next line's number."""
        waiting = deque(block.splitlines(keepends=True))
        last_line = line + len(waiting)
        columns: dict[str, list[str]] = {name: [] for name in self.layout.index}
        texts, lines, broken = [], [], []
        while line < last_line:
            text, spanned = waiting.popleft(), 1
            cells = _split(text, self._separator)
            if _is_open(cells):
                if len(waiting) < _MOST_LINES_IN_A_ROW and line + len(waiting) < last_line:
                    waiting.extend(next(blocks, b"").splitlines(keepends=True))
                more = self._rest_of_row(text, waiting)
                text += b"".join(waiting.popleft() for _ in range(more))
                cells, spanned = _split(text, self._separator), 1 + more
            if fault := self._fault(text, cells):
                is_comment = text.startswith(b"#") and len(cells) <= self._least_width / 2
                if any(map(str.strip, cells)) and not is_comment:
                    broken.append(BrokenRow(line, text.rstrip(b"\r\n"), fault))
            else:
                for name, at in self.layout.index.items():
                    columns[name].append(cells[at])
                texts.append(text.rstrip(b"\r\n"))
                lines.append(line)
            line += spanned
        arrays = {name: pa.array(column, pa.string()) for name, column in columns.items()}
        batch = Cells(arrays, np.array(lines, np.int64), texts.__getitem__, broken)
        return batch, b"".join(waiting), line

    def _rest_of_row(self, text: bytes, waiting: deque[bytes]) -> int:
        """How many more lines close this one's quote. A stray quote must swallow no good rows."""
        separator = self._separator.encode()
        full = self._least_width - 1
        if waiting and min(text.count(separator), waiting[0].count(separator)) >= full:
            return 0
        for count, more in enumerate(islice(waiting, _MOST_LINES_IN_A_ROW), 1):
            text += more
            if b'"' in more and not _is_open(cells := _split(text, self._separator)):
                return 0 if self._fault(text, cells) else count
        return 0

    def _fault(self, text: bytes, cells: list[str]) -> str | None:
        width = len(self.layout.headers)
        if len(text) > LONGEST_LINE_BYTES:
            return f"the row is over {LONGEST_LINE_BYTES} bytes; shorten it"
        if _is_open(cells):
            return "the row opens a quote that it never closes; remove or double that quote"
        if len(cells) < self._least_width or any(map(str.strip, cells[width:])):
            return (
                f"the row has {len(cells)} cells and the header {width}; "
                "give it every cell, and quote any that holds the separator"
            )
        cells += [""] * (width - len(cells))
        return None

    def _tidy(self, cells: Cells) -> Cells:
        """Trim, unescape, and leave out empty rows and the headers of files joined end to end."""
        columns = {name: pc.utf8_trim_whitespace(each) for name, each in cells.columns.items()}
        for name in columns.keys() & {"vehicle_id", "trip_id"}:
            if pc.any(pc.match_substring(columns[name], "'")).as_py():
                columns[name] = pa.array(map(unescape_cell, columns[name].to_pylist()), pa.string())
        lat = "lat" if self.layout.holds_fixes else "end_lat"
        keep = np.asarray(pc.not_equal(columns[lat], self.layout.headers[self.layout.index[lat]]))
        keep = keep & np.any([np.asarray(pc.binary_length(each)) for each in columns.values()], 0)
        if keep.all():
            return Cells(columns, cells.lines, cells.quote, cells.broken)
        rows = np.flatnonzero(keep)
        columns = {name: each.take(rows) for name, each in columns.items()}
        return Cells(columns, cells.lines[rows], lambda row: cells.quote(rows[row]), cells.broken)


def _split(line: bytes, separator: str) -> list[str]:
    text = line.decode(errors="replace").rstrip("\r\n")
    if '"' not in text:
        return text.split() if separator == " " else text.split(separator)
    try:
        cells = next(csv.reader([text + "\0\n"], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [text]
    # The NUL tells a quote left open from a closed cell that ends in a line break.
    cells[-1] = cells[-1].removesuffix("\0")
    return cells


def _is_open(cells: list[str]) -> bool:
    return bool(cells) and cells[-1].endswith("\0\n")
