"""Run the dashboard until it is told to stop."""

import asyncio
import errno
import signal
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

from aiohttp import web

from ..schemas.errors import TripcastError
from ..streams.kafka.settings import KafkaSettings
from ..web.access import http_url
from .feeds.folder import FolderFeed
from .feeds.kafka import KafkaFeed
from .follower import Follower
from .http.background import Background
from .http.routes import make_app
from .index.store import Store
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
    # A results folder is its own lasting record, so its index is never kept.
    index_dir = None if isinstance(source, Path) else settings.index_dir
    with closing(Store(settings, index_dir)) as store:
        feed = (
            FolderFeed(source, shadow_results)
            if isinstance(source, Path)
            else KafkaFeed(source, settings.shadow_topic, store.bookmarks())
        )
        has_shadow = bool(shadow_results if isinstance(source, Path) else settings.shadow_topic)
        stopped = suppress(asyncio.CancelledError, KeyboardInterrupt)
        with closing(Follower(feed, store)) as follower, stopped:
            app = make_app(settings, follower, background, has_shadow)
            asyncio.run(_serve(settings, app, follower, announce))


async def _serve(
    settings: DashboardSettings,
    app: web.Application,
    follower: Follower,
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
        await follower.follow()
        await asyncio.Event().wait()
    finally:
        await runner.cleanup()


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
