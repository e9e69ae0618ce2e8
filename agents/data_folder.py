"""A worker's own folder for RocksDB."""

import fcntl
import uuid
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

from ..schemas.errors import TripcastError, UnusableInputError
from ..streams.state.rocksdb import PartitionDb, SharedMemory

COPY_PREFIX = "vehicles-"
_ID_PREFIX = "id-"


@contextmanager
def claim_folder(data_dir: Path, app_id: str) -> Iterator[Path]:
    """The first folder under `data_dir` that no running worker of this application has."""
    for slot in count():
        folder = data_dir / app_id / f"worker-{slot}"
        with _lock(folder) as is_ours:
            if is_ours:
                yield folder
                return


def folder_id(folder: Path) -> str:
    """What tells a claimed folder from any other, under whichever host's name it comes back."""
    # The name of an empty file, which even a full disk can usually take.
    for found in folder.glob(f"{_ID_PREFIX}*"):
        return found.name.removeprefix(_ID_PREFIX)
    new_id = uuid.uuid4().hex
    with suppress(OSError):  # The first write of state says what is wrong with the disk.
        (folder / f"{_ID_PREFIX}{new_id}").touch()
    return new_id


@contextmanager
def stored_copies(data_dir: Path, app_id: str) -> Iterator[dict[int, list[PartitionDb]]]:
    """By partition, the copies that all workers have left here. None can use them meanwhile."""
    found = sorted((data_dir / app_id).glob(f"worker-*/{COPY_PREFIX}*"))
    copies, memory = defaultdict(list), SharedMemory(partitions=1)
    for folder in found:
        if (number := folder.name.removeprefix(COPY_PREFIX)).isdecimal():
            copies[int(number)].append(PartitionDb(folder, memory))
    if not copies:
        raise UnusableInputError(
            f"{data_dir} holds no state of {app_id}; give the workers' --data-dir and --app-id"
        )
    with ExitStack() as locks:
        for folder in {each.parent for each in found}:
            if not locks.enter_context(_lock(folder)):
                raise TripcastError(f"a worker is using {folder}; stop it first")
        yield copies


@contextmanager
def _lock(folder: Path) -> Iterator[bool]:
    """False if another process has the folder."""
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
            is_ours = False
        else:
            is_ours = True
        yield is_ours
