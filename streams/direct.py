"""Run the engine on a file's records with no broker, as a worker would on that backlog."""

import time
from collections.abc import Iterable, Iterator
from itertools import islice

from ..schemas.dead_letters import dead_letter
from ..schemas.events import FileRecord
from .engine.batch import Batch
from .engine.engine import Engine
from .engine.inbox import Inbox
from .engine.rules import Rules
from .state.cache import VehicleCache
from .state.store import MemoryStore, WritableStore


def run_direct(
    records: Iterable[FileRecord], rules: Rules, store: WritableStore | None = None
) -> Iterator[Batch]:
    """Every batch, in order. The vehicles' final state is left in `store`."""
    run, unread = DirectRun(rules, MemoryStore() if store is None else store), iter(records)
    while chunk := list(islice(unread, rules.engine.batch_events)):
        yield from run.take(chunk)
    yield from run.finish()
    rules.check_zones()


class DirectRun:
    """One engine, which is given a file's records a chunk at a time."""

    def __init__(self, rules: Rules, store: WritableStore) -> None:
        rules = rules.for_whole_input()
        self._store, self._cache_bytes = store, rules.engine.cache_mib * 2**20
        self._inbox = Inbox(kinds=rules.engine.input_kinds)
        self._engine = Engine(rules, VehicleCache(rules.vehicles, store), self._inbox)
        self._now_s = time.time()

    def take(self, chunk: Iterable[FileRecord]) -> Iterator[Batch]:
        inbox, now_us, unusable = self._inbox, int(self._now_s * 1e6), Batch()
        for kind, key, value, line, _, rejection in chunk:
            if rejection:
                unusable.add_dead_letter(key, dead_letter(rejection, key, value, {"line": line}))
            elif kind is not None:
                inbox.by_kind[kind].append(key, value, now_us, line)
        if inbox.plans:  # They come before all else.
            inbox.note_end_of_plans(inbox.plans.fetched_to)
        yield unusable
        yield from self._drain()

    def finish(self) -> Iterator[Batch]:
        ends = [lane.fetched_to for lane in self._inbox.lanes]
        self._inbox.note_end_offsets(ends, more_is_coming=False)
        yield from self._drain()

    def _drain(self) -> Iterator[Batch]:
        while self._engine.has_work(self._now_s):
            self._engine.allow_memory(self._cache_bytes)
            batch = self._engine.step(self._now_s)
            self._store.write(batch.writes)
            yield batch
