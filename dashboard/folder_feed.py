"""Feed the dashboard from the files that `tripcast run` wrote."""

from collections.abc import Generator
from itertools import islice
from pathlib import Path

from tripcast.dashboard.feed import BATCH_RECORDS, Batch, Record, Stream
from tripcast.schemas.errors import UnusableInputError

_FILES = {
    Stream.REGRET: "regret.jsonl",
    Stream.DEAD_LETTERS: "dead-letters.jsonl",
    Stream.PREDICTIONS: "predictions.jsonl",
}
_LONGEST_LINE_BYTES = 1024 * 1024


class FolderFeed:
    def __init__(self, folder: Path) -> None:
        for name in _FILES.values():
            if not (folder / name).is_file():
                raise UnusableInputError(
                    f"{folder} holds no {name}; name the --out folder of `tripcast run`"
                )
        self.name = folder.resolve().name.encode(errors="replace").decode()
        self._records = _read_files(folder)

    def read(self) -> Batch:
        records = list(islice(self._records, BATCH_RECORDS))
        return Batch("catching_up" if records else "complete", records)

    def close(self) -> None:
        self._records.close()


def _read_files(folder: Path) -> Generator[Record, None, None]:
    for stream, name in _FILES.items():
        with (folder / name).open("rb") as file:
            for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE_BYTES), b"")):
                if line.strip():
                    yield Record(stream, 0, number, 0, line)
