import random
import resource
from itertools import count
from pathlib import Path

import pytest

from tripcast.streams.state.keys import purge_key
from tripcast.streams.state.rocksdb import PartitionDb, SharedMemory
from tripcast.streams.state.store import StoreError


@pytest.fixture
def db(tmp_path):
    opened = PartitionDb(tmp_path / "db", SharedMemory(1))
    yield opened
    opened.close()


def test_a_scan_pages_through_one_prefix_and_holds_no_lock(db):
    entries = {b"h%05d" % number: b"x" for number in range(1200)}
    db.write(entries | {b"g": b"before", b"i": b"after"}, checkpoint_offset=0)
    assert dict(db.scan(b"h")) == entries
    unfinished = db.scan(b"h", after=b"h00007")
    assert next(unfinished)[0] == b"h00008"
    db.close()
    assert db.checkpoint_offset() == 0


def test_a_wipe_that_a_crash_cuts_short_leaves_an_empty_copy(db, monkeypatch):
    unlink = Path.unlink

    def unlink_until_the_crash(path, **options):
        if not next(may_go_on, False):
            raise SystemExit
        unlink(path, **options)

    for files_deleted in count():
        db.write({b"key": b"state"}, 1)
        may_go_on = iter([True] * files_deleted)
        with monkeypatch.context() as patch:
            patch.setattr(Path, "unlink", unlink_until_the_crash)
            try:
                db.wipe()
                break
            except SystemExit:
                pass
        assert (db.checkpoint_offset(), list(db.scan(b""))) == (None, [])
    assert files_deleted > 3
    assert not db.folder.exists()


def test_purging_takes_deleted_bytes_off_the_disk(db, tmp_path):
    secret = bytes(range(200, 240))

    def is_on_disk():
        return any(secret in file.read_bytes() for file in (tmp_path / "db").iterdir())

    db.write({b"va\xffh": secret, b"vb\xffh": b"kept"}, None)
    db.close()
    db.write({b"va\xffh": None, purge_key(b"va\xff"): None}, None)
    db.close()  # The duty outlasts a restart.
    assert is_on_disk()
    db.purge()
    assert not is_on_disk()
    assert db.read([b"vb\xffh"]) == [b"kept"]


def test_a_purge_with_no_room_says_so_and_stays_owed(db, tmp_path):
    secret, large = bytes(range(200, 240)), random.Random(1).randbytes(2**21)
    db.write({b"va\xffh": secret, b"vb\xffh": large})
    db.close()
    db.write({b"va\xffh": None, purge_key(b"va\xff"): None})
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))
    try:
        with pytest.raises(StoreError, match="cannot rewrite"):
            db.purge()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    db.close()
    db.purge()
    assert not any(secret in file.read_bytes() for file in (tmp_path / "db").iterdir())
    assert db.read([b"vb\xffh"]) == [large]
