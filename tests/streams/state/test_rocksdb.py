import pytest

from tripcast.streams.state.rocksdb import PartitionDb, SharedMemory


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


def test_purging_takes_deleted_bytes_off_the_disk(db, tmp_path):
    secret = bytes(range(200, 240))

    def is_on_disk():
        return any(secret in file.read_bytes() for file in (tmp_path / "db").iterdir())

    db.write({b"va\xffh": secret, b"vb\xffh": b"kept"}, None)
    db.close()
    db.write({b"va\xffh": None}, None)
    assert is_on_disk()
    db.purge(b"va\xff")
    assert not is_on_disk()
    assert db.read([b"vb\xffh"]) == [b"kept"]
