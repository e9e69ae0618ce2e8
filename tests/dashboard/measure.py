"""The dashboard's figures: python -m tests.dashboard.measure index|map|flags [VED_CSV]"""

import json
import resource
import statistics
import sys
import tempfile
import time
from collections import Counter
from datetime import timedelta
from functools import partial
from pathlib import Path
from random import Random

from tests.dashboard.outputs import as_records, prediction, regret, store_of, stream_of, update
from tripcast.dashboard.feeds.batch import FeedBatch, FeedRecord
from tripcast.dashboard.index.flags import hit_rate_trend, leading_flag, regret_trend
from tripcast.dashboard.index.rows import trip_row
from tripcast.dashboard.views import fleet, learning, live_map
from tripcast.dashboard.views.arrivals import board
from tripcast.dashboard.views.moments import present

VEHICLES = 20_000
TRIPS_EACH = 10
UNDER_WAY = 10_000
DRIVERS = 100

REFRESH = """async () => {
    const { map } = document.getElementById("live-map").view;
    dispatchEvent(new Event("resize"));
    await map.once("idle");
}"""
# As in a drag, the page asks for nothing until the map has stopped.
PAN = """async () => {
    const { map } = document.getElementById("live-map").view;
    map.off("moveend", (await import("./static/parts/address.js")).refresh);
    for (let n = 0; n < 30; n++) await map.panBy([3, 0], { animate: false }).once("render");
}"""


def measure_index():
    store, spent_s, offset = store_of(), 0.0, 0
    for number in range(1, TRIPS_EACH + 1):
        for first in range(0, VEHICLES, 1000):
            # Scattered ids, as in a real topic, which is the index's worst order.
            names = [f"car-{n * 7919 % VEHICLES}" for n in range(first, first + 1000)]
            events = [make(name, number) for name in names for make in (prediction, regret)]
            for event in events:
                event["event_id"] = event["prediction_event_id"] = f"{number:032x}"
            records = [
                FeedRecord(stream_of(event), 0, offset + n, None, json.dumps(event).encode())
                for n, event in enumerate(events)
            ]
            offset += len(records)
            spent_s += cpu_seconds(partial(store.apply, FeedBatch("live", records)))
    spent_s += cpu_seconds(lambda: any(store.summarise(50) for _ in range(VEHICLES)))
    print(f"{offset / spent_s:,.0f} records a CPU second; {2 * size(store) / offset:.0f} B a trip")
    time_views(
        store,
        totals=fleet.totals,
        learning=learning.over_trips_seen,
        first_page=fleet.vehicles,
        last_page=partial(fleet.vehicles, page=VEHICLES),
        search=partial(fleet.vehicles, search="4242"),
        map_of_the_parked=partial(
            live_map.live_map, moment=present(store.db), box=live_map.Box(), search=""
        ),
        board_of_the_parked=partial(board, moment=present(store.db), within_s=1800, zone=None),
    )
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MiB")


def crowd(minutes):
    """Made-up updates of trips that are all under way around one city."""
    random = Random(1)
    for number in range(UNDER_WAY):
        lat, lon = random.gauss(57.7, 0.08), random.gauss(11.9, 0.15)
        north, east = random.gauss(0, 0.003), random.gauss(0, 0.006)
        forecast = random.randrange(900, 3000), random.random(), f"Zone {number % 24}"
        for minute in minutes:
            where = {"lat": lat + north * minute, "lon": lon + east * minute}
            yield update(f"synthetic-{number:05}", 1, minute, *forecast, **where)


def measure_map():
    from tests.dashboard.served import dashboard, write_results
    from tests.dashboard.static.pages import on_map
    from tests.support.browser import Tab, chromium

    events, store = list(crowd(range(1, 6))), store_of()
    spent_s = cpu_seconds(partial(store.apply, FeedBatch("live", as_records(events))))
    print(
        f"{len(events) / spent_s:,.0f} updates a CPU second; {size(store) / len(events):.0f} B each"
    )
    moment = present(store.db)
    time_views(
        store,
        map=partial(live_map.live_map, moment=moment, box=live_map.Box(), search=""),
        board=partial(board, moment=moment, within_s=1800, zone=None),
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        dashboard("--results", write_results(Path(folder), events)) as served,
        chromium() as browser,
        Tab(browser) as tab,
    ):
        served.reach("complete")
        tab.page.goto(f"{served.url}/#view=map&at={moment.time_us // 10**6}")
        dots = (
            "map => new Set(map.queryRenderedFeatures().map(dot => dot.properties.id)).size > 9990"
        )
        on_map(tab.page, "live", dots)
        session = tab.page.context.new_cdp_session(tab.page)
        session.send("Performance.enable", {"timeDomain": "threadTicks"})

        def script_ms(work):
            readings = []
            for script in ("() => {}", work):
                tab.page.evaluate(script)
                metrics = session.send("Performance.getMetrics")["metrics"]
                readings += [each["value"] for each in metrics if each["name"] == "TaskDuration"]
            return 1000 * (readings[1] - readings[0])

        print(f"page, a refresh: {statistics.median(script_ms(REFRESH) for _ in range(5)):.0f} ms")
        print(f"page, a frame of panning: {script_ms(PAN) / 30:.1f} ms")


def measure_flags(ved_trips=None):
    # Imported only now, to keep the model out of the memory that `measure_index` reports.
    from tests.dashboard.index.test_flags import checks, ends_of, with_days_shuffled
    from tripcast.trips.reading import read_trips
    from tripcast.trips.settings import FileSettings
    from tripcast.trips.simulation import first_day, simulate_trips

    def histories(table):
        return [list(map(trip_row, as_records(ends_of(own)))) for own in table.by_vehicle()]

    def report(name, samples):
        found = Counter()
        for trips in samples:
            fall, rise = hit_rate_trend(trips), regret_trend(trips)
            flag = leading_flag(fall, rise)
            found.update(
                checks=1,
                fell=bool(fall and fall.is_flagged),
                rose=bool(rise and rise.is_flagged),
                either=bool(flag),
                new_places=bool(flag and flag.has_new_places),
            )
        print(name, dict(found), flush=True)

    def every_check(vehicles):
        return (trips for own in vehicles for trips in checks(own))

    for steady in (True, False):
        table = simulate_trips(DRIVERS, 150, 101, steady=steady)
        report(f"steady={steady}, no planted move:", every_check(histories(table)))
        moves = dict.fromkeys(range(DRIVERS), 90)
        movers = histories(simulate_trips(DRIVERS, 146, 102, steady=steady, moves=moves))
        for days in (7, 14, 28, 56):
            until = str(first_day(146) + timedelta(90 + days))
            so_far = ([trip for trip in own if trip["time"] < until] for own in movers)
            report(f"steady={steady}, {days} days after a move:", so_far)
    if ved_trips:
        cars, random = histories(read_trips(Path(ved_trips), FileSettings(), print)), Random(101)
        report("VED:", every_check(cars))
        report("VED, days shuffled:", every_check(with_days_shuffled(c, random) for c in cars * 10))


def time_views(store, **views):
    for name, view in views.items():
        median_s = statistics.median(cpu_seconds(partial(view, store.db)) for _ in range(5))
        print(f"{name}: {1000 * median_s:.0f} ms")


def size(store):
    pages, each = (store.db.execute(f"PRAGMA page_{n}").fetchone()[0] for n in ("count", "size"))
    return pages * each


def cpu_seconds(work):
    began = time.process_time()
    work()
    return time.process_time() - began


if __name__ == "__main__":
    {"index": measure_index, "map": measure_map, "flags": measure_flags}[sys.argv[1]](*sys.argv[2:])
