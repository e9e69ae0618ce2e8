"""The last copy of the state is never deleted unasked, and the changelog can be put back."""

import asyncio
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from types import SimpleNamespace

import pytest
from confluent_kafka import Consumer, TopicPartition
from confluent_kafka.admin import AdminClient

from tests.support.commands import tripcast, wait_until
from tests.support.kafka_topics import environment
from tests.support.outcomes import (
    assert_same,
    changelog_state,
    direct_outcome,
    kafka_outcome,
    wait_until_consumed,
)
from tests.support.records import commute, send
from tests.support.workers import WorkerProcess, refusal, work_off
from tripcast.agents.data_folder import claim_folder, stored_copies
from tripcast.agents.partitions.recovery import Recovery
from tripcast.agents.settings import WorkerSettings
from tripcast.schemas.errors import TripcastError
from tripcast.streams.engine.batch import Batch
from tripcast.streams.kafka.clients import client_config, connect
from tripcast.streams.kafka.topics import TopicSettings, ensure_topics
from tripcast.streams.state import changelog as changelog_module
from tripcast.streams.state.changelog import Changelog
from tripcast.streams.state.changelog_reader import ChangelogLostError
from tripcast.streams.state.checkpoint import Checkpoint
from tripcast.streams.state.keys import CHECKPOINT_KEY
from tripcast.streams.state.put_back import Verdict, put_back
from tripcast.streams.state.rocksdb import PartitionDb, SharedMemory


def fleet(days):
    return [record for car in "abcdefgh" for record in commute(car, days)]


def recreate_changelog(kafka):
    admin = AdminClient(client_config(kafka))
    admin.delete_topics([kafka.changelog_topic])[kafka.changelog_topic].result()
    wait_until(lambda: kafka.changelog_topic not in connect(kafka).topics, "the deletion")
    ensure_topics(kafka, TopicSettings())


def entries(copy):
    with closing(copy):
        return dict(copy.scan(b""))


def folder_state(kafka, data_dir):
    with stored_copies(data_dir, kafka.app_id) as copies:
        return {number: entries(copy) for number, (copy,) in copies.items()}


def test_workers_refuse_a_lost_changelog_until_it_is_put_back(kafka, tmp_path):
    data_dir, env = tmp_path / "data", os.environ | environment(kafka)
    send(kafka, fleet(range(3)))
    work_off(kafka, data_dir)
    state = changelog_state(kafka)
    recreate_changelog(kafka)
    send(kafka, fleet(range(3, 5)))

    line = refusal(kafka, data_dir)
    assert "tripcast restore" in line
    assert "--accept-lost-state" in line
    assert folder_state(kafka, data_dir) == state
    assert "has lost state" in refusal(kafka, tmp_path / "empty")
    assert changelog_state(kafka) == {}

    assert tripcast("restore", "--data-dir", data_dir, env=env).stdout.count(": put back") == 4
    assert changelog_state(kafka) == state
    work_off(kafka, tmp_path / "empty")
    assert_same(kafka_outcome(kafka), direct_outcome(fleet(range(5))))
    # By now the changelog is the newer one.
    assert tripcast("restore", "--data-dir", data_dir, env=env).stdout.count("left alone") == 4


def test_a_running_worker_notices_and_can_start_afresh_on_purpose(kafka, tmp_path):
    data_dir = tmp_path / "data"
    send(kafka, fleet([0]))
    with WorkerProcess(kafka, data_dir) as worker:
        wait_until_consumed(kafka)
        with pytest.raises(TripcastError, match="workers are running"):
            next(put_back(kafka, {}, accept_repeats=False))
        state = changelog_state(kafka)
        recreate_changelog(kafka)
        send(kafka, fleet([1]))
        assert worker.wait_for_exit() == 1
        assert "has lost state" in worker.log
    assert folder_state(kafka, data_dir) == state

    with WorkerProcess(kafka, data_dir, "--accept-lost-state", "--from", "latest").wait_ready():
        send(kafka, fleet([2]))
        wait_until_consumed(kafka)
    regret = kafka_outcome(kafka).regret["a"]
    assert [(each["trip_id"], each["trip_number"]) for each in regret] == [
        *(("0-out", 1), ("0-back", 2)),
        *(("2-out", 1), ("2-back", 2)),
    ]


