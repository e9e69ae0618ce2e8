"""Three real Apache Kafka nodes on loopback, and the things that go wrong with them.

`python -m tests.support.kafka_cluster` runs a cluster until it is interrupted.
"""

import shutil
import signal
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import Self

from confluent_kafka import KafkaException, Producer
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ClusterMetadata,
    ConfigEntry,
    ConfigResource,
    ResourceType,
)

from tests.support.commands import wait_until
from tests.support.kafka_broker import KafkaBroker, unused_port
from tests.support.kafka_link import Link

_NODE_IDS = (1, 2, 3)
_OFFSETS_TOPIC, _TRANSACTIONS_TOPIC = "__consumer_offsets", "__transaction_state"

_PROPERTIES: dict[str, object] = {
    "inter.broker.listener.name": "REPLICATION",
    # Each node coordinates some groups and some transactions.
    "offsets.topic.num.partitions": 3,
    "offsets.topic.replication.factor": 3,
    "transaction.state.log.num.partitions": 3,
    "transaction.state.log.replication.factor": 3,
    "transaction.state.log.min.isr": 2,
    # On a busy machine the defaults never let an election finish.
    "controller.quorum.fetch.timeout.ms": 4000,
    "controller.quorum.election.timeout.ms": 3000,
    "controller.quorum.request.timeout.ms": 5000,
    "initial.broker.registration.timeout.ms": 170_000,
    "leader.imbalance.check.interval.seconds": 1,
    # How long a coordinator waits for a silent broker to take a commit marker. The default is 30 s.
    "request.timeout.ms": 8000,
    "replica.lag.time.max.ms": 10_000,
    "replica.fetch.backoff.ms": 200,
    # A throttle lets one fetch through before it acts. That must not be the whole log.
    "replica.fetch.max.bytes": 32 * 1024,
    "replication.quota.window.num": 300,
}


class Node(KafkaBroker):
    """A broker and controller that clients reach over one link, and other brokers over another."""

    def __init__(
        self, node_id: int, controllers: Mapping[int, int], properties: Mapping[str, object]
    ) -> None:
        self.id = node_id
        self.is_frozen = False
        ports = {name: unused_port() for name in ("PLAINTEXT", "REPLICATION", "DIRECT")}
        self.client_link = Link(unused_port(), ports["PLAINTEXT"])
        self.replication_link = Link(unused_port(), ports["REPLICATION"])
        advertised = {
            "PLAINTEXT": self.client_link.address,
            "REPLICATION": self.replication_link.address,
            "DIRECT": f"127.0.0.1:{ports['DIRECT']}",
        }
        ports["CONTROLLER"] = controllers[node_id]
        voters = (f"{number}@127.0.0.1:{port}" for number, port in controllers.items())
        own = {
            "node.id": node_id,
            "listeners": ",".join(f"{name}://127.0.0.1:{port}" for name, port in ports.items()),
            "advertised.listeners": ",".join(f"{name}://{at}" for name, at in advertised.items()),
            "controller.quorum.voters": ",".join(voters),
        }
        protocols = dict.fromkeys(ports, "PLAINTEXT")
        super().__init__(properties={**_PROPERTIES, **own, **properties}, listeners=protocols)
        self.addresses = advertised
        self.address, self.direct_address = advertised["PLAINTEXT"], advertised["DIRECT"]

    def start(self) -> None:
        """Make it work again, whether it is stopped, killed, frozen or cut off."""
        self.replication_link.open()
        self.client_link.open()
        if self._process:
            self._process.send_signal(signal.SIGCONT)
        self.is_frozen = False
        super().start()

    def freeze(self) -> None:
        """Its connections stay open and new ones are taken, but nothing answers."""
        assert self._process
        self.is_frozen = True
        self._process.send_signal(signal.SIGSTOP)

    def kill(self) -> None:
        super().kill()
        self.client_link.close()
        self.replication_link.close()


