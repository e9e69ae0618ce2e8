"""What a worker needs beyond Kafka and the model."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from ..schemas.settings import Settings
from ..web.access import AccessSettings

USUAL_WORKER_PORT = 6066


class DataSettings(Settings):
    """Where a worker keeps its local copies of the state."""

    data_dir: Path = Field(
        default=Path("tripcast-data"),
        description="Folder for RocksDB. Workers may share it, and what is missing is rebuilt.",
    )


class WorkerSettings(DataSettings, AccessSettings):
    """How a worker starts, commits and is reached."""

    from_: Literal["earliest", "latest"] = Field(
        default="earliest", description="Where a new application begins to read."
    )
    accept_lost_input: bool = Field(
        default=False, description="Go on although Kafka has deleted input that was never read."
    )
    accept_lost_state: bool = Field(
        default=False,
        description="Go on although the changelog has lost state, and delete the local copies.",
    )
    keep_alive_s: float = Field(
        default=900,
        ge=0.1,
        description="How often a partition writes to Kafka even if idle, so that its "
        "transactional id lasts and its changelog is compacted.",
    )
    session_timeout_s: float = Field(
        default=8,
        ge=1,
        le=300,
        description="How long a silent worker keeps its partitions.",
    )
    standby_replicas: int = Field(
        default=0,
        ge=0,
        le=10,
        description="How many other workers keep a copy of each partition, ready to take over.",
    )
    warm_up_mib: int = Field(
        default=32,
        ge=0,
        description="A partition with this much state moves to a new worker only once that has "
        "copied it. With standbys, all do.",
    )
    commit_interval_ms: int | None = Field(
        default=None,
        ge=0,
        le=10_000,
        description="How long live events may gather, so that they share a transaction.  "
        "[default: 80, and up to 340 on a worker that is busy with fixes]",
    )
    worker_port: int | None = Field(
        default=None,
        ge=0,
        le=65535,
        description="Port for queries, health and metrics.  "
        f"[default: {USUAL_WORKER_PORT}, or a free one if that is taken]",
    )
    advertised_url: str | None = Field(
        default=None,
        pattern=r"^https?://[^/\s]+$",
        description="How other workers reach this one.  [default: from the host and port]",
    )
    log_level: Literal["debug", "info", "warning", "error"] = Field(
        default="info", description="The least severe messages to log."
    )
