"""Notice when the producers of starts and of ends disagree on a vehicle's partition."""

import logging
from typing import cast, get_args

from ...schemas.dead_letters import Reason, Rejection
from ..kafka.partitioning import partition_for, partitioners_that_give
from ..kafka.settings import Partitioner

log = logging.getLogger(__name__)


class KeyingCheck:
    """Learns the starts' partitioner from their keys, so any works if the ends use it too."""

    def __init__(
        self, partition: int, partitions: int, configured: Partitioner, fitting: list[str] | None
    ) -> None:
        self._partition = partition
        self._partitions = partitions
        self._configured = configured
        self._only_configured = [configured]
        # The partitioners that fit every start so far. None until the first start.
        self.fitting = fitting
        self._logged = False

    def see_start(self, key: bytes) -> None:
        if self.fitting == self._only_configured and self._gives_here(key, self._configured):
            return
        before = list(get_args(Partitioner)) if self.fitting is None else self.fitting
        self.fitting = [name for name in before if self._gives_here(key, cast(Partitioner, name))]
        if self._configured in before and self._configured not in self.fitting:
            log.warning(
                "Partition %d has a start that %s would have put elsewhere. If all producers use "
                "another partitioner, set --partitioner, which queries and replays go by. If it "
                "has just changed, vehicles are being parted from their state: change it back",
                *(self._partition, self._configured),
            )

    def check_lone_end(self, key: bytes) -> Rejection | None:
        """Refuse an end with no start if its start must have gone to another partition."""
        giving = partitioners_that_give(key, self._partitions, self._partition)
        expected = [self._configured] if self.fitting is None else self.fitting
        if not giving or not expected or any(name in giving for name in expected):
            return None
        message = (
            f"the partitioner of the ends is {' or '.join(giving)} but that of the starts is "
            f"{' or '.join(expected)}, so a vehicle's starts and ends do not meet; give every "
            "producer the same one (in librdkafka, partitioner=murmur2_random is Java's)"
        )
        if not self._logged:
            self._logged = True
            doubt = ", going by the partitioner setting" if self.fitting is None else ""
            log.error("Partition %d%s: %s", self._partition, doubt, message)
        return None if self.fitting is None else Rejection(Reason.PARTITIONER_MISMATCH, message)

    def is_at_home(self, key: bytes) -> bool:
        """Whether the vehicle's starts can be coming here, going by those seen so far."""
        fitting = self._only_configured if self.fitting is None else self.fitting
        return any(self._gives_here(key, cast(Partitioner, name)) for name in fitting)

    def _gives_here(self, key: bytes, partitioner: Partitioner) -> bool:
        return partition_for(key, self._partitions, partitioner) == self._partition
