"""Feed the dashboard from the files that `tripcast run` wrote."""

from codecs import BOM_UTF8
from collections.abc import Generator
from itertools import islice
from pathlib import Path

from ...schemas.errors import UnusableInputError
from .batch import BATCH_RECORDS, Bookmarks, FeedBatch, FeedRecord, Offset, Stream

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
        for stream, name in (Stream.UPDATES, "updates.jsonl"), (Stream.STOPS, "stops.jsonl"):
            if (folder / name).is_file():
                files[stream] = folder / name
        self.name = folder.resolve().name.encode(errors="replace").decode()
        self._files = files
        # A record's offset is that of its first byte.
        self._next_offsets = dict.fromkeys(files, 0)
        self._records = self._read_files()

    def identify(self) -> str:
        """Changes when any of the files does."""
        found = {stream: path.stat() for stream, path in self._files.items()}
        return ", ".join(f"{n} {file.st_size} {file.st_mtime_ns}" for n, file in found.items())

    def resume(self, read: Bookmarks) -> None:
        self._next_offsets |= {each.stream: each.offset for each in read.next_offsets}

    def read(self) -> FeedBatch:
        records = list(islice(self._records, BATCH_RECORDS))
        reached = [Offset(stream, 0, offset) for stream, offset in self._next_offsets.items()]
        return FeedBatch("catching_up" if records else "complete", records, next_offsets=reached)

    def close(self) -> None:
        self._records.close()

    def _read_files(self) -> Generator[FeedRecord, None, None]:
        for stream, path in self._files.items():
            try:
                with path.open("rb") as file:
                    offset = file.seek(self._next_offsets[stream])
                    while line := file.readline(_LONGEST_LINE_BYTES):
                        self._next_offsets[stream] = offset + len(line)
                        if event := line.removeprefix(BOM_UTF8).strip():
                            yield FeedRecord(stream, 0, offset, None, event)
                        offset += len(line)
            except OSError as error:
                raise UnusableInputError(f"cannot read {path}: {error.strerror}") from None
