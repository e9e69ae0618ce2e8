"""Faults of a three-node cluster. Each strikes under load, and leaves the cluster whole."""

import time
from contextlib import contextmanager
from functools import partial

from tests.support.commands import wait_until
from tests.support.outcomes import wait_until_consumed


def leader(trial):
    topic = trial.rng.choice([trial.kafka.changelog_topic, *trial.kafka.all_topics])
    return trial.broker.leader(topic, trial.rng.randrange(trial.partitions))


def group_coordinator(trial):
    return trial.broker.group_coordinator(trial.kafka.app_id)


def transaction_coordinator(trial):
    partition = trial.rng.randrange(trial.partitions)
    return trial.broker.transaction_coordinator(f"{trial.kafka.app_id}-{partition}")


def any_node(trial):
    return trial.rng.choice(trial.broker.nodes)


@contextmanager
def _at_work(trial):
    """The block begins at a random point of a commit. Afterwards every partition must go on.

    With standbys, a second worker follows the first through the fault, and then takes over.
    """
    workers = [trial.one_worker()]
    if trial.standbys:
        workers.append(trial.start())
        trial.settle()
    with trial.load():
        trial.wait_for_a_commit()
        yield
        trial.broker.mend()
        trial.wait_for_outputs()
    for worker in workers:
        assert worker.is_alive, worker.log
        assert "Traceback" not in worker.log, worker.log
        assert "never retrieved" not in worker.log, worker.log
    if trial.standbys:
        trial.stop(workers[0])


def lose(how, role, trial):
    """Every partition must go on while the node is still away."""
    node = role(trial)
    with _at_work(trial):
        getattr(node, how)()
        trial.broker.wait_for_failover(node)
        trial.wait_for_outputs()


def roll(trial):
    with _at_work(trial):
        trial.broker.roll()


def kill_every_node(trial):
    with _at_work(trial):
        for node in trial.broker.nodes:
            node.kill()


def cut(link, seconds, role, trial):
    """Kafka sees nothing wrong. What was sent meanwhile arrives once the link is back."""
    node = role(trial)
    with _at_work(trial):
        getattr(node, link).cut()
        time.sleep(trial.rng.uniform(*seconds))


def delay(link, trial):
    with _at_work(trial):
        getattr(any_node(trial), link).delay(trial.rng.uniform(0.05, 0.3))
        trial.wait_for_outputs()


def lose_answers(trial):
    """Requests reach the brokers, but their connections drop before the answers are back."""
    with _at_work(trial):
        for _ in range(3):
            links = [node.client_link for node in trial.broker.nodes]
            for link in links:
                link.delay(0.1)
            time.sleep(trial.rng.uniform(0.3, 0.8))
            for link in links:
                link.close()
                link.open()


def crash_the_leader_while_a_replica_lags(setting, trial):
    """The new leader then shows an end that is too early, until the replica has caught up."""
    cluster, topic = trial.broker, getattr(trial.kafka, setting)
    worker = trial.one_worker()
    # Many batches, so that the one fetch that a throttle allows does not copy them all.
    for _ in range(4):
        trial.feed(400)
    old_leader = cluster.leader(topic)
    last_in_line = cluster.metadata().topics[topic].partitions[0].replicas[-1]
    with cluster.lagging(cluster.nodes[last_in_line - 1], topic):
        trial.feed()
        wait_until_consumed(trial.kafka)
        before = worker.metric("events_total")
        trial.feed(40, whole_trips=True)
        worker.wait_for_metric("events_total", before + 1)
        # Long enough for the commit's markers, too short for the follower's next fetch.
        time.sleep(0.1)
        old_leader.kill()
        trial.kill(worker)
        cluster.wait_for_failover(old_leader)
        heir = trial.start(data_dir=worker.data_dir)
        wait_until(lambda: "Assigned partitions" in heir.log, "the worker to join")
        time.sleep(3)  # Time for it to go wrong. If all is well, nothing happens.
    cluster.mend()
    trial.settle()
    assert "rebuilding" not in heir.log, heir.log


_ROLES = {
    "leader": leader,
    "group coordinator": group_coordinator,
    "transaction coordinator": transaction_coordinator,
}
CLUSTER_FAULTS = {
    **{
        f"{name} {done}": partial(lose, how, role)
        for name, role in _ROLES.items()
        for how, done in [("kill", "killed"), ("freeze", "frozen"), ("stop", "restarted")]
    },
    "rolling restart": roll,
    "every node killed": kill_every_node,
    "changelog's leader killed while a replica lags": partial(
        crash_the_leader_while_a_replica_lags, "changelog_topic"
    ),
    "input's leader killed while a replica lags": partial(
        crash_the_leader_while_a_replica_lags, "ends_topic"
    ),
    "link to a leader cut for 2 to 8 s": partial(cut, "client_link", (2, 8), leader),
    # Longer than a transaction may last.
    "link to a transaction coordinator cut for 33 s": partial(
        cut, "client_link", (33, 33), transaction_coordinator
    ),
    "link between brokers cut for 2 to 8 s": partial(cut, "replication_link", (2, 8), any_node),
    "link to a broker delayed": partial(delay, "client_link"),
    "link between brokers delayed": partial(delay, "replication_link"),
    "connections dropped before the answers": lose_answers,
}
