"""Keep a worker's zones those of its file, and tell the operator when they cannot be right."""

import asyncio
import logging
from pathlib import Path

from prometheus_client import CollectorRegistry, Gauge

from ..model.en_route.model import EnRouteModel
from ..model.en_route.zones_file import read_zones, stamp_of
from ..schemas.errors import UnusableInputError

log = logging.getLogger(__name__)

_LOOK_EVERY_S = 5


class ZonesWatcher:
    """Reloads the zones file when it changes.

    It polls, since a ConfigMap or a network drive changes with no event on the file itself.
    """

    def __init__(self, path: Path, model: EnRouteModel, registry: CollectorRegistry) -> None:
        self._path, self._model = path, model
        self._tried = model.zones.stamp
        self._ends_checked = 0
        self._has_warned = False
        in_use = Gauge("tripcast_zones", "Zones in use.", registry=registry)
        in_use.set_function(lambda: len(model.zones))
        self._refused = Gauge(
            "tripcast_zones_file_refused",
            "Whether the zones file is unusable, so that earlier zones are in use.",
            registry=registry,
        )
        self._swapped = Gauge(
            "tripcast_zones_swapped",
            "Zones whose latitude and longitude seem to be swapped.",
            registry=registry,
        )

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            await self.look()

    async def look(self) -> None:
        stamp = await asyncio.to_thread(stamp_of, self._path)
        if stamp != self._tried:
            self._tried = stamp
            await self._read_again()
        if len(self._model.trip_ends) != self._ends_checked:
            await self._check_for_swaps()

    async def _read_again(self) -> None:
        try:
            zones = await asyncio.to_thread(read_zones, self._path)
        except UnusableInputError as error:
            log.error("Keeping the %d zones from before: %s", len(self._model.zones), error)
            self._refused.set(True)
            return
        # Engines step on this loop too, so no event sees two sets of zones.
        self._model.zones = zones
        self._ends_checked, self._has_warned = 0, False
        self._refused.set(False)
        log.info("Read %d zones from the changed %s", len(zones), self._path)

    async def _check_for_swaps(self) -> None:
        self._ends_checked = len(self._model.trip_ends)
        swapped = await asyncio.to_thread(self._model.trip_ends.swapped, self._model.zones)
        self._swapped.set(len(swapped.zones) if swapped else 0)
        if swapped and not self._has_warned:
            log.warning("In the zones file %s, %s", self._path, swapped)
            self._has_warned = True
