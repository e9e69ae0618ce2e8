"""A direct run on several cores. Vehicles share nothing, so each process takes some of them."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from multiprocessing.process import BaseProcess
from typing import cast

from ..jit.ahead import usable_cores
from ..jit.compiling import stop_interpreting
from ..model.en_route.zones import Zones
from ..model.en_route.zones_swapped import TripEnds
from ..model.settings import ModelSettings
from ..model.spec import ModelSpec
from ..schemas.errors import TripcastError
from ..schemas.events import FileRecord
from ..schemas.settings import EventSettings
from .direct import DirectRun
from .engine.batch import Batch
from .engine.rules import Rules
from .engine.settings import EngineSettings
from .heap import collect_garbage_rarely
from .state.store import MemoryStore, WritableStore

# Fewer would be done before another process had started.
_LEAST_RECORDS_A_PROCESS = 40_000
# What one takes beside its cache. It comes out of `cache_mib`.
_PROCESS_MIB = 256
# With more, they would wait for the one that reads the file and writes the results.
_MOST_PROCESSES = 8
# Chunks that each is given ahead, so that none waits while another has a long one.
_CHUNKS_AHEAD = 6


def processes_for(records: int, settings: EngineSettings) -> int:
    """How many are worth starting, and fit in memory."""
    by_work = records // _LEAST_RECORDS_A_PROCESS
    by_memory = settings.cache_mib // (2 * _PROCESS_MIB)
    return max(1, min(usable_cores(), _MOST_PROCESSES, by_work, by_memory))


def run_in_parallel(
    records: Iterable[FileRecord], rules: Rules, processes: int, store: WritableStore | None = None
) -> Iterator[Batch]:
    """As `run_direct`, but only each vehicle's events are in order, and batches have no writes."""
    en_route = rules.vehicles.fleet.en_route
    # The zones go as they were read, since their file may have been a pipe.
    model = rules.model.settings.model_copy(update={"zones_file": None})
    cache_mib = max(rules.engine.cache_mib // processes - _PROCESS_MIB, 0)
    engine = rules.engine.model_copy(update={"cache_mib": cache_mib})
    setup = model, rules.events, engine, en_route.zones
    context = multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        pools = [ProcessPoolExecutor(1, context, _follow_parent) for _ in range(processes)]
        for pool in pools:
            stack.callback(pool.shutdown, cancel_futures=True)
        try:
            waiting = deque(pool.submit(_begin, *setup) for pool in pools)
            for chunks in _dealt(records, processes, engine.batch_events):
                for pool, chunk in zip(pools, chunks, strict=True):
                    waiting.append(pool.submit(_take, chunk))
                yield from _results(waiting, left=_CHUNKS_AHEAD * processes)
            waiting += (pool.submit(_finish) for pool in pools)
            yield from _results(waiting, left=0)
            for pool in pools:
                trip_ends, state = pool.submit(_what_was_learned, store is not None).result()
                en_route.trip_ends.merge(trip_ends)
                if store is not None:
                    store.write(state)
        except BrokenExecutor:
            raise TripcastError(
                "one of the run's processes was killed, perhaps for lack of memory; "
                "a smaller --cache-mib starts fewer"
            ) from None
    rules.check_zones()


def _dealt(
    records: Iterable[FileRecord], shares: int, size: int
) -> Iterator[list[list[FileRecord]]]:
    """A chunk of about `size` for each. The first gets all that is refused, to keep its order."""
    unread, share_of = iter(records), dict[bytes | None, int]()
    while some := list(islice(unread, shares * size)):
        chunks: list[list[FileRecord]] = [[] for _ in range(shares)]
        for record in some:
            share = share_of.setdefault(record.key, len(share_of) % shares)
            # A plain tuple is pickled several times faster.
            chunks[0 if record.rejection else share].append(cast(FileRecord, record[:]))
        yield chunks


def _results(waiting: deque[Future[list[Batch]]], left: int) -> Iterator[Batch]:
    """In the order asked for, so that the same command writes the same files."""
    while len(waiting) > left:
        yield from waiting.popleft().result()


# The rest runs in the other processes.
_rules: Rules
_store: MemoryStore
_run: DirectRun


def _follow_parent() -> None:
    """Ctrl-C reaches the whole group, and the parent answers it. A killed one can tell no one."""

    def exit_with_parent() -> None:
        cast(BaseProcess, multiprocessing.parent_process()).join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_with_parent, daemon=True).start()


def _begin(
    model: ModelSettings, events: EventSettings, engine: EngineSettings, zones: Zones
) -> list[Batch]:
    global _rules, _store, _run
    _rules, _store = Rules(ModelSpec(model), events, engine), MemoryStore()
    _rules.vehicles.fleet.en_route.zones = zones
    _run = DirectRun(_rules, _store)
    stop_interpreting()
    collect_garbage_rarely()
    return []


def _take(chunk: list[FileRecord]) -> list[Batch]:
    return [replace(batch, writes={}) for batch in _run.take(chunk)]


def _finish() -> list[Batch]:
    return [replace(batch, writes={}) for batch in _run.finish()]


def _what_was_learned(with_state: bool) -> tuple[TripEnds, dict[bytes, bytes]]:
    return _rules.vehicles.fleet.en_route.trip_ends, dict(_store.entries) if with_state else {}
