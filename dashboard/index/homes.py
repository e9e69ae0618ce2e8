"""Where an index is kept: that of the topics, and that of a results folder."""

import logging
import os
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from ...schemas.errors import TripcastError
from ..settings import DashboardSettings
from .database import FILE_NAME, IndexInUseError
from .store import IndexStore

CACHE_NAME = "dashboard-cache.sqlite"

_log = logging.getLogger(__name__)


def open_for_topics(settings: DashboardSettings, regret_topic: str, cluster_id: str) -> IndexStore:
    if settings.index_dir:
        return IndexStore(settings, settings.index_dir / FILE_NAME)
    state = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    # By the cluster's id, since one address may reach several, and one cluster have many.
    folder = state / "tripcast/dashboard" / quote(f"{regret_topic}@{cluster_id}", safe="@")
    try:
        return IndexStore(settings, folder / FILE_NAME)
    except IndexInUseError:
        _log.warning(
            "Another dashboard is using %s, so this one shows only what Kafka still holds. "
            "To keep more, give it an --index-dir of its own.",
            folder,
        )
        return IndexStore(settings)


def open_for_results(settings: DashboardSettings, folder: Path, files: str) -> IndexStore:
    """The index is only a cache of `files`. It lies beside them, so that it goes when they do."""
    settings = settings.model_copy(update={"keep_days": None})
    path, source = folder / CACHE_NAME, f"{files}; {settings.playback_trips}"
    try:
        store = IndexStore(settings, path)
    except IndexInUseError:
        return IndexStore(settings)
    except TripcastError:
        pass  # It is damaged or of a later version, or the folder is read-only.
    else:
        if store.fact("source") == source:
            return store
        store.close()
    with suppress(OSError, TripcastError):
        path.unlink(missing_ok=True)
        store = IndexStore(settings, path)
        with store.db:
            store.note("source", source)
        return store
    return IndexStore(settings)
