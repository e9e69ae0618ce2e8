"""`tripcast worker`: the long-running service."""

import asyncio

from ..agents.settings import WorkerSettings
from ..model.settings import ModelSettings
from ..schemas.settings import EventSettings
from ..streams.engine.settings import EngineSettings
from ..streams.kafka.settings import KafkaSettings
from .logs import start_logging
from .options import command


@command(
    kafka=KafkaSettings,
    model=ModelSettings,
    settings=WorkerSettings,
    engine=EngineSettings,
    events=EventSettings,
)
def worker(
    kafka: KafkaSettings,
    model: ModelSettings,
    settings: WorkerSettings,
    engine: EngineSettings,
    events: EventSettings,
) -> None:
    """Run one Faust worker. Start more, with the same settings, to scale out.

    It reads trip starts and ends, and publishes predictions, regret and dead letters exactly
    once. Create its topics first with `tripcast topics`. SIGTERM stops it cleanly.
    """
    from ..agents.service import serve
    from ..model.spec import ModelSpec
    from ..streams.engine.rules import Rules

    start_logging(settings.log_level)
    asyncio.run(serve(kafka, settings, Rules(ModelSpec(model), events, engine)))
