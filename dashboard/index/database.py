"""Open the index's SQLite file, and read and write its rows by column name."""

import sqlite3
from collections.abc import Iterable
from pathlib import Path

from ...schemas.errors import TripcastError
from .migration import migrate_from_format_1
from .rows import Row
from .sphere import has_driven_on
from .tables import FORMAT, SCHEMA

FILE_NAME = "dashboard.sqlite"

_PRAGMAS = """
PRAGMA cache_size = -65536;
PRAGMA secure_delete = ON;
-- Without this, a row that a repeated event replaces would stay in the totals.
PRAGMA recursive_triggers = ON;
"""
# A write-ahead log would keep erased rows after their commit, and this journal does not.
_DURABLE = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = TRUNCATE;
BEGIN EXCLUSIVE; COMMIT;
"""


class IndexInUseError(TripcastError):
    """Another dashboard has the index open."""


def open_database(path: Path | None) -> sqlite3.Connection:
    """The index kept in this file, or with none, one that ends with this process."""
    if path is None:
        # With no name, SQLite unlinks its file at once, so not even a crash leaves places behind.
        return _prepared("", "PRAGMA journal_mode = MEMORY;")
    kind = TripcastError
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        path.touch(0o600)
        return _prepared(path, _DURABLE)
    except OSError as error:
        cause = error.strerror
    except sqlite3.Error as error:
        cause = str(error)
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            kind, cause = IndexInUseError, "another dashboard is using it"
    raise kind(f"cannot open the index {path}: {cause}; choose another --index-dir")


def select(db: sqlite3.Connection, query: str, *values: object) -> list[Row]:
    return [dict(row) for row in db.execute(query, values)]


def replace(db: sqlite3.Connection, table: str, rows: Iterable[Row]) -> None:
    columns = (column["name"] for column in db.execute(f"PRAGMA table_info({table})"))
    db.executemany(f"REPLACE INTO {table} VALUES (:{', :'.join(columns)})", rows)


def _prepared(path: Path | str, journal: str) -> sqlite3.Connection:
    db = sqlite3.connect(path, timeout=1, check_same_thread=False)
    db.row_factory = sqlite3.Row
    db.create_function("has_driven_on", 4, has_driven_on, deterministic=True)
    db.executescript(_PRAGMAS + journal)
    (found,) = db.execute("PRAGMA user_version").fetchone()
    if found == 0:
        db.executescript(f"BEGIN; {SCHEMA} PRAGMA user_version = {FORMAT}; COMMIT;")
    elif found == 1:
        migrate_from_format_1(db)
    elif found != FORMAT:
        db.close()
        raise TripcastError(
            f"{path} has format {found}, and this version reads format {FORMAT}; "
            "upgrade tripcast, or choose another --index-dir"
        )
    return db
