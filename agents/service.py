"""A worker as a long-running process: its folder, its port and its signals."""

import asyncio
import ipaddress
import logging
import signal
import socket
from contextlib import suppress
from dataclasses import replace

from aiohttp import web
from yarl import URL

from ..schemas.errors import TripcastError
from ..streams.engine.rules import Rules
from ..streams.heap import GarbageCollector, share_one_heap, switch_threads_often
from ..streams.kafka.clients import connect
from ..streams.kafka.settings import KafkaSettings
from ..web.access import http_url
from .data_folder import claim_folder
from .http.queries import Queries
from .intake.seeds import deliver_seeds
from .settings import USUAL_WORKER_PORT, WorkerSettings
from .worker import Worker
from .zones import ZonesWatcher

log = logging.getLogger(__name__)


async def serve(kafka: KafkaSettings, settings: WorkerSettings, rules: Rules) -> None:
    """Work until SIGTERM or SIGINT, or a failure that needs an operator."""
    share_one_heap()
    switch_threads_often()
    if kafka.stops_topic and kafka.stops_topic not in connect(kafka).topics:
        log.warning(
            "There is no topic %s, so no stop events are published; for those, run "
            "`tripcast topics` and start again",
            kafka.stops_topic,
        )
        kafka = kafka.model_copy(update={"stops_topic": ""})
    rules = replace(rules, tells_stops=bool(kafka.stops_topic))
    with claim_folder(settings.data_dir, kafka.app_id) as folder, _listen(settings) as listener:
        url = settings.advertised_url or _own_url(settings.host, listener.getsockname()[1])
        worker = Worker(kafka, settings, rules, folder, url)
        names = (*settings.allowed_host, URL(url).host)
        queries = Queries(worker, settings.model_copy(update={"allowed_host": names}))
        # No access log: a what-if question has a position in its address.
        runner = web.AppRunner(queries.application(), access_log=None, shutdown_timeout=1)
        await runner.setup()
        await web.SockSite(runner, listener).start()
        log.info("Running %s with state in %s; queries at %s", rules.model.name, folder, url)
        try:
            # On a thread, so that the liveness probe is answered while a first start compiles.
            await asyncio.to_thread(rules.warm_up, log.info)
            worker.garbage.take_over()
            for stop_signal in (signal.SIGTERM, signal.SIGINT):
                asyncio.get_running_loop().add_signal_handler(stop_signal, worker.stop)
            jobs = [worker.spawn(deliver_seeds(kafka, worker.shared.partitions, worker.engines))]
            jobs.append(worker.spawn(_keep_collecting(worker.garbage)))
            if path := rules.model.settings.zones_file:
                model, registry = rules.vehicles.fleet.en_route, worker.shared.metrics.registry
                jobs.append(worker.spawn(ZonesWatcher(path, model, registry).run()))
            await worker.run()
            for job in jobs:
                job.cancel()
        finally:
            await runner.cleanup()
        log.info("Stopped")


async def _keep_collecting(garbage: GarbageCollector) -> None:
    while True:
        await asyncio.sleep(1)
        garbage.collect()


def _listen(settings: WorkerSettings) -> socket.socket:
    host, port = settings.host, settings.worker_port
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    if port is None:
        with suppress(OSError):
            return socket.create_server((host, USUAL_WORKER_PORT), family=family)
    try:
        return socket.create_server((host, port or 0), family=family)
    except OSError as error:
        raise TripcastError(
            f"cannot listen on {http_url(host, port or 0)}: {error.strerror}; "
            "check --host and --worker-port"
        ) from None


def _own_url(host: str, port: int) -> str:
    try:
        if ipaddress.ip_address(host).is_unspecified:
            host = socket.gethostbyname(socket.gethostname())
    except ValueError:
        pass  # A name, which peers can look up themselves.
    except OSError:
        raise TripcastError("this machine's name has no address; set --advertised-url") from None
    return http_url(host, port)
