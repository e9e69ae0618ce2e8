"""format_1/ holds an index that release a894b95 wrote, and what that release showed of it."""

import gzip
import json
from pathlib import Path

import pytest

from tests.dashboard.outputs import as_records, hour_us, regret, store_of, update
from tripcast.dashboard.feeds.batch import FeedBatch, Stream
from tripcast.dashboard.views import fleet, learning, under_way
from tripcast.dashboard.views.moments import present
from tripcast.dashboard.views.playback import playback
from tripcast.dashboard.views.shadow import comparison
from tripcast.dashboard.views.vehicle import vehicle

FIXTURE = Path(__file__).parent / "format_1"


@pytest.fixture
def opened(tmp_path):
    index = gzip.decompress((FIXTURE / "dashboard.sqlite.gz").read_bytes())
    (tmp_path / "dashboard.sqlite").write_bytes(index)
    return lambda: store_of([], folder=tmp_path, index_days=20_000, shadow_topic="shadow_regret")


def as_then(now, then):
    """Without the fields that have been added since."""
    if isinstance(then, dict):
        return {name: as_then(now[name], value) for name, value in then.items()}
    if isinstance(then, list):
        return [as_then(*pair) for pair in zip(now, then, strict=True)]
    return now


def test_it_shows_all_that_it_showed_also_when_opened_again(opened):
    then = json.loads((FIXTURE / "shown.json").read_text())
    for _ in range(2):
        store = opened()
        db = store.db
        now = {
            "totals": fleet.totals(db),
            "vehicles": fleet.vehicles(db),
            "dead_letters": fleet.dead_letters(db),
            "calibration": fleet.calibration(db),
            "learning": learning.over_trips_seen(db),
            "along_the_trip": learning.along_the_trip(db),
            "shadow": comparison(db),
            "playback": playback(db, "a", "start-20"),
            "latest": vehicle(db, "a")["latest"],
            "sold": vehicle(db, "sold")["latest"],
        }
        assert as_then(now, then) == then
        store.rewrite()
        store.close()


def test_it_goes_on_from_where_it_was_and_keeps_its_erasures(opened):
    store = opened()
    read = store.bookmarks()
    assert len(read.topics) == 6
    assert {at.stream: at.offset for at in read.next_offsets}[Stream.REGRET] == 500
    trips = fleet.totals(store.db)["trips"]
    events = [regret("forgotten", 1), regret("a", 21, replaces=["end-19", "end-20"])]
    store.apply(FeedBatch("live", as_records([*events, update("a", 61, 6)], 2)))
    assert fleet.totals(store.db)["trips"] == trips - 1
    then = present(store.db)._replace(time_us=hour_us(60.7), is_past=True)
    assert len(under_way.trip_of(store.db, then, "a")["track"]) == 2
