import asyncio

import faust
import pytest

from tripcast.agents.table import VehicleTable, claim_folder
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


def test_the_faust_table_reads_every_owned_partition_and_refuses_writes(tmp_path):
    async def check():
        app = faust.App("test", Table=VehicleTable)
        table = app.Table("vehicles", partitions=3, options={"folder": tmp_path})
        for number in range(3):
            table.data.acquire(number).write({b"v%d" % number: b"state"}, number)
        table.data.release(2)
        assert dict(table.items()) == {b"v0": b"state", b"v1": b"state"}
        assert (table[b"v1"], b"v2" in table, len(table)) == (b"state", False, 2)
        with pytest.raises(TypeError):
            table[b"v0"] = b"outside any transaction"
        table.data.discard_unowned(3)
        assert sorted(each.name for each in tmp_path.iterdir()) == ["vehicles-0", "vehicles-1"]

    asyncio.run(check())


def test_workers_that_share_a_data_folder_each_get_their_own(tmp_path):
    with claim_folder(tmp_path, "app") as first, claim_folder(tmp_path, "app") as second:
        assert first != second
    with claim_folder(tmp_path, "app") as again:
        assert again == first
