"""Learn a partition's partitioner from its keys, and notice when producers disagree on it."""

import logging
from typing import cast

from ...schemas.dead_letters import Reason, Rejection
from ..kafka.partitioning import PARTITIONERS, partition_for, partitioners_that_give
from ..kafka.settings import Partitioner

log = logging.getLogger(__name__)

_REMEDY = "give every producer the same one (in librdkafka, partitioner=murmur2_random is Java's)"


class KeyingCheck:
    """Learns from what opens trips, which is starts, or in `cut` mode fixes.

    Any partitioner works if the other inputs use it too. The checkpoint stores `fitting`.
    """

    def __init__(
        self, partition: int, partitions: int, configured: Partitioner, fitting: list[str] | None
    ) -> None:
        self._partition = partition
        self._partitions = partitions
        self._configured = configured
        # The partitioners that fit every key so far. None until the first.
        self.fitting = fitting
        self._logged_inputs: set[str] = set()

    def see_start(self, key: bytes) -> None:
        """Learn from the key of a start, or of a fix that is cut."""
        before = self.fitting
        candidates = PARTITIONERS if before is None else before
        self.fitting = [name for name in candidates if self._gives_here(key, name)]
        if before and not self.fitting:
            log.error(
                "Partition %d has a vehicle that %s would have put elsewhere. If a producer has "
                "another partitioner, vehicles are being parted from their state: see "
                "'Partitioners' in docs/operations.md",
                *(self._partition, " or ".join(before)),
            )

    def check_lone_end(self, key: bytes) -> Rejection | None:
        """Refuse an end with no start if its start must have gone to another partition."""
        return self._check(key, "ends")

    def check_followed_fix(self, key: bytes) -> Rejection | None:
        """Refuse a fix in `follow` mode if its trip's start must have gone to another partition."""
        if self.fitting is None or self.is_at_home(key):
            return None
        return self._check(key, "fixes")

    def check_plan(self, key: bytes) -> Rejection | None:
        """Refuse a plan if its vehicle's other events go to another partition."""
        return None if self.is_at_home(key) else self._check(key, "plans")

    def is_at_home(self, key: bytes) -> bool:
        """False only if the keys so far show that the vehicle's events go to another partition."""
        return not self.fitting or any(self._gives_here(key, name) for name in self.fitting)

    def _check(self, key: bytes, inputs: str) -> Rejection | None:
        giving = partitioners_that_give(key, self._partitions, self._partition)
        expected = [self._configured] if self.fitting is None else self.fitting
        if not giving or not expected or any(name in giving for name in expected):
            return None
        message = (
            f"the partitioner of the {inputs} is {' or '.join(giving)} but that of the starts is "
            f"{' or '.join(expected)}, so a vehicle's starts and {inputs} do not meet; {_REMEDY}"
        )
        if inputs not in self._logged_inputs:
            self._logged_inputs.add(inputs)
            doubt = ", going by the partitioner setting" if self.fitting is None else ""
            log.error("Partition %d%s: %s", self._partition, doubt, message)
        return None if self.fitting is None else Rejection(Reason.PARTITIONER_MISMATCH, message)

    def _gives_here(self, key: bytes, name: str) -> bool:
        return partition_for(key, self._partitions, cast(Partitioner, name)) == self._partition
