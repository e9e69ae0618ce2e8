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
    store = MemoryStore() if store is None else store
    rules = rules.for_whole_input()
    settings = rules.engine
    inbox = Inbox(kinds=settings.input_kinds)
    engine = Engine(rules, VehicleCache(rules.vehicles, store), inbox)
    now_s = time.time()
    now_us = int(now_s * 1e6)

    def drain() -> Iterator[Batch]:
        while engine.has_work(now_s):
            engine.allow_memory(settings.cache_mib * 2**20)
            batch = engine.step(now_s)
            store.write(batch.writes)
            yield batch

    unread = iter(records)
    while chunk := list(islice(unread, settings.batch_events)):
        unusable = Batch()
        for kind, key, value, line, _, rejection in chunk:
            if rejection:
                unusable.add_dead_letter(key, dead_letter(rejection, key, value, {"line": line}))
            elif kind is not None:
                inbox.by_kind[kind].append(key, value, now_us, line)
        if inbox.plans:  # They come before all else.
            inbox.note_end_of_plans(inbox.plans.fetched_to)
        yield unusable
        yield from drain()
    inbox.note_end_offsets([lane.fetched_to for lane in inbox.lanes], more_is_coming=False)
    yield from drain()
    rules.check_zones()
