"""What a fix and an update cost, in time and in state. No broker takes part."""

import time
from collections import Counter
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import orjson

from benchmarks.bench import Bench
from benchmarks.fleet import SEED, default_rules
from tripcast.model.spec import ModelSpec
from tripcast.schemas.events import FileRecord, Kind
from tripcast.schemas.settings import PositionsMode
from tripcast.streams.direct import run_direct
from tripcast.streams.engine.batch import Output
from tripcast.streams.engine.engine import Engine
from tripcast.streams.engine.inbox import Inbox
from tripcast.streams.engine.rules import Rules
from tripcast.streams.state.cache import VehicleCache
from tripcast.streams.state.store import MemoryStore
from tripcast.trips.inputs import open_inputs
from tripcast.trips.settings import FileSettings
from tripcast.trips.simulation import simulate_fixes, simulate_trips
from tripcast.trips.writing import write_batches

_VEHICLES = 4
_FIX_INTERVAL_S = 10
# The share of the log that is taken as it would come live, after the rest was learned.
_LIVE_SHARE = 0.05


def fixes_and_updates(bench: Bench) -> None:
    days = bench.scale.history_days
    with TemporaryDirectory(prefix="tripcast-bench-") as folder:
        log = Path(folder, "fixes.parquet")
        trips = simulate_trips(_VEHICLES, days, SEED)
        write_batches(log, simulate_fixes(trips, SEED, _FIX_INTERVAL_S))
        fixes, events = _records(log, "cut"), list(map(_without_distance, _records(log, "off")))
    print(f"{len(fixes):,} fixes of {len(events) // 2:,} trips by {_VEHICLES} vehicles")

    trips_s, _, plain = _run(events, _rules("off"))
    silent_s, few, _ = _run(fixes, _rules("cut", update_interval_s=86_400))
    whole_s, updates, tracked = _run(fixes, _rules("cut"))
    fix_us = (silent_s - trips_s) / len(fixes) * 1e6
    print(f"a start or an end, with no positions: {trips_s / len(events) * 1e6:.0f} µs")
    print(f"a fix, with its share of opening trips and learning routes: {fix_us:.0f} µs")
    print(f"an update: {(whole_s - silent_s) / (updates - few) * 1e6:.0f} µs")
    print(f"in all: {len(fixes) / whole_s:,.0f} fixes a second of CPU time")
    kib, plain_kib = (_stored_bytes(each) / _VEHICLES / 1024 for each in (tracked, plain))
    print(
        f"state after {days} days: {kib:.0f} KiB a vehicle, against {plain_kib:.0f} with no "
        f"positions: {kib / plain_kib:.2f}× (goal: 2× or less)"
    )
    totals, counts = _live_bytes(fixes)
    for name, total in totals.items():
        print(f"changelog bytes of {name}, stored by itself: {total / counts[name]:,.0f}")


def _records(log: Path, mode: PositionsMode) -> list[FileRecord]:
    return list(open_inputs(log, FileSettings(), mode, print)[0])


def _without_distance(record: FileRecord) -> FileRecord:
    """An end's distance is kept among the routes, which the baseline must not have."""
    fields = orjson.loads(record.value)
    fields.pop("distance_m", None)
    return record._replace(value=orjson.dumps(fields))


def _rules(mode: PositionsMode, **model_settings: float) -> Rules:
    usual = default_rules()
    model = ModelSpec(usual.model.settings.model_copy(update=model_settings))
    rules = replace(usual, model=model, engine=usual.engine.model_copy(update={"positions": mode}))
    rules.warm_up(print)
    return rules


def _run(records: list[FileRecord], rules: Rules) -> tuple[float, int, MemoryStore]:
    """The CPU seconds, the count of updates, and the final state."""
    store, began_s = MemoryStore(), time.process_time()
    updates = sum(len(batch.outputs[Output.UPDATES]) for batch in run_direct(records, rules, store))
    return time.process_time() - began_s, updates, store


def _stored_bytes(store: MemoryStore) -> int:
    return sum(len(key) + len(value) for key, value in store.entries.items())


def _live_bytes(fixes: list[FileRecord]) -> tuple[Counter[str], Counter[str]]:
    """For each sort of fix, the bytes written and how many there were, with one fix a batch."""
    rules, first_live = _rules("cut"), round((1 - _LIVE_SHARE) * len(fixes))
    _, _, store = _run(fixes[:first_live], rules)
    inbox, now_s = Inbox(kinds=[Kind.POSITION]), time.time()
    engine = Engine(rules, VehicleCache(rules.vehicles, store), inbox)
    totals, counts = Counter[str](), Counter[str]()
    for record in fixes[first_live:]:
        inbox.lanes[0].append(record.key, record.value, int(now_s * 1e6))
        engine.allow_memory(rules.engine.cache_mib * 2**20)
        batch = engine.step(now_s)
        store.write(batch.writes)
        sort = "a fix with an update" if batch.outputs[Output.UPDATES] else "an ordinary fix"
        if batch.outputs[Output.PREDICTIONS] or batch.outputs[Output.REGRET]:
            sort = "a fix that starts or ends a trip"
        for name in (sort, "any fix"):
            totals[name] += sum(len(key) + len(value or b"") for key, value in batch.writes.items())
            counts[name] += 1
    return totals, counts
