"""Feed the dashboard from the files that `tripcast run` wrote."""

from codecs import BOM_UTF8
from collections.abc import Generator
from itertools import islice
from pathlib import Path

from ...schemas.errors import UnusableInputError
from .batch import BATCH_RECORDS, Batch, Record, Stream

_LONGEST_LINE_BYTES = 1024 * 1024


class FolderFeed:
    """Reads a results folder once, and the regret of another if one is given as its shadow."""

    def __init__(self, folder: Path, shadow: Path | None = None) -> None:
        # Ends come first, so that the index can tell which forecasts are too old to keep.
        files = {
            Stream.REGRET: folder / "regret.jsonl",
            Stream.DEAD_LETTERS: folder / "dead-letters.jsonl",
            Stream.PREDICTIONS: folder / "predictions.jsonl",
        }
        if shadow:
            files[Stream.SHADOW_REGRET] = shadow / "regret.jsonl"
        for path in files.values():
            if not path.is_file():
                raise UnusableInputError(
                    f"{path.parent} holds no {path.name}; name the --out folder of `tripcast run`"
                )
        if (updates := folder / "updates.jsonl").is_file():
            files[Stream.UPDATES] = updates
        self.name = folder.resolve().name.encode(errors="replace").decode()
        self._records = _read_files(files)

    def read(self) -> Batch:
        records = list(islice(self._records, BATCH_RECORDS))
        return Batch("catching_up" if records else "complete", records)

    def close(self) -> None:
        self._records.close()


def _read_files(files: dict[Stream, Path]) -> Generator[Record, None, None]:
    for stream, path in files.items():
        with path.open("rb") as file:
            for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE_BYTES), b"")):
                if event := line.removeprefix(BOM_UTF8).strip():
                    yield Record(stream, 0, number, None, event)
