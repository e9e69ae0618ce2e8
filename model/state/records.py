"""The rows that a vehicle's state is made of. Changing one changes the stored format.

A place is named in two ways. Its `id` is published and never changes. Its *index* is its row in
the table of places, which is sorted by id; row 0 is NOWHERE, the paper's outlier.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from tripcast.model.geo import Point
from tripcast.model.jit.compiling import inner

Record: TypeAlias = Any
Table: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]

NOWHERE = 0
NO_ID = -1
MAX_LISTED = 5

# Traits of a trip, as bits.
HAS_START = 1  # Its start event came, so `start_us` is real; otherwise it equals `end_us`.
HAS_ORIGIN = 2  # `start_x`, `start_y` and `start_z` hold a position, if only the previous end.
OWN_ORIGIN = 4  # That position came with the start event.
OVERLONG = 8  # It teaches its end's place, but no transition or duration.
ANONYMOUS_END = 16  # Its end event had no trip id.
IS_OPEN = 32
COUNTED_LOST = 64


def _record(**fields: str) -> np.dtype[Any]:
    """A row type from groups of field names, widest first, so that none needs padding."""
    layout = [(name, "<" + kind) for kind, names in fields.items() for name in names.split()]
    return np.dtype((np.record, np.dtype(layout, align=True)))


# A learned trip, never changed again. `trip_key` is a hash of the trip id, or 0 if it had none.
# `overtaken` counts the trips that were learned while this one was under way.
TRIP = _record(
    f8="start_x start_y start_z end_x end_y end_z",
    i8="start_us end_us trip_key",
    i4="utc_offset_s",
    u2="overtaken traits",
)
# What does change about a learned trip: the indexes of the places that hold its end.
END = _record(i2="place oracle_place")

HEAD = _record(
    f8="total_regret distribution_regret",
    i8="next_place_id starts_seen notes_made newest_us clock_us previous_end_us",
    i4="""trips_seen first_trip next_refit oracle_trips open_trips
          places centroids lone_points links rounds oracle_places oracle_links""",
)
# `x`, `y` and `z` sum the place's centroids, weighted by their counts. `used` is a trip number.
PLACE = _record(f8="x y z", i8="id", i4="visits used")
CENTROID = _record(f8="x y z radius_m", i4="count used place")
LONE_POINT = _record(f8="x y z", i8="time_us", i4="neighbours trip used")
# Trips from one place to another. NOWHERE as the source is the row over all trips.
LINK = _record(i2="source target", i4="trips")
# All its ends lie within `chord` of the end in history row `anchor`. `image` is the map f.
ORACLE_PLACE = _record(f8="chord", i4="anchor first_link", i2="image is_stale")

# A trip under way. `began` is the number of trips learned before it. The pick is the published
# one, and the regret pick that of the count predictor; their latitudes are NaN if there was none.
OPEN_TRIP = _record(
    f8="""start_x start_y start_z pick_lat pick_lon hit_probability regret_pick_lat regret_pick_lon
          total_regret distribution_regret""",
    i8="start_us trip_key sequence source_id",
    i4="utc_offset_s began traits",
)
# An event that taught nothing, kept to spot its repeat. A late start notes its own end's time.
NOTE = _record(i8="time_us trip_key own_end_us kind")

# The latest prediction. `slot` is its row among the open trips, and `listed` counts its
# destinations. NaN stands for null.
FORECAST = _record(
    f8="other_probability new_place_probability area_lat area_lon area_radius_m area_probability",
    i8="time_us source_id",
    i4="utc_offset_s trips_seen slot listed",
)
# NO_ID, NaN and a negative `p50_s` stand for null.
DESTINATION = _record(
    f8="lat lon probability hit_probability", i8="place_id", i4="p10_s p50_s p90_s"
)

# The settings, as kernels read them. Not stored.
RULES = _record(
    f8="eps_m radius_fraction source_ratio prior hit_radius_m min_trip_metres",
    i8="""grows_discs predictor counts_rounds min_points expiry_us min_trip_us max_trip_us
          max_age_us max_open_trips max_history_trips max_places max_lone_points max_centroids
          memo_size""",
)


@inner
def point_of(row: Record) -> Point:
    return row.x, row.y, row.z


@inner
def start_of(trip: Record) -> Point:
    return trip.start_x, trip.start_y, trip.start_z


@inner
def end_of(trip: Record) -> Point:
    return trip.end_x, trip.end_y, trip.end_z
