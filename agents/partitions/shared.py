"""What all of a worker's partitions have in common."""

import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field

from ...schemas.erasures import Erasure
from ...streams.engine.batch import Batch
from ...streams.engine.rules import Rules
from ...streams.engine.silence import FeedPulse
from ...streams.kafka.receipts import ErasureOffsets
from ...streams.kafka.settings import KafkaSettings
from ...streams.registry.formats import Formats
from ..intake.input_offsets import InputOffsets
from ..metrics import Metrics
from ..settings import WorkerSettings
from ..table import VehicleStore
from .turns import Turns

# Each holds a consumer's buffers, and takes time from the partitions that the worker runs.
_STANDBY_RESTORES_UNDER_WAY = 2


@dataclass
class Shared:
    """Made once by the worker, and given to each `Partition` and `Standby`."""

    kafka: KafkaSettings
    settings: WorkerSettings
    rules: Rules
    partitions: int
    store: VehicleStore
    offsets: InputOffsets
    formats: Formats
    metrics: Metrics
    # At least one for each partition, so that none waits for another's broker.
    threads: Executor
    committed: Callable[[Batch], Awaitable[None]]
    cache_bytes_each: int = 0
    erasures: dict[str, Erasure] = field(default_factory=dict)
    erasures_read_to: ErasureOffsets = field(default_factory=dict)
    pulse: FeedPulse = field(default_factory=FeedPulse)
    turns: Turns = field(default_factory=Turns)
    standby_restores: threading.Semaphore = field(
        default_factory=lambda: threading.Semaphore(_STANDBY_RESTORES_UNDER_WAY)
    )
