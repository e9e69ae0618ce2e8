"""Run the dashboard until it is told to stop."""

import asyncio
import errno
import signal
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

from aiohttp import web

from tripcast.dashboard.folder_feed import FolderFeed
from tripcast.dashboard.follower import Follower
from tripcast.dashboard.kafka_feed import KafkaFeed
from tripcast.dashboard.routes import make_app
from tripcast.dashboard.settings import DashboardSettings
from tripcast.schemas.errors import TripcastError
from tripcast.streams.kafka.settings import KafkaSettings
from tripcast.web.access import http_url

_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def serve(
    settings: DashboardSettings, source: KafkaSettings | Path, announce: Callable[[str], None]
) -> None:
    """Show Kafka's output topics, or a folder that `run` wrote, until SIGINT or SIGTERM.

    `announce` gets the page's address once it answers. Call this from the main thread.
    """
    feed = FolderFeed(source) if isinstance(source, Path) else KafkaFeed(source)
    with closing(Follower(feed)) as follower, suppress(asyncio.CancelledError, KeyboardInterrupt):
        asyncio.run(_serve(settings, follower, announce))


async def _serve(
    settings: DashboardSettings, follower: Follower, announce: Callable[[str], None]
) -> None:
    # The access log would hold vehicle ids.
    runner = web.AppRunner(make_app(settings, follower), access_log=None, shutdown_timeout=1)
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
