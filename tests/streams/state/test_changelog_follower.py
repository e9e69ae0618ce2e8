import threading
from contextlib import closing, contextmanager, suppress
from types import SimpleNamespace

import pytest

from tests.support.commands import wait_until
from tripcast.streams.engine.batch import Batch
from tripcast.streams.state import changelog_follower
from tripcast.streams.state.changelog import Changelog
from tripcast.streams.state.changelog_follower import _BatchWriter, follow
from tripcast.streams.state.checkpoint import Checkpoint
from tripcast.streams.state.keys import CHECKPOINT_KEY
from tripcast.streams.state.purging import Purger
from tripcast.streams.state.rocksdb import PartitionDb, SharedMemory


@pytest.fixture
def copy(tmp_path):
    with closing(PartitionDb(tmp_path / "copy", SharedMemory(4))) as db:
        yield db


@pytest.fixture
def owner(kafka, tmp_path):
    with closing(PartitionDb(tmp_path / "owner", SharedMemory(4))) as db:
        changelog = Changelog(kafka, 0, db)

        def commit(writes):
            checkpoint = Checkpoint((0, 0), kafka.input_topics, 4, {}, None, repr(writes))
            changelog.commit(Batch(writes=writes), checkpoint)

        yield SimpleNamespace(db=db, changelog=changelog, commit=commit)


@contextmanager
def following(kafka, copy):
    stop, is_level = threading.Event(), threading.Event()
    thread = threading.Thread(
        target=follow, args=(kafka, 0, copy, Purger(copy), 0, stop, lambda _: is_level.set())
    )
    assert copy.checkpoint_offset() is None  # Opens it, before two threads use it.
    thread.start()
    try:
        assert is_level.wait(60)
        yield thread
    finally:
        stop.set()
        thread.join()


def test_it_copies_what_is_committed_and_fences_no_one(kafka, owner, copy):
    owner.commit({b"a": b"1", b"b": b"1"})
    with following(kafka, copy):
        with suppress(InterruptedError), owner.changelog._producer.transaction():
            owner.changelog._send_state({b"aborted": b"1"})
            owner.changelog._producer.deliver()
            raise InterruptedError
        owner.commit({b"a": None, b"c": b"2"})
        wait_until(lambda: copy.read([b"c"]) == [b"2"], "the second batch")
    assert dict(copy.scan(b"")) == dict(owner.db.scan(b""))
    assert copy.checkpoint_offset() == owner.db.checkpoint_offset()


def test_it_stops_before_it_could_miss_a_compacted_tombstone(kafka, owner, copy, monkeypatch):
    with following(kafka, copy) as thread:
        monkeypatch.setattr(changelog_follower, "_MOST_BEHIND_S", 0)
        owner.commit({b"a": b"1"})
        wait_until(lambda: not thread.is_alive(), "the follower to give up")
    assert copy.read([b"a"]) == [None]


def record(offset, key, value=b"1"):
    return SimpleNamespace(offset=lambda: offset, key=lambda: key, value=lambda: value)


def test_a_batch_is_written_whole_or_the_copy_says_that_it_is_not(copy, monkeypatch):
    writer = _BatchWriter(copy)
    writer.add([record(0, CHECKPOINT_KEY), record(1, b"a")], is_at_end=False)
    assert dict(copy.scan(b"")) == {}
    writer.add([record(2, b"b"), record(4, CHECKPOINT_KEY), record(5, b"c")], is_at_end=False)
    assert (copy.checkpoint_offset(), copy.read([b"b", b"c"])) == (0, [b"1", None])
    assert not copy.is_catching_up()

    monkeypatch.setattr(changelog_follower, "_MOST_PENDING_BYTES", 1)
    writer.add([record(6, b"d")], is_at_end=False)
    assert (copy.checkpoint_offset(), copy.is_catching_up()) == (4, True)
    writer.add([], is_at_end=True)
    assert not copy.is_catching_up()
