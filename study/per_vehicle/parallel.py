"""Spread the vehicles over processes. Each is studied alone, so the spread changes no result."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import cache, partial

from joblib import cpu_count

from ...model.settings import ModelSettings
from ...schemas.errors import TripcastError
from ...trips.table import TripTable
from .experiments import Experiments
from .measures import VehicleResult

# Starting a process takes about as long as studying this many trips.
TRIPS_PER_PROCESS = 3000


def study_vehicles(
    vehicles: Sequence[TripTable], experiments: Experiments, most_processes: int | None
) -> Iterator[VehicleResult]:
    """The results come in no set order."""
    # The longest go first, so that no process is left with one of them at the end.
    *others, shortest = sorted(vehicles, key=len, reverse=True)
    # Whatever needs compiling is compiled here once, and the processes find it cached.
    yield experiments.run(shortest)
    worth_starting = min(len(others), sum(map(len, others)) // TRIPS_PER_PROCESS)
    # Unlike os.cpu_count, this respects a container's quota.
    processes = min(most_processes or cpu_count(), worth_starting)
    if processes < 2:
        yield from map(experiments.run, others)
        return

    # Forking is unsafe once the file reader has started its threads.
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        with _interrupts_held():
            results = pool.map(partial(_run, experiments.settings), others)
        yield from results
    except BrokenProcessPool:
        raise TripcastError(
            "a process was killed, perhaps for lack of memory; try fewer with --processes"
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


_experiments = cache(Experiments)


def _run(settings: ModelSettings, trips: TripTable) -> VehicleResult:
    return _experiments(settings).run(trips)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Processes started meanwhile inherit the mask, which leaves Ctrl-C to their parent."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _follow_parent() -> None:
    """Do not outlive a parent that is killed."""

    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()
