import gc
import weakref

import pytest

from tests.support.outcomes import rules_with
from tests.support.records import commute
from tripcast.agents.one_shot import run_through_broker
from tripcast.agents.table import VehicleStore, VehicleTable
from tripcast.streams.heap import GarbageCollector
from tripcast.streams.kafka.embedded import embedded_broker
from tripcast.streams.results import writing_results


def test_every_event_reads_and_writes_the_faust_table(tmp_path, monkeypatch):
    uses, read, write = [], VehicleTable.__getitem__, VehicleTable.__setitem__
    monkeypatch.setattr(VehicleTable, "__getitem__", lambda *at: uses.append("get") or read(*at))
    monkeypatch.setattr(VehicleTable, "__setitem__", lambda *at: uses.append("set") or write(*at))
    records = [*commute("a", range(2)), *commute("b", range(2))]
    with embedded_broker() as kafka, writing_results(tmp_path) as results:
        run_through_broker(records, kafka, rules_with(), results, lambda _: None)
    assert results.written[:2] == [8, 8]
    assert uses == ["get", "set"] * len(records)


@pytest.mark.parametrize("drop", [VehicleStore.new_cache, VehicleStore.release])
def test_a_dropped_cache_is_freed_even_if_an_old_cycle_holds_it(tmp_path, drop):
    rules, garbage = rules_with(), GarbageCollector()
    store = VehicleStore(tmp_path, 1, rules.vehicles, garbage.expect_freed)
    store.acquire(0)
    cache, cycle = weakref.ref(store.new_cache(0)), []
    cycle += cycle, cache()
    gc.collect()
    del cycle
    drop(store, 0)
    garbage.collect()
    assert cache() is None


def test_the_store_finds_the_copies_of_partitions_that_it_no_longer_owns(tmp_path):
    store = VehicleStore(tmp_path, 3, rules_with().vehicles, lambda _: None)
    for number in range(3):
        store.acquire(number).write({b"key": b"state"}, number)
    store.release(2)
    copies = store.copies_besides({0, 1})
    assert {number: copy.folder.name for number, copy in copies.items()} == {2: "vehicles-2"}