def written(kafka, folder, position, writes, partition=0):
    """A copy that has committed these writes."""
    copy = PartitionDb(folder, SharedMemory(4))
    checkpoint = Checkpoint((position, position), kafka.input_topics, 4, {}, None, folder.name)
    with closing(copy):
        Changelog(kafka, partition, copy).commit(Batch(writes=writes), checkpoint)
    return copy


def verdict(kafka, *copies, accept_repeats=False):
    return dict(put_back(kafka, {0: copies}, accept_repeats=accept_repeats))[0]


def test_the_newest_whole_copy_replaces_a_changelog_that_is_behind(kafka, tmp_path, monkeypatch):
    older = written(kafka, tmp_path / "older", 5, {b"a": b"old"})
    newest = written(kafka, tmp_path / "newest", 9, {b"a": b"new", b"b": b"new"})
    partial = written(kafka, tmp_path / "partial", 12, {})
    partial.set_catching_up(True)
    recreate_changelog(kafka)
    assert verdict(kafka) is Verdict.NO_COPY
    assert verdict(kafka, partial) is Verdict.DAMAGED
    written(kafka, tmp_path / "afresh", 1, {b"surplus": b"1"})
    with pytest.raises(ChangelogLostError), closing(newest):
        Changelog(kafka, 0, newest).reader().restore(newest)

    monkeypatch.setattr(changelog_module, "_OVERWRITE_BYTES", 1)
    with monkeypatch.context() as cut_short, pytest.raises(TypeError):
        cut_short.setattr(Changelog, "_send_checkpoint", None)
        verdict(kafka, newest)
    assert CHECKPOINT_KEY not in changelog_state(kafka)[0]
    assert verdict(kafka, older, newest, partial) is Verdict.PUT_BACK
    assert changelog_state(kafka)[0] == entries(newest)
    Changelog(kafka, 0, older).reader().restore(older)
    assert entries(older) == entries(newest)


def test_a_copy_that_would_repeat_outputs_is_put_back_only_on_request(kafka, tmp_path):
    copy = written(kafka, tmp_path / "copy", 5, {b"a": b"1"})
    with closing(Consumer(client_config(kafka) | {"group.id": kafka.app_id})) as group:
        group.commit(offsets=[TopicPartition(kafka.ends_topic, 0, 6)], asynchronous=False)
    recreate_changelog(kafka)
    assert verdict(kafka, copy) is Verdict.OUTDATED
    assert verdict(kafka, copy, accept_repeats=True) is Verdict.PUT_BACK


def test_a_copy_of_anothers_partition_is_deleted_only_if_the_changelog_has_it(kafka, tmp_path):
    last = written(kafka, tmp_path / "last", 5, {b"a": b"1"})
    recreate_changelog(kafka)
    spare = written(kafka, tmp_path / "spare", 5, {b"a": b"1"}, partition=1)

    async def discard():
        with ThreadPoolExecutor() as threads:
            recovery = Recovery(SimpleNamespace(kafka=kafka), WorkerSettings(), threads)
            job = asyncio.create_task(recovery.discard({0: last, 1: spare}))
            await asyncio.to_thread(wait_until, lambda: not spare.folder.exists(), "the deletion")
            job.cancel()
            with suppress(asyncio.CancelledError):
                await job

    asyncio.run(discard())
    assert entries(last)[b"a"] == b"1"


def test_restore_names_a_folder_that_is_empty_or_in_use(tmp_path):
    assert "holds no state" in tripcast("restore", "--data-dir", tmp_path, status=2).stderr
    with claim_folder(tmp_path, "tripcast") as folder:
        (folder / "vehicles-0").mkdir()
        assert "stop it first" in tripcast("restore", "--data-dir", tmp_path, status=1).stderr
