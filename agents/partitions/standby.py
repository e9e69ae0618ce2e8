"""Another worker's partition, whose copy this worker keeps warm so that it can take over."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from ...schemas.errors import TripcastError
from ...streams.kafka.reading import OffsetGoneError
from ...streams.kafka.transactions import TransactionError
from ...streams.state.changelog_follower import committed_end, follow
from ...streams.state.changelog_reader import ChangelogReader
from ...streams.state.purging import Purger
from ...streams.state.rocksdb import PartitionDb
from ...streams.state.store import StoreError
from .recovery import STORE_FAILURES_TO_WIPE, restore_copy
from .shared import Shared

log = logging.getLogger(__name__)

# A copy that was level this lately has only moments of reading left.
_WARM_S = 30
# A copy that its worker has just run can be ahead of what readers see, until Kafka has written the
# last commit's markers.
_PATIENCE_S = 30
_LONGEST_PAUSE_S = 60


class Standby:
    """Reads the changelog and writes only its own disk, so nothing here can harm the owner.

    No failure stops the worker: the copy is then cold, and its partition would be rebuilt.
    """

    def __init__(self, number: int, db: PartitionDb, shared: Shared, *, is_warm: bool) -> None:
        self.number = number
        self.purger = Purger(db)
        # Why it is trying again, if it is.
        self.problem: str | None = None
        self._db = db
        self._shared = shared
        self._level_s = time.time() if is_warm else 0.0
        self._failures = self._store_failures = 0
        self._stopping = threading.Event()

    @property
    def is_warm(self) -> bool:
        return time.time() < self._level_s + _WARM_S

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        """On a thread, until `stop`. It leaves the copy closed."""
        while not self._stopping.is_set():
            try:
                with closing(self._db):
                    self._restore_and_follow()
            except (TripcastError, StoreError, OffsetGoneError) as error:
                if self._stopping.is_set():
                    return
                log.warning("The standby of partition %d will try again: %s", self.number, error)
                self.problem, self._level_s = str(error), 0.0
                self._failures += 1
                self._store_failures += isinstance(error, StoreError)
                self._stopping.wait(min(0.2 * 2 ** min(self._failures, 10), _LONGEST_PAUSE_S))

    def _restore_and_follow(self) -> None:
        kafka = self._shared.kafka
        with self._turn_to_restore():
            end = self._end_past_the_copy()
            restore_copy(
                ChangelogReader(kafka, self.number, end, self._stopping),
                self._db,
                is_damaged=self._store_failures >= STORE_FAILURES_TO_WIPE,
                accepts_loss=self._shared.settings.accept_lost_state,
            )
            self.purger.work(at_once=True)
        follow(kafka, self.number, self._db, self.purger, end, self._stopping, self._on_level)

    def _end_past_the_copy(self) -> int:
        offset = None
        with suppress(StoreError):  # The restore meets this again, and knows what to do.
            offset = self._db.checkpoint_offset()
        deadline_s = time.monotonic() + _PATIENCE_S
        while True:
            end = committed_end(self._shared.kafka, self.number)
            if offset is None or end > offset or time.monotonic() > deadline_s:
                return end
            if self._stopping.wait(0.5):
                raise TransactionError("the standby is no longer wanted")

    @contextmanager
    def _turn_to_restore(self) -> Iterator[None]:
        while not self._shared.standby_restores.acquire(timeout=0.1):
            if self._stopping.is_set():
                raise TransactionError("the standby is no longer wanted")
        try:
            yield
        finally:
            self._shared.standby_restores.release()

    def _on_level(self, as_of_s: float) -> None:
        was_warm = self.is_warm
        self.problem, self._level_s = None, as_of_s
        self._failures = self._store_failures = 0
        if self.is_warm and not was_warm:
            log.info("The standby of partition %d is warm", self.number)
