"""What requests see while the feed does not answer, or the disk is full."""

import asyncio
from contextlib import closing
from queue import Empty, SimpleQueue

import pytest

from tests.dashboard.outputs import as_records, erasure, regret, store_of
from tests.dashboard.served import write_results
from tripcast.dashboard import follower as following
from tripcast.dashboard.feeds.batch import FeedBatch, Offset, Stream
from tripcast.dashboard.feeds.folder import FolderFeed
from tripcast.dashboard.index.homes import CACHE_NAME, open_for_results
from tripcast.dashboard.settings import DashboardSettings
from tripcast.dashboard.views.fleet import totals


class ScriptedFeed:
    name = "script"

    def __init__(self, state):
        self.state, self.batches = state, SimpleQueue()

    def identify(self):
        return ""

    def resume(self, read):
        pass

    def read(self):
        try:
            return self.batches.get(timeout=0.01)
        except Empty:
            return FeedBatch(self.state)

    def close(self):
        pass


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)


def test_it_shows_nothing_until_the_erasures_are_read_and_done_and_keeps_trying(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(following, "_RETRY_S", 0.01)
    store = store_of(as_records([regret(name, 1) for name in "ab"]), folder=tmp_path)
    feed = ScriptedFeed("disconnected")
    erasures = as_records([erasure(name, 9) for name in ["a", *map(str, range(500))]])

    async def scenario(follower):
        async def vehicles():
            return (await follower.ask(totals))["vehicles"]

        async def allow_pages(count):
            await follower.ask(lambda _: store.db.execute(f"PRAGMA max_page_count = {count}"))

        task = asyncio.create_task(follower.follow())
        assert await vehicles() == 0
        feed.state = "live"
        await until(lambda: follower.status["state"] == "live")
        assert await vehicles() == 2

        await allow_pages(1)
        feed.batches.put(
            FeedBatch("live", erasures, next_offsets=[Offset(Stream.ERASURES, 0, 501)])
        )
        await until(lambda: "disk is full" in (follower.status["problem"] or ""))
        assert (await vehicles(), follower.erased_to) == (0, {})
        await allow_pages(10**6)
        await until(lambda: follower.erased_to == {0: 501})
        assert (await vehicles(), follower.write_problem) == (1, None)
        task.cancel()

    with closing(following.Follower(feed, lambda _: store)) as follower:
        asyncio.run(scenario(follower))


def load(folder):
    """How many records were read, and how many trips are then shown."""

    async def scenario(follower):
        await follower.follow()
        return follower.records_read.total(), (await follower.ask(totals))["trips"]

    def open_store(files):
        return open_for_results(DashboardSettings(keep_days=1), folder, files)

    with closing(following.Follower(FolderFeed(folder), open_store)) as follower:
        return asyncio.run(scenario(follower))


@pytest.mark.parametrize("change", ["results", "damage"])
def test_a_results_folder_is_read_once_until_it_changes(tmp_path, change):
    ends = [regret("a", 1), regret("a", 2), regret("a", 3, replaces=["end-2"])]
    write_results(tmp_path, ends)
    assert [load(tmp_path), load(tmp_path)] == [(3, 2), (0, 2)]
    if change == "results":
        write_results(tmp_path, ends[:1])
    else:
        (tmp_path / CACHE_NAME).write_bytes(b"not a database" * 999)
    read, trips = (1, 1) if change == "results" else (3, 2)
    assert [load(tmp_path), load(tmp_path)] == [(read, trips), (0, trips)]
