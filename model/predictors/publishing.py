"""What happens to a forecast, whichever predictor made it."""

import math

from ...jit.compiling import kernel
from ...jit.rows import Rows
from ..state.records import DestinationRow
from ..state.tables import Buffer, tables_in


@kernel
def complete_forecast(
    buffer: Buffer,
    slot: int,
    is_late: bool,
    destinations: Rows[DestinationRow],
    other_probability: float,
    new_place_probability: float,
    area: tuple[float, float, float, float],
) -> tuple[int, int, bool]:
    """Keep the pick to be scored at the trip's end, and all if it is the latest.

    Return the trip's source id, the trips learned so far, and whether it is the latest.
    """
    tables = tables_in(buffer)
    trip, latest = tables.open_trips[slot], tables.latest[0]
    trip.pick_lat = trip.pick_lon = trip.hit_probability = math.nan
    if len(destinations):
        pick = destinations[0]
        trip.pick_lat, trip.pick_lon = pick.lat, pick.lon
        trip.hit_probability = pick.hit_probability

    # A start that is earlier yet not late shows that the clock was wrong, so it is the latest.
    is_latest = not is_late or trip.start_us >= latest.time_us
    if is_latest:
        latest.time_us, latest.utc_offset_s = trip.start_us, trip.utc_offset_s
        latest.source_id, latest.trips_seen, latest.slot = trip.source_id, trip.began, slot
        latest.other_probability = other_probability
        latest.new_place_probability = new_place_probability
        latest.area_lat, latest.area_lon, latest.area_radius_m, latest.area_probability = area
        latest.listed = min(len(destinations), len(tables.destinations))
        for rank in range(latest.listed):
            tables.destinations[rank] = destinations[rank]
    return trip.source_id, trip.began, is_latest
