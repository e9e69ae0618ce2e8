"""Faults of workers, disks and topics. Each makes sure that it struck, and leaves work to go on."""

import shutil
import signal
import time
from contextlib import suppress
from functools import partial

from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    ResourceType,
)

from tests.faults.trial import PARTITIONS
from tests.support.commands import wait_until
from tests.support.kafka_topics import read_committed
from tests.support.outcomes import wait_until_consumed
from tripcast.schemas.events import Kind
from tripcast.streams.kafka.clients import client_config
from tripcast.streams.kafka.transactions import TransactionalProducer
from tripcast.streams.state.keys import CHECKPOINT_KEY


def kill_at_a_random_moment(trial):
    worker = trial.one_worker()
    trial.make_busy(worker)
    with trial.load():
        time.sleep(trial.rng.uniform(0, 0.3))
        trial.kill(worker)
        trial.start(data_dir=worker.data_dir)


def kill_after(step, trial, **env):
    worker = trial.start(data_dir=trial.stop_all(), sabotage=f"{step}:kill", **env)
    with trial.load():
        trial.wait_for_sabotage(worker)
    trial.kill(worker)
    trial.start(data_dir=worker.data_dir)


def scale_out_and_in(trial):
    first = trial.one_worker()
    with trial.load():
        others = [trial.start(), trial.start()]
        trial.settle()
        trial.wait_for_work(next(worker for worker in others if worker.partitions()))
        leaving = trial.rng.sample([first, *others], 2)
        trial.stop(leaving[0])
        trial.stop(leaving[1])
        trial.wait_for_work(trial.one_worker())


def freeze_inside_a_transaction(trial):
    zombie = trial.start(data_dir=trial.stop_all(), sabotage="outputs:freeze")
    with trial.load():
        trial.wait_for_sabotage(zombie)
        heir = trial.start()
        wait_until(lambda: len(heir.partitions() or ()) == PARTITIONS, "the takeover")
        trial.wait_for_work(heir)
        zombie.process.send_signal(signal.SIGCONT)
        zombie.wait_for_metric("failed_batches_total", 1)
        assert "fenced" in zombie.log or "epoch" in zombie.log, zombie.log
        trial.settle()
        trial.stop(heir)


def freeze_at_a_random_moment(trial):
    zombie = trial.one_worker()
    with trial.load():
        heir = trial.start()
        trial.settle()
        time.sleep(trial.rng.uniform(0, 0.3))
        zombie.process.send_signal(signal.SIGSTOP)
        wait_until(lambda: len(heir.partitions() or ()) == PARTITIONS, "the takeover")
        trial.wait_for_work(heir)
        zombie.process.send_signal(signal.SIGCONT)
        trial.settle()
        trial.stop(heir)


def fail(step, failure, trial):
    worker = trial.start(data_dir=trial.stop_all(), sabotage=f"{step}:{failure}")
    with trial.load():
        trial.wait_for_sabotage(worker)
        worker.wait_for_metric("failed_batches_total", 1)
        trial.settle()


def delete_the_data_folder(trial):
    data_dir = work_then_stop(trial)
    shutil.rmtree(data_dir)
    trial.feed()
    trial.start(data_dir=data_dir)


def corrupt_the_data_folder(trial):
    data_dir = work_then_stop(trial)
    damage(trial, data_dir)
    trial.feed(2000)
    worker = trial.start(data_dir=data_dir)
    wait_until_consumed(trial.kafka)
    assert worker.log.count("will recover") >= PARTITIONS, worker.log


def return_to_an_earlier_owner(trial):
    stale = work_then_stop(trial)
    work_then_stop(trial)
    trial.feed()
    worker = trial.start(data_dir=stale).wait_ready()
    assert "rebuilding" not in worker.log


def compact_the_changelog(trial):
    """A stale folder then misses tombstones that are gone for good, so it must be rebuilt."""
    stale = work_then_stop(trial)
    compact_past_the_checkpoints(trial)
    trial.stop_all()
    worker = trial.start(data_dir=stale).wait_ready()
    assert worker.log.count("rebuilding") == PARTITIONS, worker.log


