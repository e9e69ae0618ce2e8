"""What a long history costs an event, in time and in changelog bytes. No broker takes part."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.bench import Bench
from benchmarks.fleet import SEED, default_rules, json_after_id, json_of
from tripcast.schemas.events import TripEvent
from tripcast.streams.engine.engine import Engine
from tripcast.streams.engine.inbox import Inbox
from tripcast.streams.state.cache import VehicleCache
from tripcast.streams.state.store import MemoryStore
from tripcast.trips.simulation import simulate_trips

_VEHICLES = 16
_YOUNG_TRIPS, _MIDDLE_TRIPS, _OLD_TRIPS = 500, 2000, 5000


class Step(NamedTuple):
    cpu_s: float
    changelog_bytes: int


def long_history(bench: Bench) -> None:
    ages = [trips // bench.scale.shrink for trips in (_YOUNG_TRIPS, _MIDDLE_TRIPS, _OLD_TRIPS)]
    # Each age is the middle of a window that is long enough to hold an old vehicle's refit.
    reach = ages[0] // 2
    trips = ages[-1] + reach
    fleet = simulate_trips(2 * _VEHICLES, trips // 2, SEED).by_vehicle()
    lives = [each.take(slice(trips)).events() for each in fleet if len(each) >= trips][:_VEHICLES]
    steps = np.array(list(_live_steps(lives))) / len(lives)
    costs_us = []
    for age in ages:
        cpu_s, written = steps[2 * (age - reach) : 2 * (age + reach)].mean(axis=0)
        costs_us.append(cpu_s * 1e6)
        print(f"at {age:,} trips: {cpu_s * 1e6:.0f} µs and {written:,.0f} changelog bytes an event")
    print(f"old against young: {costs_us[-1] / costs_us[0]:.2f}× (goal: 1.5× or less)")
    print(f"goal at {_MIDDLE_TRIPS:,} trips: 4,096 bytes")
    print(f"the longest refit: {steps[:, 0].max() * 1e3:.1f} ms")  # All refit in the same batch.


def _live_steps(lives: list[list[TripEvent]]) -> Iterator[Step]:
    """One event a vehicle in each batch, so that every event is stored by itself."""
    rules, store, inbox = default_rules(), MemoryStore(), Inbox()
    engine, now_s = Engine(rules, VehicleCache(rules.vehicles, store), inbox), time.time()
    for events in zip(*lives, strict=True):
        for event in events:
            lane, key = inbox.lanes[event.kind], event.vehicle_id.encode()
            lane.append(key, json_of(key, json_after_id(event)), int(now_s * 1e6))
        inbox.note_end_offsets([lane.fetched_to for lane in inbox.lanes], more_is_coming=False)
        began_s = time.process_time()
        engine.allow_memory(rules.engine.cache_mib * 2**20)
        batch = engine.step(now_s)
        cpu_s = time.process_time() - began_s
        if sum(map(len, batch.outputs[:2])) != len(events):
            raise RuntimeError(f"{len(events)} events did not each give an output: {batch.tally}")
        store.write(batch.writes)
        yield Step(cpu_s, sum(len(key) + len(value or b"") for key, value in batch.writes.items()))
