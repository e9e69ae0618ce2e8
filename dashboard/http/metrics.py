"""The dashboard's Prometheus metrics. No label names a vehicle.

Most are gauges, since erasures and retention lower them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from sqlite3 import Connection

from aiohttp import web
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..feeds.batch import Stream
from ..follower import Follower
from ..index.rows import Row
from ..views.moments import moment_at
from .api import summary

_PREFIX = "tripcast_dashboard_"
_GAUGES = {
    "up_to_date": "1 while the dashboard has read all there is, and Kafka answers.",
    "silent": "1 while no worker is running, or no event comes though vehicles were driving.",
    "vehicles": "Vehicles in the index.",
    "trips": "Ended trips in the index.",
    "trips_under_way": "Trips that have started, and have neither ended nor been given up.",
    "hit_rate": "Share of the index's scored trips whose pick was a hit.",
    "regret": "Mean regret of a trip, in hindsight.",
    "shadow_gain": "The shadow application's hit rate less the live one, on the same trips.",
    "dead_letters": "Dead letters in the index.",
    "unreadable": "Records in the output topics that could not be read.",
    "index_bytes": "Size of the index's file.",
}


async def metrics(follower: Follower, _: web.Request) -> web.Response:
    figures = await follower.ask(partial(_figures, follower.is_deaf))
    figures["up_to_date"] = follower.status["state"] in ("live", "silent", "complete")
    figures["silent"] = follower.status["state"] == "silent"
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Scrape(figures, follower))
    return web.Response(
        body=generate_latest(registry), headers={"Content-Type": CONTENT_TYPE_LATEST}
    )


def _figures(is_deaf: bool, db: Connection) -> Row:
    figures = summary(db, moment_at(db, None, is_deaf))
    pages, page_bytes = (db.execute(f"PRAGMA page_{n}").fetchone()[0] for n in ("count", "size"))
    gain = figures["shadow"] and figures["shadow"]["gain"]
    return figures | {"shadow_gain": gain, "index_bytes": pages * page_bytes}


@dataclass(eq=False)
class _Scrape(Collector):
    figures: Row
    follower: Follower

    def collect(self) -> Iterator[Metric]:
        for name, text in _GAUGES.items():
            if self.figures[name] is not None:
                yield GaugeMetricFamily(_PREFIX + name, text, float(self.figures[name]))
        flagged = GaugeMetricFamily(_PREFIX + "flagged_vehicles", "By their flag.", labels=["flag"])
        for flag in ("hit_rate_fell", "regret_rose"):
            flagged.add_metric([flag], self.figures[flag])
        yield flagged
        by_status = GaugeMetricFamily(_PREFIX + "vehicles_now", "As on the map.", labels=["status"])
        for status, vehicles in self.figures["statuses"].items():
            by_status.add_metric([status], vehicles)
        yield by_status
        read = CounterMetricFamily(_PREFIX + "records", "Records read.", labels=["stream"])
        for stream in Stream:
            read.add_metric([stream.name.lower()], self.follower.records_read[stream])
        yield read
