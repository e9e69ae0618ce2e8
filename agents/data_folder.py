"""A worker's own folder for RocksDB."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from tripcast.schemas.errors import UnusableInputError


@contextmanager
def claim_folder(data_dir: Path, app_id: str) -> Iterator[Path]:
    """The first folder under `data_dir` that no running worker of this application has."""
    for slot in count():
        folder = data_dir / app_id / f"worker-{slot}"
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = (folder / "lock").open("wb")
        except OSError as error:
            raise UnusableInputError(
                f"cannot write to {folder}: {error.strerror}; choose another --data-dir"
            ) from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            yield folder
            return