def end_the_changelog_in_an_aborted_transaction(trial):
    work_then_stop(trial)
    topic = trial.kafka.changelog_topic
    junk = [
        (topic, b"junk", record.key(), record.partition())
        for record in read_committed(trial.kafka, topic)
    ]
    _abort(trial, junk[:: max(1, len(junk) // 200)])
    trial.start().wait_ready()


def abort_transactions_in_the_inputs(trial):
    trial.one_worker()
    for _ in range(3):
        records = trial.take(200)
        moved = [
            (trial.kafka.topic_of(kind), value.replace(b":42.", b":43."), key)
            for kind, key, value, *_ in records
        ]
        _abort(trial, moved)
        trial.publish(records)
    _abort(trial, moved)


def run_ahead(kind, trial):
    """One topic gets weeks ahead, and the worker dies while it holds those events."""
    work_then_stop(trial)
    patient = trial.start("--grace-s", 600)
    trial.settle()
    # An event whose partner is lost would rightly not wait for the other topic.
    records = trial.take(2000, whole_trips=True)
    trial.publish([record for record in records if record.kind is kind])
    patient.wait_for_metric("held_events", 500)
    trial.kill(patient)
    trial.publish([record for record in records if record.kind is not kind])
    trial.start()


def damage(trial, data_dir):
    """One partition loses its manifest, one a file, and two have bytes flipped in their tables."""
    folders = [trial.db_folder(data_dir, number) for number in range(PARTITIONS)]
    trial.rng.shuffle(folders)
    next(folders[0].glob("MANIFEST-*")).write_bytes(b"not a manifest")
    next(folders[1].glob("*.sst")).unlink()
    for table in [*folders[2].glob("*.sst"), *folders[3].glob("*.sst")]:
        damaged = bytearray(table.read_bytes())
        for position in range(len(damaged) // 10, len(damaged) // 2, 500):
            damaged[position] ^= 0xFF
        table.write_bytes(damaged)


def compact_past_the_checkpoints(trial):
    """Leaves one worker running."""
    topic = trial.kafka.changelog_topic
    seen = _latest_checkpoints(trial)
    eager = {"segment.ms": "50", "min.cleanable.dirty.ratio": "0", "delete.retention.ms": "0"}
    trial.one_worker()
    _configure(trial, topic, eager, AlterConfigOpType.SET)

    def is_compacted():
        trial.feed(100)
        kept = {
            (record.partition(), record.offset()) for record in read_committed(trial.kafka, topic)
        }
        return not kept & set(seen.items())

    wait_until(is_compacted, "the log cleaner")
    _configure(trial, topic, eager, AlterConfigOpType.DELETE)


def work_then_stop(trial):
    trial.feed()
    trial.one_worker()
    wait_until_consumed(trial.kafka)
    return trial.stop_all()


def _latest_checkpoints(trial):
    records = read_committed(trial.kafka, trial.kafka.changelog_topic)
    return {each.partition(): each.offset() for each in records if each.key() == CHECKPOINT_KEY}


def _configure(trial, topic, settings, operation):
    entries = [
        ConfigEntry(name, value, incremental_operation=operation)
        for name, value in settings.items()
    ]
    admin = AdminClient(client_config(trial.kafka))
    resource = ConfigResource(ResourceType.TOPIC, topic, incremental_configs=entries)
    admin.incremental_alter_configs([resource])[resource].result()


def _abort(trial, records):
    producer = TransactionalProducer(trial.kafka, f"{trial.kafka.app_id}-aborter")
    producer.look_up({topic for topic, *_ in records})
    with suppress(InterruptedError), producer.transaction():
        for record in records:
            producer.produce(*record)
        assert producer.flush(30) == 0
        raise InterruptedError


WORKER_FAULTS = {
    "kill at a random moment": kill_at_a_random_moment,
    **{
        f"kill after the {step}": partial(kill_after, step)
        for step in ("checkpoint", "state", "outputs", "transaction", "rocksdb")
    },
    "1 to 3 to 1 workers": scale_out_and_in,
    "freeze inside a transaction": freeze_inside_a_transaction,
    "freeze at a random moment": freeze_at_a_random_moment,
    "a transaction fails": partial(fail, "outputs", "fail_kafka"),
    "a commit succeeds but reports failure": partial(fail, "transaction", "fail_kafka"),
    "a write to RocksDB fails": partial(fail, "transaction", "fail_disk"),
    "deleted data folder": delete_the_data_folder,
    "corrupt data folder": corrupt_the_data_folder,
    "back to an earlier owner": return_to_an_earlier_owner,
    "compacted changelog": compact_the_changelog,
    "changelog ends in an abort": end_the_changelog_in_an_aborted_transaction,
    "aborted inputs": abort_transactions_in_the_inputs,
    "starts far ahead": partial(run_ahead, Kind.START),
    "ends far ahead": partial(run_ahead, Kind.END),
}
# Only fixes have a journal.
SNAPSHOT_FAULTS = {
    f"kill after the {step} of a snapshot": partial(kill_after, step, SABOTAGE_AT_SNAPSHOTS="1")
    for step in ("checkpoint", "state", "transaction", "rocksdb")
}
