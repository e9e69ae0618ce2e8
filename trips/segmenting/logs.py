"""From GPS logs to the rows of a trips table."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa

from tripcast.schemas.errors import UnusableInputError
from tripcast.trips.cutting.cutter import TripCutter
from tripcast.trips.formats.cells import Sheet
from tripcast.trips.segmenting.fix_rows import Fixes, FixReader
from tripcast.trips.segmenting.sorting import FixSorter
from tripcast.trips.settings import FileSettings
from tripcast.trips.trip_rows import TripRows, trip_batch


def segment_sheets(
    sheets: Sequence[Sheet],
    settings: FileSettings,
    notify: Callable[[str], None],
    advance: Callable[[int], object] = lambda rows_read: None,
) -> TripRows:
    reader, sorter, cutter = FixReader(sheets, settings, notify), FixSorter(), TripCutter(settings)
    found = [cutter.cut(fixes) for fixes in sorter.sorted(reader.batches(advance))]
    trips = np.concatenate([*found, cutter.finish()])

    jumps = cutter.wild_fixes + sorter.clashes
    if jumps > max(10, reader.count / 10):
        raise UnusableInputError(
            f"{sheets[0].source.name}: {jumps:,} of {reader.count:,} fixes jump about, as if "
            "vehicles shared an id; name their column with --column vehicle_id=NAME, "
            "or see --vehicle-from and --jitter-m"
        )
    if jumps:
        notify(f"Left out {jumps:,} wild fixes of {reader.count:,}.")
    if not len(trips):
        notify(
            f"Found no trips in {reader.count:,} fixes. "
            f"If they are {settings.gap:g} s or more apart, raise --gap."
        )
    return TripRows([_rows(trips, list(reader.vehicles))], reader.bad_rows)


def _rows(trips: Fixes, vehicle_ids: list[str]) -> pa.RecordBatch:
    # Rounded as they are written, so that a log and its segmented file give the same results.
    columns: dict[str, object] = {
        "vehicle_id": pa.array(vehicle_ids, pa.string()).take(trips["start"]["vehicle"]),
        "trip_id": pa.repeat("", len(trips)),
        "line": np.zeros(len(trips), np.int64),
        "distance_m": trips["distance_m"].round(1),
    }
    for side in ("start", "end"):
        fixes = trips[side]
        columns |= {f"{side}_us": fixes["time_us"], f"{side}_offset_s": fixes["offset_s"]}
        columns |= {f"{side}_{name}": fixes[name].round(7) for name in ("lat", "lon")}
    return trip_batch(columns)