class KafkaCluster(ExitStack):
    """A context manager. `properties` are further broker settings.

    Give `address` to the code under test. `direct_address` passes by the client links, for a
    test's own reading and writing. Whatever is done to `nodes`, `mend` undoes it.
    """

    def __init__(self, properties: Mapping[str, object] | None = None) -> None:
        super().__init__()
        controllers = {number: unused_port() for number in _NODE_IDS}
        self.nodes = [Node(number, controllers, properties or {}) for number in _NODE_IDS]
        self.address = ",".join(node.address for node in self.nodes)
        self.direct_address = ",".join(node.direct_address for node in self.nodes)

    def __enter__(self) -> Self:
        with ExitStack() as unless_started:
            unless_started.push(self)
            # No node finishes starting until a second one is there to vote.
            with ThreadPoolExecutor() as pool:
                list(pool.map(self.enter_context, self.nodes))
            self._make_internal_topics()
            unless_started.pop_all()
        return self

    def leader(self, topic: str, partition: int = 0) -> Node:
        """Waits until there is one."""

        def known() -> Node | None:
            leader = self.metadata().topics[topic].partitions[partition].leader
            return next((node for node in self.nodes if node.id == leader), None)

        found = wait_until(known, f"a leader of {topic}, partition {partition}")
        assert found
        return found

    def group_coordinator(self, group: str) -> Node:
        return self.leader(_OFFSETS_TOPIC, _java_hash(group) % 3)

    def transaction_coordinator(self, transactional_id: str) -> Node:
        return self.leader(_TRANSACTIONS_TOPIC, _java_hash(transactional_id) % 3)

    def wait_for_failover(self, lost: Node) -> None:
        """Until the others have given up on a killed or frozen node, and lead in its place."""
        wait_until(lambda: lost.id not in self.metadata().brokers, f"node {lost.id} to be fenced")

    def mend(self) -> None:
        """Returns once every node works, has caught up, and leads its own partitions again."""
        with ThreadPoolExecutor() as pool:
            list(pool.map(Node.start, self.nodes))

        def is_whole() -> bool:
            cluster = self.metadata()
            every = [one for topic in cluster.topics.values() for one in topic.partitions.values()]
            return len(cluster.brokers) == 3 and all(
                len(one.isrs) == len(one.replicas) and one.leader == one.replicas[0]
                for one in every
            )

        wait_until(is_whole, "every replica to be in sync", timeout=200)

    def delete_topics(self, names: Iterable[str]) -> None:
        """Topics that are left make every later restart slower."""
        admin = self._admin()
        for deletion in admin.delete_topics(list(names), request_timeout=30).values():
            deletion.exception()

    def roll(self) -> None:
        """Restart each node in turn, as for an upgrade."""
        for node in self.nodes:
            node.stop()
            self.mend()

    @contextmanager
    def lagging(self, node: Node, topic: str) -> Iterator[None]:
        """Meanwhile the node has lost its copy of `topic`, and is throttled in making another.

        It stays behind on each partition that holds more than a fetch, which is 32 KiB or a batch.
        """
        sides = ("leader", "follower")
        replicas = {f"{side}.replication.throttled.replicas": "*" for side in sides}
        # Only this node: a throttled follower falls out of sync at any change of leader.
        own_rate = {"follower.replication.throttled.rate": "1"}
        self.configure(ResourceType.TOPIC, topic, replicas)
        self.configure(ResourceType.BROKER, node.id, own_rate)
        # A node that is starting fetches before it has read its own throttle, so leaders help.
        for each in self.nodes:
            self.configure(ResourceType.BROKER, each.id, {"leader.replication.throttled.rate": "1"})
        node.stop()
        for copy in node.folder.glob(f"data/{topic}-[0-9]*"):
            shutil.rmtree(copy)
        node.start()
        try:
            yield
        finally:
            self.configure(ResourceType.TOPIC, topic, dict.fromkeys(replicas))
            self.configure(ResourceType.BROKER, node.id, dict.fromkeys(own_rate))

    def configure(
        self, kind: ResourceType | str, name: object, values: Mapping[str, str | None]
    ) -> None:
        """Change the settings of a topic or broker. None puts one back to its default."""
        operations = {True: AlterConfigOpType.DELETE, False: AlterConfigOpType.SET}
        entries = [
            ConfigEntry(key, value, incremental_operation=operations[value is None])
            for key, value in values.items()
        ]
        resource = ConfigResource(kind, str(name), incremental_configs=entries)

        def is_changed() -> bool:
            admin = self._admin()
            change = admin.incremental_alter_configs([resource], request_timeout=5)[resource]
            return change.exception() is None

        wait_until(is_changed, f"new settings for {name}")

    def metadata(self) -> ClusterMetadata:
        """As a working node has it."""

        def answer() -> ClusterMetadata | None:
            time.sleep(0.2)  # Callers ask in a loop, and each question costs a new client.
            with suppress(KafkaException):
                return self._admin().list_topics(timeout=2)
            return None

        found = wait_until(answer, "a node to answer")
        assert found
        return found

    def _admin(self) -> AdminClient:
        working = (node for node in self.nodes if node.pid and not node.is_frozen)
        servers = ",".join(node.direct_address for node in working)
        return AdminClient({"bootstrap.servers": servers, "log_level": 0})

    def _make_internal_topics(self) -> None:
        """Kafka makes them when they are first needed, which fails while a node is down."""
        wait_until(lambda: len(self.metadata().brokers) == 3, "the nodes to know each other")
        config = {"bootstrap.servers": self.direct_address, "log_level": 0}
        Producer(config | {"transactional.id": "first"}).init_transactions(90)
        admin = self._admin()
        admin.describe_consumer_groups(["first"], request_timeout=30)["first"].exception()
        wait_until(lambda: _OFFSETS_TOPIC in self.metadata().topics, "the offsets topic")


def _java_hash(text: str) -> int:
    """The magnitude of `String.hashCode`, by which Kafka chooses a coordinator."""
    hashed = 0
    for character in text:
        hashed = (31 * hashed + ord(character)) % 2**32
    return min(hashed, 2**32 - hashed)


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), KafkaCluster() as cluster:
        print(f"export TRIPCAST_BROKER={cluster.address}", flush=True)
        for node in cluster.nodes:
            print(f"Node {node.id} is process {node.pid}; see {node.log_file}", file=sys.stderr)
        signal.pause()


if __name__ == "__main__":
    main()
