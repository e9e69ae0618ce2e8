"""How much a file may ask of the reader. docs/your-data.md states each of these limits."""

from ...schemas.errors import UnusableInputError

MAX_NESTING = 100
MAX_LINE_BYTES = 16 * 2**20
MAX_WORKBOOK_CELLS = 15_000_000
_MAX_EXPANSION, _EXPANSION_FLOOR_BYTES = 250, 64 * 2**20
_MAX_BAD_ROWS = 200_000


def past_limit(file_name: str, limit: str, fact: str) -> UnusableInputError:
    return UnusableInputError(f"{file_name} is past the {limit} limit: {fact}")


def check_nesting(file_name: str, depth: int) -> None:
    if depth > MAX_NESTING:
        raise past_limit(file_name, "nesting", f"it is over {MAX_NESTING} levels deep; flatten it")


def check_line(file_name: str, size: int) -> None:
    if size > MAX_LINE_BYTES:
        fact = f"a line, cell, tag or JSON item is over {MAX_LINE_BYTES >> 20} MiB; shorten it"
        raise past_limit(file_name, "line length", fact)


def workbook_memory(stored: int) -> int:
    """Room for a sparse sheet of the most cells, and for a full one in proportion to the file."""
    return min(640 * 2**20 + 100 * stored, 2**31)


def most_unpacked(packed: int) -> int:
    return max(_EXPANSION_FLOOR_BYTES, _MAX_EXPANSION * packed)


def check_expansion(file_name: str, packed: int, unpacked: int) -> None:
    if unpacked > most_unpacked(packed):
        fact = f"it unpacks to over {_MAX_EXPANSION} times its size; if that is right, unpack it"
        raise past_limit(file_name, "expansion", fact + " or save it as plain CSV")


def check_bad_rows(file_name: str, bad: int, total: int, example: str) -> None:
    if bad > max(_MAX_BAD_ROWS, 0.9 * total):
        fact = f"over {_MAX_BAD_ROWS:,} rows, and over nine in ten so far, are bad; {example}"
        raise past_limit(file_name, "bad rows", fact)
