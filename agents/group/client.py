"""aiokafka's connections to a cluster, mended so that a silent broker holds up only its own work.

As it comes, the client opens connections one at a time, asks one random broker for metadata and
waits out the request's whole timeout, so a broker that hangs stops all fetching for a minute at a
time. This overrides private parts of aiokafka 0.14.0.
"""

import asyncio
import logging
import random
from collections import defaultdict
from collections.abc import Collection
from typing import Any

from aiokafka.client import AIOKafkaClient, ConnectionGroup
from aiokafka.cluster import ClusterMetadata
from aiokafka.conn import AIOKafkaConnection, CloseReason, create_conn
from aiokafka.errors import KafkaError, RequestTimedOutError
from aiokafka.protocol.group import JoinGroupRequest, SyncGroupRequest
from aiokafka.protocol.metadata import MetadataRequest

from ...streams.kafka.clients import aiokafka_config
from ...streams.kafka.settings import KafkaSettings

log = logging.getLogger(__name__)

# Longer than a rebalance may take, for the two requests that wait for one.
_REBALANCE_REQUEST_S = 50
_REQUEST_S = 10
_BOOTSTRAP_S = 3
_METADATA_EVERY_S = 1
# How long one broker has to give metadata, before the next is asked as well.
_HEAD_START_S = 0.25


class FailoverClient(AIOKafkaClient):  # type: ignore[misc]
    """Follows Kafka's own failover: a broker that leaves the metadata loses its connections."""

    def __init__(self, kafka: KafkaSettings) -> None:
        self._options = aiokafka_config(kafka)
        super().__init__(
            bootstrap_servers=[server.strip() for server in kafka.broker.split(",")],
            metadata_max_age_ms=_METADATA_EVERY_S * 1000,
            **self._options,
        )
        self._connecting: defaultdict[tuple[int, int], asyncio.Lock] = defaultdict(asyncio.Lock)
        self._informant: int | None = None
        self._turn = random.randrange(1000)
        self._has_hung_up = False

    async def bootstrap(self) -> None:
        """The servers are tried in turn, so each gets little time at first."""
        self._request_timeout_ms = _BOOTSTRAP_S * 1000
        try:
            await super().bootstrap()
        except KafkaError:
            self._request_timeout_ms = _REQUEST_S * 1000
            await super().bootstrap()
        self._request_timeout_ms = _REBALANCE_REQUEST_S * 1000

    def hang_up(self) -> None:
        """Fail every request, now and from now on, so that a shutdown waits for no broker."""
        self._has_hung_up = True
        self._disconnect_all_but(())

    def get_random_node(self) -> int | None:
        """The broker to ask for the coordinator: the last one that was seen to answer."""
        return super().get_random_node() if self._informant is None else self._informant

    async def send(
        self, node_id: int, request: Any, *, group: int = ConnectionGroup.DEFAULT
    ) -> Any:
        waits_for_peers = isinstance(request, JoinGroupRequest | SyncGroupRequest)
        try:
            async with asyncio.timeout(None if waits_for_peers else _REQUEST_S):
                return await super().send(node_id, request, group=group)
        except TimeoutError:
            if connection := self._conns.get((node_id, group)):
                connection.close(reason=CloseReason.CONNECTION_TIMEOUT)
            raise RequestTimedOutError from None

    async def _get_conn(
        self, node_id: int, *, group: int = ConnectionGroup.DEFAULT, no_hint: bool = False
    ) -> AIOKafkaConnection | None:
        key = node_id, group
        async with self._connecting[key]:
            if key in self._conns and self._conns[key].connected():
                return self._conns[key]
            broker = self.cluster.broker_metadata(node_id)
            if broker is None or self._has_hung_up:
                return None
            try:
                async with asyncio.timeout(_REQUEST_S / 2):
                    self._conns[key] = await create_conn(
                        broker.host,
                        broker.port,
                        request_timeout_ms=_REBALANCE_REQUEST_S * 1000,
                        max_idle_ms=self._connections_max_idle_ms,
                        on_close=self._on_connection_closed,
                        **self._options,
                    )
            except (OSError, KafkaError) as error:
                log.debug("Cannot connect to broker %s: %r", node_id, error)
                return None
            return self._conns[key]

    async def _metadata_update(self, cluster: ClusterMetadata, topics: Collection[str]) -> bool:
        """Brokers take turns, since one that is cut off from its peers goes on giving old news."""
        brokers = sorted(broker.nodeId for broker in self.cluster.brokers())
        self._turn += 1
        first = self._turn % max(1, len(brokers))
        unasked = brokers[first:] + brokers[:first]
        request = MetadataRequest(list(topics) if topics else None, allow_auto_topic_creation=False)
        asking: set[asyncio.Task[Any]] = set()
        try:
            while unasked or asking:
                if unasked:
                    asking.add(asyncio.create_task(self._ask_for_metadata(unasked.pop(), request)))
                answered, asking = await asyncio.wait(
                    asking, timeout=_HEAD_START_S, return_when=asyncio.FIRST_COMPLETED
                )
                if metadata := next(filter(None, (each.result() for each in answered)), None):
                    cluster.update_metadata(metadata)
                    self._disconnect_all_but([broker.nodeId for broker in cluster.brokers()])
                    return True
        finally:
            for each in asking:
                each.cancel()
        await asyncio.sleep(_HEAD_START_S)  # Callers ask again at once.
        return False

    async def _ask_for_metadata(self, node_id: int, request: MetadataRequest) -> Any:
        try:
            metadata = await self.send(node_id, request)
        except KafkaError:
            return None
        self._informant = node_id
        return metadata if metadata.brokers else None

    def _disconnect_all_but(self, brokers: Collection[int]) -> None:
        for (node_id, _), connection in self._conns.items():
            if node_id not in brokers:
                connection.close(reason=CloseReason.SHUTDOWN)
