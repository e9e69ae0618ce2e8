"""A program that turns the workbook on its standard input into a line of JSON for each sheet.

calamine holds every cell up to the furthest one, and aborts its process if they do not fit. So it
runs here, under a cap on memory, which holds whatever the file's markup says. The arguments are
the most bytes of memory, cells in a sheet, and bytes of text.
"""

import csv
import io
import json
import resource
import sys
from contextlib import suppress
from datetime import date, datetime, time

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook

PAST_A_LIMIT = 3


def main(max_memory: int, max_cells: int, max_text: int) -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(ValueError):  # A lower cap holds already.
        resource.setrlimit(resource.RLIMIT_AS, (max_memory, max_memory))
    book = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
    for title in book.sheet_names:
        sheet = book.get_sheet_by_name(title)
        if sheet.end:
            if (sheet.end[0] + 1) * (sheet.end[1] + 1) > max_cells:
                raise MemoryError
            if (max_text := max_text - len(text := _as_csv(sheet))) < 0:
                raise MemoryError
            print(json.dumps([title, text]))


def _as_csv(sheet: CalamineSheet) -> str:
    # Midnight comes as a bare date, and is a time only in a column of other times.
    timed = {at for row in sheet.iter_rows() for at, it in enumerate(row) if type(it) is datetime}
    csv.writer(text := io.StringIO(), quoting=csv.QUOTE_ALL).writerows(
        [_text(cell, at in timed) for at, cell in enumerate(row)] for row in sheet.iter_rows()
    )
    return text.getvalue()


def _text(cell: object, is_timed: bool) -> str:
    if is_timed and type(cell) is date:
        return str(datetime.combine(cell, time()))
    if isinstance(cell, float):
        return str(cell).removesuffix(".0")
    return " ".join(str(cell).splitlines())


if __name__ == "__main__":
    try:
        main(*map(int, sys.argv[1:]))
    except MemoryError:
        sys.exit(PAST_A_LIMIT)
    except CalamineError as error:
        sys.exit(PAST_A_LIMIT if "limit exceeded" in str(error).lower() else str(error)[:200])
