"""Where a vehicle is parked, and for how long. It all follows from what it has learned."""

import math
from typing import NamedTuple

from ...schemas.stops import Stay
from ...schemas.times import SECOND_US
from ..en_route.zones import Zones
from ..geo import Point, distance_m, to_point
from ..outputs import published_degrees
from ..state.records import NO_ID, End, PlaceRow, Trip
from ..vehicle import Vehicle
from .events import Spot, spot_at
from .round import Round
from .stays import expected_stay

# A receiver's first fix comes some way down the street.
_FIRST_FIX_M = 600.0
_end_of = Trip.reader("end_x", "end_y", "end_z", "end_us", "utc_offset_s")
_place_of, _id_of = End.reader("place"), PlaceRow.reader("id")


class Arrival(NamedTuple):
    """The end of the latest trip that was learned."""

    time_us: int
    utc_offset_s: int
    point: Point


def latest_arrival(vehicle: Vehicle) -> Arrival | None:
    if not len(history := vehicle.history):
        return None
    x, y, z, end_us, offset_s = _end_of(history, -1)
    return Arrival(end_us, offset_s, (x, y, z))


def spot_of(arrival: Arrival, vehicle: Vehicle, round_: Round | None, zones: Zones) -> Spot:
    state = vehicle.state
    (place,) = _place_of(state.table("ends"), len(state.history) - 1)
    (place_id,) = _id_of(state.table("places"), place)
    visit = round_.progress.visit if round_ else None
    return spot_at(
        *published_degrees(*arrival.point),
        zones,
        None if place_id == NO_ID else place_id,
        visit.stop_id if visit and visit.time_us == arrival.time_us else None,
    )


def spot_left(
    lat: float, lon: float, arrival: Arrival | None, parked_at: Spot, zones: Zones
) -> Spot:
    """For a start at this position, which may be NaN. It keeps the names of where it arrived."""
    if math.isnan(lat):
        return parked_at
    if arrival and distance_m(to_point(lat, lon), arrival.point) <= _FIRST_FIX_M:
        return Spot(lat, lon, *parked_at[2:])
    return spot_at(lat, lon, zones)


def stay_of(arrival: Arrival, vehicle: Vehicle, round_: Round | None, stood_s: float = 0) -> Stay:
    """On a round it goes by the vehicle's other stops, and otherwise by the place and the hour."""
    visit = round_.progress.visit if round_ else None
    if round_ and visit and visit.ratio and visit.time_us == arrival.time_us:
        ratio = round_.progress.adherence.ratios[visit.ratio]
        if band := ratio.percentiles(visit.expected_s, stood_s):
            p10_s, p50_s, p90_s = map(math.ceil, band)
            return {"p10_s": p10_s, "p50_s": p50_s, "p90_s": p90_s}
    local_s = int(arrival.time_us // SECOND_US + arrival.utc_offset_s)
    return expected_stay(vehicle.history, arrival.point, local_s, float(stood_s))
