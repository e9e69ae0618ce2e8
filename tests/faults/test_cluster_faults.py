"""A sample of the faults on three nodes. The soak strikes with all of them."""

import time
from contextlib import contextmanager

import pytest
from confluent_kafka.admin import AdminClient, NewTopic

from tests.faults.cluster_faults import CLUSTER_FAULTS
from tests.faults.fix_trial import ClusterFixTrial, log_records
from tests.faults.trial import ClusterTrial
from tests.faults.worker_faults import WORKER_FAULTS
from tests.support.commands import wait_until
from tests.support.kafka import await_records
from tests.support.kafka_topics import read_committed, unique_settings
from tests.support.outcomes import wait_until_consumed
from tests.support.records import HOME, at, send, start
from tripcast.streams.kafka.clients import client_config, connect
from tripcast.streams.kafka.partitioning import partition_for

pytestmark = pytest.mark.cluster

# Twice the goal, for the sake of a busy machine. A client that waits for its own timeouts takes 50.
AFTER_FAILOVER_S = 30


@pytest.fixture
def new_trial(cluster, ved_records, tmp_path, request):
    @contextmanager
    def begun(**options):
        with ClusterTrial(cluster, tmp_path, ved_records, request.node.name, **options) as trial:
            yield trial
        cluster.delete_topics(trial.kafka.all_topics)

    return begun


def create_on(kafka, topic, replicas, **config):
    """`replicas` lists the nodes of each partition, with its leader first."""
    ids = [[node.id for node in nodes] for nodes in replicas]
    config["min.insync.replicas"] = str(min(2, *map(len, ids)))
    admin = AdminClient(client_config(kafka))
    wanted = NewTopic(topic, len(ids), replica_assignment=ids, config=config)
    admin.create_topics([wanted])[topic].result()
    wait_until(lambda: topic in connect(kafka).topics, "the new topic")


def bystander(cluster, kafka):
    """A node that coordinates neither the group nor partition 0's transactions."""
    busy = [
        cluster.group_coordinator(kafka.app_id),
        cluster.transaction_coordinator(f"{kafka.app_id}-0"),
    ]
    return next(node for node in cluster.nodes if node not in busy)


@pytest.mark.parametrize(
    "names",
    [
        ["group coordinator killed", "transaction coordinator frozen", "leader restarted"],
        [name for name in CLUSTER_FAULTS if "delayed" in name or "8 s" in name or "drop" in name],
    ],
    ids=["nodes", "links"],
)
def test_faults_change_no_result(new_trial, names):
    with new_trial() as trial:
        for name in names:
            trial.strike(CLUSTER_FAULTS[name])
        assert trial.verify() > 500


def test_faults_change_no_trip_that_is_cut_from_fixes(cluster, real_data, tmp_path):
    fixes = log_records(real_data / "ved-points.csv.gz")
    with ClusterFixTrial(cluster, tmp_path, fixes, seed=1) as trial:
        trial.strike(WORKER_FAULTS["kill after the outputs"])
        trial.strike(CLUSTER_FAULTS["connections dropped before the answers"])
        trial.feed()
        trial.verify()
        assert len(read_committed(trial.kafka, trial.kafka.updates_topic)) > 50


def test_a_new_leaders_early_end_of_the_changelog_repeats_no_output(cluster, new_trial):
    kafka = unique_settings(cluster.direct_address)
    # Any other traffic from the leader would tell its follower where the changelog ends.
    leader = bystander(cluster, kafka)
    others = [node for node in cluster.nodes if node is not leader]
    create_on(kafka, kafka.changelog_topic, [[leader, *others]], **{"cleanup.policy": "compact"})
    for topic in (*kafka.input_topics, *kafka.output_topics):
        create_on(kafka, topic, [[*others, leader]])
    with new_trial(kafka=kafka, partitions=1) as trial:
        trial.strike(CLUSTER_FAULTS["changelog's leader killed while a replica lags"])
        wait_until_consumed(kafka)
        predictions = [each.value() for each in read_committed(kafka, kafka.predictions_topic)]
        repeats = len(predictions) - len(set(predictions))
        assert repeats == 0
        assert trial.verify() > 500


def test_a_frozen_node_costs_no_rebalance_and_holds_up_no_partition_or_shutdown(cluster, new_trial):
    with new_trial() as trial:
        workers = [trial.start("--session-timeout-s", 10) for _ in range(2)]
        trial.settle()
        node = bystander(cluster, trial.kafka)
        with trial.load():
            trial.wait_for_outputs()
            joins = [worker.log.count("Assigned partitions") for worker in workers]
            node.freeze()
            cluster.wait_for_failover(node)
            began_s = time.monotonic()
            trial.wait_for_outputs(timeout=AFTER_FAILOVER_S)
            print(f"Every partition went on {time.monotonic() - began_s:.1f} s after the failover.")
        assert [worker.log.count("Assigned partitions") for worker in workers] == joins
        workers[0].process.terminate()
        assert workers[0].process.wait(AFTER_FAILOVER_S) == 0
        trial.kill(workers[0])
        cluster.mend()
        assert trial.verify() > 50


def test_a_partition_with_no_leader_holds_up_no_other(cluster, new_trial):
    kafka = unique_settings(cluster.direct_address)
    doomed = bystander(cluster, kafka)
    others = [node for node in cluster.nodes if node is not doomed]
    create_on(kafka, kafka.ends_topic, [others[:1], [doomed]])
    vehicle = next(name for name in "abcdef" if partition_for(name.encode(), 2, "murmur2") == 0)
    with new_trial(kafka=kafka, partitions=2) as trial:
        worker = trial.one_worker()
        doomed.kill()
        cluster.wait_for_failover(doomed)
        # The first trip's end is lost, so the second start needs the ends' end offset.
        send(kafka, [start(vehicle, str(day), at(day), HOME) for day in range(2)])
        await_records(kafka, kafka.predictions_topic, 2, AFTER_FAILOVER_S)
        assert len(read_committed(kafka, kafka.predictions_topic)) == 2
        wait_until(lambda: "no leader" in worker.log, "the stalled partition to be reported")
