"""Every use of the private parts of faust-streaming 0.15.3 and aiokafka 0.14.0, but for
the connections in `client.py` and the assignment in `assignor.py`.

Faust runs the agent, the group and the table. Three more of its parts
are replaced: the consumer hands over batches, read as `read_committed`; tables are restored by
`Partition`, which fences the old owner first; and Faust's producer and web server stay off.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any, TypeVar, cast

import faust
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.consumer.fetcher import PartitionRecords
from aiokafka.errors import KafkaError
from aiokafka.protocol.group import HeartbeatRequest
from aiokafka.structs import OffsetAndMetadata
from confluent_kafka import OFFSET_INVALID
from faust.app.base import BootStrategy
from faust.serializers.schemas import Schema
from faust.tables.manager import TableManager
from faust.transport.drivers import aiokafka as driver
from faust.types import TP, AppT, ConsumerMessage, Message

from ...streams.kafka.settings import KafkaSettings
from .assignor import Copies, WarmAssignor
from .client import FailoverClient

T = TypeVar("T")

_LEAVING_S = 3

# aiokafka's parser gives all that `fetch` reads of a record. To copy that costs as much again.
PartitionRecords._consumer_record = lambda _records, _tp, record: record


class BatchSchema(Schema[Any, Any]):
    """A message's value is already a batch of records, so there is nothing to decode."""

    def loads_value(self, app: AppT, message: Message, **_: Any) -> Any:
        return message.value


class _ConsumerThread(driver.AIOKafkaConsumerThread):
    def _create_worker_consumer(self, transport: driver.Transport) -> AIOKafkaConsumer:
        app = cast(BatchApp, self.app)
        consumer = AIOKafkaConsumer(
            partition_assignment_strategy=[app.assignor], **app.consumer_options
        )
        consumer._client = FailoverClient(app.kafka)
        return consumer

    async def on_thread_stop(self) -> None:
        """Leaving the group only spares the others a session's wait, so it is not worth long."""
        if self._consumer is None:
            return await super().on_thread_stop()
        client = self._consumer._client
        self.thread_loop.call_later(_LEAVING_S, client.hang_up)
        try:
            await super().on_thread_stop()
        except asyncio.CancelledError:
            # aiokafka lets this escape from a fetch that is waiting to try again, and Faust would
            # then wait a minute for this thread.
            await client.close()

    def close(self) -> None:
        """Faust closes the client here from the wrong loop, and then cannot leave the group."""


class _BatchConsumer(driver.Consumer):
    def _new_consumer_thread(self) -> _ConsumerThread:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)

    async def getmany(self, timeout: float) -> AsyncIterator[tuple[TP, Message]]:
        app = cast(BatchApp, self.app)
        for tp, batch in await app.fetch_batches():
            # A batch spans a partition of every input, so it has no offset of its own.
            message = ConsumerMessage(
                *(
                    tp.topic,
                    tp.partition,
                    OFFSET_INVALID,
                    0.0,
                    0,
                    None,
                    None,
                    batch,
                    None,
                    0,
                    0,
                    tp,
                ),
                generation_id=app.consumer_generation_id,
            )
            yield tp, message

    async def verify_all_partitions_active(self) -> None:
        """Faust's check misreads batches as a stall. The lag metric serves instead."""


class _Transport(driver.Transport):
    Consumer = _BatchConsumer


class _TablesWithoutRecovery(TableManager):
    async def on_start(self) -> None:
        for table in self.values():
            await table.maybe_start()
        self._tables_registered.set()
        await cast(BatchApp, self.app)._fetcher.maybe_start()

    def on_partitions_revoked(self, revoked: set[TP]) -> None:
        pass

    async def on_rebalance(self, assigned: set[TP], *_: Any) -> None:
        self.app.consumer.resume_flow()
        self.app.flow_control.resume()

    async def wait_until_recovery_completed(self) -> bool:
        return False


class _ConsumeOnly(BootStrategy):
    enable_kafka_producer = False
    enable_web = False


class BatchApp(faust.App):
    """A Faust app that only consumes, and hands its agent whole batches."""

    BootStrategy = _ConsumeOnly

    def __init__(
        self,
        kafka: KafkaSettings,
        *,
        consumer_options: dict[str, Any],
        fetch_batches: Callable[[], Coroutine[Any, Any, list[tuple[TP, Any]]]],
        copies: Callable[[], Copies],
        standby_replicas: int,
        warm_up_bytes: int,
        **options: Any,
    ) -> None:
        super().__init__(
            kafka.app_id,
            TableManager=_TablesWithoutRecovery,
            topic_allow_declare=False,
            topic_disable_leader=True,
            table_standby_replicas=0,
            stream_wait_empty=False,
            web_enabled=False,
            **options,
        )
        self.kafka = kafka
        self.consumer_options = consumer_options
        self.fetch_batches = fetch_batches
        self._warm_assignor = WarmAssignor(
            self, copies, replicas=standby_replicas, warm_up_bytes=warm_up_bytes
        )

    @property
    def assignor(self) -> WarmAssignor:
        return self._warm_assignor

    async def with_consumer(self, use: Callable[[AIOKafkaConsumer], Coroutine[Any, Any, T]]) -> T:
        """Run `use` on the thread that owns the group's consumer."""
        thread = cast(_BatchConsumer, self.consumer)._thread
        call = use(thread._ensure_consumer())
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(call, thread.thread_loop))

    async def is_member(self) -> bool:
        """Whether the group's coordinator says, just now, that our assignment still stands."""

        async def heartbeat(consumer: AIOKafkaConsumer) -> bool:
            group = consumer._coordinator
            if consumer._subscription.reassignment_in_progress:
                return False
            request = HeartbeatRequest(group.group_id, group.generation, group.member_id)
            try:
                return not (await group._send_req(request)).error_code
            except KafkaError:
                return False

        return await self.with_consumer(heartbeat)

    async def rejoin(self) -> None:
        """Have the group's leader make a new plan."""

        async def request(consumer: AIOKafkaConsumer) -> None:
            consumer._coordinator.request_rejoin()

        await self.with_consumer(request)

    async def group_offsets(
        self, tps: list[TopicPartition]
    ) -> dict[TopicPartition, OffsetAndMetadata]:
        """Those that the group has. Waits for as long as it has no coordinator."""
        found: dict[TopicPartition, OffsetAndMetadata] = await self.with_consumer(
            lambda consumer: consumer._coordinator.fetch_committed_offsets(tps)
        )
        return found

    async def commit_group_offsets(self, offsets: dict[TopicPartition, OffsetAndMetadata]) -> None:
        """One try. The public call keeps trying, and logs a traceback if it is called off."""
        await self.with_consumer(
            lambda consumer: consumer._coordinator._do_commit_offsets(None, offsets)
        )

    def owner_url(self, topic: str, partition: int) -> str | None:
        shares = self.assignor.external_topics_metadata().items()
        return next((url for url, share in shares if partition in share.get(topic, ())), None)

    def on_rebalance_return(self) -> None:
        super().on_rebalance_return()
        self.on_rebalance_end()  # Faust leaves this to the recovery that we replace.

    def _new_transport(self) -> _Transport:
        return _Transport(self.conf.broker_consumer, self)

    def _create_directories(self) -> None:
        """The table keeps its own."""
