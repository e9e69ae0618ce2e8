"""The figures in docs/dashboard.md: python -m tests.dashboard.measure [VED_TRIPS_CSV]"""

import json
import resource
import statistics
import sys
import time
from collections import Counter
from functools import partial
from pathlib import Path

from tests.dashboard.outputs import prediction, regret, stream_of
from tripcast.dashboard import fleet_view, vehicle_view
from tripcast.dashboard.drift import TRIPS_COMPARED, Trip, measure_drift
from tripcast.dashboard.feed import Batch, Record
from tripcast.dashboard.store import Store

VEHICLES = 100_000
TRIPS_EACH = 10
MOVERS = 100


def measure_scale():
    store, spent_s, offset = Store(), 0.0, 0
    for number in range(1, TRIPS_EACH + 1):
        for first in range(0, VEHICLES, 1000):
            # Scattered ids, as in a real topic, which is the index's worst order.
            names = [f"car-{n * 7919 % VEHICLES}" for n in range(first, first + 1000)]
            events = [make(name, number) for name in names for make in (prediction, regret)]
            for event in events:
                event["event_id"] = event["prediction_event_id"] = f"{number:032x}"
            records = [
                Record(stream_of(event), 0, offset + n, 0, json.dumps(event).encode())
                for n, event in enumerate(events)
            ]
            offset += len(records)
            spent_s += cpu_seconds(partial(store.apply, Batch("live", records)))
    spent_s += cpu_seconds(lambda: any(store.summarise(50) for _ in range(VEHICLES)))
    pages, size = (store.db.execute(f"PRAGMA page_{n}").fetchone()[0] for n in ("count", "size"))
    print(f"{offset / spent_s:,.0f} records a CPU second; {2 * pages * size / offset:.0f} B a trip")
    views = {
        "fleet": fleet_view.fleet,
        "first page": fleet_view.vehicles,
        "last page": partial(fleet_view.vehicles, page=VEHICLES),
        "search": partial(fleet_view.vehicles, search="4242"),
        "vehicle": partial(vehicle_view.vehicle, vehicle_id="car-4242"),
    }
    for name, view in views.items():
        median_s = statistics.median(cpu_seconds(partial(view, store.db)) for _ in range(5))
        print(f"{name}: {1000 * median_s:.0f} ms")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MiB")


def measure_flags(ved_trips):
    # Imported only now, to keep the model out of the memory measured above.
    from tests.dashboard.test_drift import outputs_of
    from tripcast.trips.reading import read_trips
    from tripcast.trips.settings import FileSettings
    from tripcast.trips.simulation import simulate_trips

    def causes(table, every=None):
        found = Counter()
        for outputs in map(outputs_of, table.by_vehicle()):
            trips = [
                Trip(e["trip_number"], e["end_place"], e["step"]["total"], e["step"]["state_space"])
                for e in outputs
                if "step" in e
            ]
            for seen in range(60, len(trips), every) if every else [len(trips)]:
                found[measure_drift(trips[:seen][::-1][:TRIPS_COMPARED]).cause] += 1
        return dict(found)

    for steady in (True, False):
        print(f"steady={steady}, no planted move:", end=" ")
        print(causes(simulate_trips(MOVERS, 300, 101, steady=steady), every=10))
        for days in (7, 14, 28, 56):
            moves = dict.fromkeys(range(MOVERS), 120)
            table = simulate_trips(MOVERS, 120 + days, 102, steady=steady, moves=moves)
            print(f"steady={steady}, {days} days after a move:", causes(table))
    if ved_trips:
        print("VED:", causes(read_trips(Path(ved_trips[0]), FileSettings(), print), every=10))


def cpu_seconds(work):
    began = time.process_time()
    work()
    return time.process_time() - began


if __name__ == "__main__":
    measure_scale()
    measure_flags(sys.argv[1:])
