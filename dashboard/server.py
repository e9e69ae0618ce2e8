"""Run the dashboard until it is told to stop."""

import asyncio
import errno
import signal
import socket
from collections.abc import Callable
from contextlib import closing, nullcontext, suppress
from functools import partial
from pathlib import Path

from aiohttp import web

from ..schemas.errors import TripcastError
from ..streams.kafka.receipts import Receipt, reporting
from ..streams.kafka.settings import KafkaSettings
from ..web.access import http_url
from .feeds.batch import EventFeed
from .feeds.folder import FolderFeed
from .feeds.kafka import KafkaFeed
from .follower import Follower
from .http.background import Background
from .http.routes import make_app
from .index.homes import open_for_results, open_for_topics
from .settings import DashboardSettings

_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def serve(
    settings: DashboardSettings,
    source: KafkaSettings | Path,
    announce: Callable[[str], None],
    shadow_results: Path | None = None,
) -> None:
    """Show Kafka's output topics, or a folder that `run` wrote, until SIGINT or SIGTERM.

    `announce` gets the page's address once it answers. `shadow_results` is a second folder, to
    compare with `source`. Call this from the main thread.
    """
    background = Background(settings)
    feed: EventFeed
    if isinstance(source, Path):
        feed, kafka, has_shadow = FolderFeed(source, shadow_results), None, bool(shadow_results)
        follower = Follower(feed, partial(open_for_results, settings, source))
    else:
        feed, kafka = KafkaFeed(source, settings.shadow_topic), source
        has_shadow = bool(settings.shadow_topic)
        follower = Follower(feed, partial(open_for_topics, settings, source.regret_topic))
    with closing(follower), suppress(asyncio.CancelledError, KeyboardInterrupt):
        app = make_app(settings, follower, background, has_shadow)
        asyncio.run(_serve(settings, app, follower, kafka, announce))


async def _serve(
    settings: DashboardSettings,
    app: web.Application,
    follower: Follower,
    kafka: KafkaSettings | None,
    announce: Callable[[str], None],
) -> None:
    # The access log would hold vehicle ids.
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await _listen(runner, settings)
        if serving := asyncio.current_task():
            for stop in (signal.SIGINT, signal.SIGTERM):
                asyncio.get_running_loop().add_signal_handler(stop, serving.cancel)
        announce(http_url(_LOOPBACK_OF.get(settings.host, settings.host), runner.addresses[0][1]))
        await _follow(follower, kafka)
        await asyncio.Event().wait()
    finally:
        await runner.cleanup()


async def _follow(follower: Follower, kafka: KafkaSettings | None) -> None:
    """Meanwhile `forget` is told how far this copy of the trips has carried out the erasures."""
    store = await follower.open()

    def receipt() -> Receipt:
        name = f"the dashboard on {socket.gethostname()} ({store.path})"
        return Receipt(name, follower.erased_to, follower.write_problem)

    # An index with no file leaves nothing behind, and must not be waited for once it has gone.
    copy_id = str(store.fact("id"))
    with reporting(kafka, copy_id, receipt) if kafka and store.path else nullcontext():
        await follower.follow()


async def _listen(runner: web.AppRunner, settings: DashboardSettings) -> None:
    try:
        await web.TCPSite(runner, settings.host, settings.port).start()
    except OSError as error:
        taken = error.errno == errno.EADDRINUSE
        cause = "the port is in use" if taken else error.strerror or error
        raise TripcastError(
            f"the dashboard cannot listen on {settings.host} port {settings.port}: {cause}; "
            f"choose another with {'--port' if taken else '--host or --port'}"
        ) from None
