"""Open a vehicle that was stored with other tables, rows or sections than this release has."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from .envelope import MissingSectionError, NewerStateError
from .layout import Arrangement, Description, Layout
from .memory import SPARE_TRIPS, State
from .records import Trip
from .tables import KEPT

# Format 1 stored no description, so this is the one that it would have had. Never change it.
_LINK = "i2 source target;i4 trips"
_FORMAT_1_SECTIONS = "history counters prediction ledger places counts oracle context"
_FORMAT_1_TABLES = {
    "history": "f8 start_x start_y start_z end_x end_y end_z;i8 start_us end_us trip_key;"
    "i4 utc_offset_s;u2 overtaken traits",
    "head": "f8 total_regret distribution_regret;"
    "i8 next_place_id starts_seen notes_made newest_us clock_us previous_end_us;"
    "i4 trips_seen first_trip next_refit oracle_trips open_trips places centroids lone_points "
    "links rounds oracle_places oracle_links",
    "latest": "f8 other_probability new_place_probability area_lat area_lon area_radius_m "
    "area_probability;i8 time_us source_id;i4 utc_offset_s trips_seen slot listed",
    "destinations": "f8 lat lon probability hit_probability;i8 place_id;i4 p10_s p50_s p90_s",
    "context": "(43,)f8 weights squared_gradients;(5,)f8 hit area new_place",
    "open_trips": "f8 start_x start_y start_z pick_lat pick_lon hit_probability regret_pick_lat "
    "regret_pick_lon total_regret distribution_regret;i8 start_us trip_key sequence source_id;"
    "i4 utc_offset_s began traits",
    "context.trips": "f8 hit_log_odds area_log_odds new_place_log_odds area_lat area_lon",
    "places": "f8 x y z;i8 id;i4 visits used",
    "centroids": "f8 x y z radius_m;i4 count used place",
    "lone_points": "f8 x y z;i8 time_us;i4 neighbours trip used",
    "links": _LINK,
    "rounds": _LINK,
    "ends": "i2 place oracle_place",
    "oracle_places": "f8 chord;i4 anchor first_link;i2 image is_stale",
    "oracle_links": _LINK,
    "notes": "i8 time_us trip_key own_end_us kind",
}


def format_1_versions(layout: Layout) -> dict[str, int]:
    """The sections of format 1 under these settings: `context` only with that predictor."""
    return {name: 1 for name in _FORMAT_1_SECTIONS.split() if name in layout.sections}


def check_versions(layout: Layout, stored: Mapping[str, int]) -> None:
    """Raise unless a vehicle with sections of these versions can be opened."""
    for name, version in stored.items():
        known = layout.versions.get(name, 0)
        if version > known:
            raise NewerStateError(
                f"the stored section {name!r} has version {version}, and this tripcast "
                f"{f'reads up to {known}' if known else 'does not know it'}; upgrade tripcast"
            )
    for name, section in layout.sections.items():
        if name not in stored and not section.rebuild:
            raise MissingSectionError(
                f"the stored state has no section {name!r}, which cannot be rebuilt; "
                "go back to the release that stored it, or relearn from the trips"
            )


def trip_bytes(description: bytes | None) -> int:
    """The size of a history row that was stored with this description."""
    return _described(description).row_types["history"].itemsize


def upgraded(
    layout: Layout, description: bytes | None, image: bytearray, buffer_bytes: int, trips: bytearray
) -> State:
    """The state in an image and a history with that description, which is None for format 1."""
    versions, row_types = _described(description)
    versions = versions or format_1_versions(layout)
    check_versions(layout, versions)
    buffer = np.frombuffer(image, np.uint8, buffer_bytes)
    stored = Arrangement({name: row for name, row in row_types.items() if name != "history"})
    tables = {name: stored.table(buffer, name) for name in stored.row_types}
    tables["history"] = np.frombuffer(trips, row_types["history"])
    trip_ids = orjson.loads(image[buffer_bytes:])
    if description is None:
        trip_ids.insert(0, trip_ids[tables["latest"]["slot"][0]] if trip_ids else None)

    for name, version in versions.items():
        section = layout.sections[name]
        for step in range(version + 1, section.version + 1):
            if step in section.upgrades:
                section.upgrades[step](tables)

    sizes = {name: len(tables[name]) if name in tables else KEPT[name].rows for name in KEPT}
    rows = Trip.zeros(len(tables["history"]) + SPARE_TRIPS)
    buffer = layout.allocate(layout.with_predictor(sizes))
    state = State(layout, buffer, rows, rows[:-SPARE_TRIPS], trip_ids[1:], trip_ids[0])
    current: dict[str, NDArray[Any]] = {"history": state.history}
    current |= {name: layout.table(buffer, name) for name in layout.row_types}
    for name in current.keys() & tables.keys():
        _copy_fields(tables[name], current[name])
    for name, section in layout.sections.items():
        if name not in versions and section.rebuild:
            section.rebuild(current)
    return state


@lru_cache(maxsize=16)
def _described(description: bytes | None) -> Description:
    format_1 = {"sections": {}, "tables": _FORMAT_1_TABLES}
    return Description.from_json(description or orjson.dumps(format_1))


def _copy_fields(source: NDArray[Any], target: NDArray[Any]) -> None:
    for name in {*(source.dtype.names or ())} & {*(target.dtype.names or ())}:
        shared = tuple(map(slice, map(min, source[name].shape, target[name].shape)))
        target[name][shared] = source[name][shared]
