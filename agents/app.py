"""The Faust app: its topics, its table, and the agent that predicts and learns.

It differs from the usual app in two ways, which docs/architecture.md explains. The stream's
event is a batch of records of one partition, not one record. And what the agent returns is
published in the same Kafka transaction as what it wrote to the table.
"""

from collections import Counter
from collections.abc import AsyncIterable, Callable, Mapping
from contextlib import AbstractContextManager
from typing import cast

from ..schemas.events import Input
from ..streams.kafka.settings import KafkaSettings
from ..streams.state.vehicle import Outcome
from .group.faust_internals import BatchApp, BatchSchema
from .intake.fetching import Fetched
from .partitions.partition import Partition
from .table import VehicleStore, VehicleTable


def declare(
    app: BatchApp,
    kafka: KafkaSettings,
    store: VehicleStore,
    partitions: Mapping[int, Partition],
    stopping_on_failure: Callable[[], AbstractContextManager[None]],
) -> VehicleTable:
    """`partitions` are those that the worker owns at the time."""
    # trip-starts and trip-ends; with --positions, vehicle-positions beside them or instead;
    # and with --plans, vehicle-plans.
    inputs = app.topic(*kafka.input_topics, schema=BatchSchema(), acks=False)

    # Vehicle id to all that is known of it. One RocksDB for each partition, with a changelog.
    table = app.Table("vehicles", partitions=store.partitions, options={"store": store})
    vehicles = cast(VehicleTable, table)

    def predict_or_learn(event: Input, tally: Counter[str]) -> list[Outcome]:
        """A start gives a prediction, a fix may give an update, and an end gives regret.

        Each may give stop events too. A plan gives nothing, and shapes the forecasts that follow.
        """
        vehicle = vehicles[event.vehicle_id]
        outcomes = vehicle.apply(event, tally)
        vehicles[event.vehicle_id] = vehicle
        return outcomes

    # One actor more than partitions, so that records are still taken in while all of them work.
    @app.agent(inputs, concurrency=store.partitions + 1)
    async def trips(batches: AsyncIterable[Fetched]) -> None:
        async for batch in batches:
            # Faust would log a failure and carry on past the batch. We stop, and lose nothing.
            with stopping_on_failure():
                if partition := partitions.get(batch.partition):
                    # It puts the events in order, calls the function on each, and commits.
                    await partition.process(batch, predict_or_learn)

    return vehicles
