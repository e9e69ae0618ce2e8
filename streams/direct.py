"""Run the engine on a file's records with no broker, as a worker would on that backlog."""

import time
from collections.abc import Iterable, Iterator
from itertools import islice

from tripcast.schemas.dead_letters import dead_letter
from tripcast.schemas.events import FileRecord
from tripcast.streams.engine.batch import Batch
from tripcast.streams.engine.engine import Engine
from tripcast.streams.engine.inbox import Inbox, Record
from tripcast.streams.engine.rules import Rules
from tripcast.streams.state.keys import MemoryStore


def run_direct(
    records: Iterable[FileRecord], rules: Rules, store: MemoryStore | None = None
) -> Iterator[Batch]:
    """Every batch, in order. The vehicles' final state is left in `store`."""
    store = MemoryStore() if store is None else store
    settings = rules.engine
    inbox = Inbox()
    engine = Engine(rules.for_whole_input(), store, inbox)
    now_s = time.time()
    now_us = int(now_s * 1e6)

    def drain() -> Iterator[Batch]:
        while engine.has_work(now_s):
            batch = engine.step(now_s, settings.cache_mib * 2**20)
            store.write(batch.writes)
            yield batch

    unread = iter(records)
    while chunk := list(islice(unread, settings.batch_events)):
        unusable = Batch()
        fetched: tuple[list[Record], list[Record]] = [], []
        for kind, key, value, line, _, rejection in chunk:
            if rejection:
                unusable.add_dead_letter(key, dead_letter(rejection, key, value, {"line": line}))
            elif kind is not None:
                offset = inbox.lanes[kind].fetched_to + len(fetched[kind])
                fetched[kind].append(Record(offset, key, value, now_us, line))
        for lane, taken in zip(inbox.lanes, fetched, strict=True):
            lane.extend(taken, lane.fetched_to + len(taken))
        yield unusable
        yield from drain()
    starts, ends = inbox.lanes
    inbox.note_end_offsets(starts.fetched_to, ends.fetched_to, more_is_coming=False)
    yield from drain()
