"""A direct run in several processes gives what one process gives."""

import multiprocessing
import os
import signal
from collections import Counter

import orjson
import pytest

from tests.support.outcomes import Outcome, assert_same, direct_outcome, rules_with
from tripcast.cli.main import tripcast
from tripcast.schemas.errors import TripcastError, UnusableInputError
from tripcast.streams import parallel
from tripcast.streams.engine.settings import EngineSettings
from tripcast.streams.parallel import processes_for, run_in_parallel
from tripcast.streams.state.store import MemoryStore
from tripcast.streams.tables.places import stored_places
from tripcast.trips.inputs import open_inputs, with_plans
from tripcast.trips.settings import FileSettings


@pytest.fixture(scope="module")
def rounds(tmp_path_factory):
    """Synthetic vans with plans and zones, and a row that cannot be read."""
    folder = tmp_path_factory.mktemp("rounds")
    fixes, plans, zones = (folder / name for name in ("fixes.csv", "plans.jsonl", "zones.geojson"))
    flags = f"--points --fix-interval-s 30 --rounds --vehicles 3 --days 4 --out {fixes}"
    flags += f" --plans-out {plans} --zones-out {zones}"
    tripcast(["simulate", *flags.split()], standalone_mode=False)
    header, first, *rows = fixes.read_text().splitlines()
    fixes.write_text("\n".join([header, first, first.replace("T", "T9"), *rows]))
    records, _ = open_inputs(fixes, FileSettings(), None, print)
    records = list(with_plans(records, plans, FileSettings(), print))
    return records, {"positions": "cut", "plans": True, "zones_file": zones, "batch_events": 100}


def test_events_counts_and_places_are_those_of_one_process(rounds):
    records, settings = rounds
    rules, expected = rules_with(**settings), direct_outcome(records, **settings)
    store, outputs, tally = MemoryStore(), ([], [], [], [], []), Counter()
    for batch in run_in_parallel(records, rules, 2, store):
        tally.update(batch.tally)
        for values, outgoing in zip(outputs, batch.outputs, strict=True):
            values += [value for _, value in outgoing]

    assert all(outputs)
    assert_same(Outcome.of(*outputs), expected)
    assert +tally == +expected.tally
    places = list(stored_places(store, rules))
    assert places == list(stored_places(MemoryStore(expected.state), rules))
    assert places


def test_zones_written_latitude_first_are_refused(rounds, tmp_path):
    records, settings = rounds
    fix = orjson.loads(records[-1].value)
    (zones := tmp_path / "zones.csv").write_text(
        f"name,lat,lon,radius_m\ndepot,{fix['lon']},{fix['lat']},100"
    )
    with pytest.raises(UnusableInputError, match="swapped in 'depot'"):
        list(run_in_parallel(records, rules_with(**settings | {"zones_file": zones}), 2))


def test_a_killed_process_fails_the_run_and_leaves_none_behind(rounds):
    records, settings = rounds
    before = set(multiprocessing.active_children())

    def killing():
        yield from records[:500]
        os.kill((set(multiprocessing.active_children()) - before).pop().pid, signal.SIGKILL)
        yield from records[500:]

    with pytest.raises(TripcastError, match="killed"):
        list(run_in_parallel(killing(), rules_with(**settings), 2))
    assert set(multiprocessing.active_children()) == before


@pytest.mark.parametrize(
    ("records", "cache_mib", "cores", "expected"),
    [
        (50_000, 8000, 4, 1),
        (10**7, 8000, 4, 4),
        (10**7, 8000, 64, 8),
        (10**7, 1100, 64, 2),
        (10**7, 0, 4, 1),
    ],
)
def test_processes_are_bounded_by_work_memory_and_cores(
    monkeypatch, records, cache_mib, cores, expected
):
    monkeypatch.setattr(parallel, "usable_cores", lambda: cores)
    assert processes_for(records, EngineSettings(cache_mib=cache_mib)) == expected
