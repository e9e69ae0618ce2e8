"""An export's folder: its manifest, its checksums, and how it comes to be whole or absent."""

import fcntl
import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Final

import orjson
from pydantic import BaseModel, ValidationError

from ...model.registry import PREDICTORS, stored_name
from ...model.settings import ModelSettings
from ...schemas.errors import TripcastError, UnusableInputError
from ..state.checkpoint import Checkpoint
from ..state.store import StoreError

EXPORT_FORMAT: Final = 1
MANIFEST, CHECKSUMS, ERASURES = "manifest.json", "SHA256SUMS", "erasures.jsonl"
TRIPS, PLACES = "trips.parquet", "places.geojson"


class Manifest(BaseModel):
    """What an export is of. docs/state-format.md describes the fields."""

    format: int = EXPORT_FORMAT
    export_id: str
    time: str
    tripcast_version: str
    app_id: str
    predictions_topic: str
    erasures_topic: str
    topic_identities: dict[str, str]
    vehicles: int
    trips: int
    # Each partition's `Checkpoint` as it was stored, whatever its format.
    checkpoints: list[dict[str, Any]]


class Export:
    """An export on disk. Opening it checks the manifest; `verify` checks any other file."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        try:
            lines = (folder / CHECKSUMS).read_text(errors="replace").splitlines()
        except (FileNotFoundError, NotADirectoryError):
            raise UnusableInputError(
                f"{folder} is no export: it has no {CHECKSUMS}. Give a folder that "
                "`tripcast export --out` made; for a file of trips, use `tripcast seed`"
            ) from None
        self._digests = {line[66:]: line[:64] for line in lines}
        try:
            fields = orjson.loads(self.verify(MANIFEST).read_bytes())
            if fields["format"] > EXPORT_FORMAT:
                raise UnusableInputError(
                    f"{folder} has format {fields['format']}, and this tripcast reads up to "
                    f"{EXPORT_FORMAT}; upgrade tripcast"
                )
            self.manifest = Manifest.model_validate(fields)
            stored = map(orjson.dumps, self.manifest.checkpoints)
            self.checkpoints = list(map(Checkpoint.from_bytes, stored))
        except (ValidationError, ValueError, KeyError, TypeError, StoreError):
            raise self.damage(MANIFEST, "is not a manifest") from None

    @property
    def state_files(self) -> list[str]:
        return list(map(state_file, range(len(self.checkpoints))))

    def verify(self, name: str) -> Path:
        """The file's path, once it is known to be as it was written."""
        path = self.folder / name
        if not path.is_file():
            raise self.damage(name, "is missing")
        if _digest(path) != self._digests.get(name):
            raise self.damage(name, "does not match its checksum")
        return path

    def damage(self, name: str, fault: str) -> UnusableInputError:
        return UnusableInputError(
            f"the export {self.folder} is damaged: {name} {fault}; use another copy of it"
        )


def state_file(partition: int) -> str:
    return f"state/{partition:05}.parquet"


def settings_for(checkpoint: Checkpoint, given: ModelSettings) -> ModelSettings:
    """`given`, but for the settings that the state beside this checkpoint depends on."""
    values = given.model_dump() | dict(checkpoint.model_settings)
    if values["predictor"] not in PREDICTORS:  # So that no stored text is ever imported.
        raise UnusableInputError(
            f"the stored state is of the unknown predictor {values['predictor']!r}"
        )
    if values["predictor"] == stored_name(given.predictor):
        values["predictor"] = given.predictor
    else:
        values["weights_file"] = None
    return ModelSettings(**values)


@contextmanager
def whole_folder(out: Path) -> Iterator[Path]:
    """A folder to fill. If the block ends well, it gets its checksums and becomes `out`.

    Its name is fixed, so the next export to `out` clears what a killed one has left.
    """
    out = out.resolve()
    if os.path.ismount(out) or (out.exists() and (not out.is_dir() or any(out.iterdir()))):
        raise UnusableInputError(
            f"{out} exists, and an export replaces nothing; give --out a new folder"
        )
    partial = out.with_name(f".{out.name[:200]}.partial")
    try:
        partial.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise UnusableInputError(f"cannot write {out}: {error.strerror}") from None
    with _opened(partial) as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise TripcastError(f"another export is writing {out}") from None
        try:
            for left in partial.iterdir():
                shutil.rmtree(left) if left.is_dir() else left.unlink()
            yield partial
            _seal(partial)
            partial.rename(out)
        except BaseException:
            shutil.rmtree(partial, ignore_errors=True)
            raise
    _sync(out.parent)


def _seal(folder: Path) -> None:
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    lines = (f"{_digest(path)}  {path.relative_to(folder)}\n" for path in files)
    (folder / CHECKSUMS).write_text("".join(lines))
    for path in (*folder.rglob("*"), folder):
        _sync(path)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _sync(path: Path) -> None:
    with _opened(path) as descriptor:
        os.fsync(descriptor)


@contextmanager
def _opened(path: Path) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
