import asyncio

from tripcast.agents.settings import WorkerSettings
from tripcast.cli.logs import start_logging
from tripcast.cli.options import command
from tripcast.model.settings import ModelSettings
from tripcast.schemas.settings import EventSettings
from tripcast.streams.engine.settings import EngineSettings
from tripcast.streams.kafka.settings import KafkaSettings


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
    from tripcast.agents.service import serve
    from tripcast.model.spec import ModelSpec
    from tripcast.streams.engine.rules import Rules

    start_logging(settings.log_level)
    asyncio.run(serve(kafka, settings, Rules(ModelSpec(model), events, engine)))
