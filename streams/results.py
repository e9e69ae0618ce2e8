"""The files that a run writes, and the totals of what went into them."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

import orjson

from ..schemas.errors import UnusableInputError
from ..schemas.outputs import RegretParts
from .engine.batch import Output

# Indexed by `Output`.
FILE_NAMES = (
    "predictions.jsonl",
    "regret.jsonl",
    "dead-letters.jsonl",
    "updates.jsonl",
    "stops.jsonl",
)


class Results:
    """Appends each output to its file, and counts what the summary needs."""

    def __init__(self, files: list[BinaryIO]) -> None:
        self._files = files
        self.written = [0] * len(Output)
        self.dead_letters: Counter[str] = Counter()
        self._replaced: set[str] = set()
        self._reset_regret()
        # Each vehicle's trips and cumulative regret, as of its latest end.
        self.latest: dict[str, tuple[int, RegretParts]] = {}

    def write(self, output: Output, values: Iterable[bytes]) -> None:
        file = self._files[output]
        for value in values:
            file.write(value + b"\n")
            self.written[output] += 1
            if output is Output.REGRET:
                self._count_regret(value)
            elif output is Output.DEAD_LETTERS:
                self.dead_letters[orjson.loads(value)["reason"]] += 1

    def drop_replaced(self) -> None:
        """Leave out the regret events of the trips that later fixes have disproved."""
        if not self._replaced:
            return
        file, written_to = self._files[Output.REGRET], 0
        self._reset_regret()
        file.seek(0)
        while lines := file.readlines(2**20):
            kept = (each for each in lines if orjson.loads(each)["event_id"] not in self._replaced)
            read_to = file.tell()
            file.seek(written_to)
            self.write(Output.REGRET, (line.rstrip(b"\n") for line in kept))
            written_to = file.tell()
            file.seek(read_to)
        file.truncate(written_to)

    def _reset_regret(self) -> None:
        self.written[Output.REGRET] = self.scored = self.hits = self.regret_model_hits = 0
        # The trips that had updates, and their hits at the start and at each quarter.
        self.followed = self.followed_hits = 0
        self.hits_en_route = [0, 0, 0]

    def _count_regret(self, value: bytes) -> None:
        event = orjson.loads(value)
        self._replaced.update(event["replaces"])
        self.latest[event["vehicle_id"]] = event["trip_number"], event["cumulative"]
        if event["hit"] is not None:
            self.scored += 1
            self.hits += event["hit"]
            self.regret_model_hits += bool(event["regret_model_hit"])
        if en_route := event["en_route"]:
            self.followed += 1
            self.followed_hits += bool(event["hit"])
            for at, share in enumerate(("quarter", "half", "three_quarters")):
                self.hits_en_route[at] += en_route[share]


@contextmanager
def writing_results(folder: Path) -> Iterator[Results]:
    """The files take their names only once whole, so a failed run leaves earlier results alone.

    They hold positions, so only their owner may read them.
    """
    drafts = [folder / f".{name}.partial" for name in FILE_NAMES]
    with ExitStack() as cleanup:
        with ExitStack() as open_files:
            files: list[BinaryIO] = []
            try:
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                for draft in drafts:
                    draft.unlink(missing_ok=True)  # One that was left would keep its mode.
                    files.append(open_files.enter_context(open(draft, "x+b", opener=_for_owner)))
                    cleanup.callback(draft.unlink, missing_ok=True)
            except OSError as error:
                raise UnusableInputError(
                    f"cannot write to the folder {folder}: {error.strerror}; choose another --out"
                ) from None
            yield (results := Results(files))
            results.drop_replaced()
        # The dashboard's copy of earlier results has their positions.
        (folder / "dashboard-cache.sqlite").unlink(missing_ok=True)
        for draft, name in zip(drafts, FILE_NAMES, strict=True):
            draft.replace(folder / name)


def _for_owner(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)
