"""Write a prediction into a vehicle's tables."""

import math

from tripcast.model.geo import Point, to_degrees
from tripcast.model.jit.compiling import inner
from tripcast.model.predictors.counts.row import best_place
from tripcast.model.predictors.counts.serving import SERVED, SPARE, row_in
from tripcast.model.state.records import MAX_LISTED, NOWHERE, Floats, Record, point_of
from tripcast.model.state.tables import Tables


@inner
def list_destination(
    destination: Record, place_id: int, point: Point, probability: float, hit_probability: float
) -> None:
    destination.place_id = place_id
    destination.lat, destination.lon = to_degrees(point)
    destination.probability, destination.hit_probability = probability, hit_probability
    destination.p10_s = destination.p50_s = destination.p90_s = -1


@inner
def list_served(rules: Record, tables: Tables, pick: int, work: Floats) -> None:
    """List the pick, then the likeliest other places of the distribution just served."""
    forecast, states = tables.forecast[0], tables.head[0].places
    row, unlisted = row_in(rules, work, states), work[SPARE][:states]
    for state in range(states):
        unlisted[state] = work[SERVED, state]
    forecast.listed = 0
    while pick != NOWHERE and unlisted[pick] > 0 and forecast.listed < MAX_LISTED:
        place, destination = tables.places[pick], tables.destinations[forecast.listed]
        list_destination(destination, place.id, point_of(place), unlisted[pick], math.nan)
        forecast.listed += 1
        unlisted[pick] = 0.0
        pick = best_place(unlisted, row)
    forecast.new_place_probability, forecast.other_probability = unlisted[NOWHERE], 0.0
    for state in range(1, states):
        forecast.other_probability += unlisted[state]
    forecast.area_probability = math.nan


@inner
def copy_pick(tables: Tables) -> None:
    """Let the open trip remember what was published for it, to be scored at its end."""
    forecast, pick = tables.forecast[0], tables.destinations[0]
    trip = tables.open_trips[forecast.slot]
    if forecast.listed:
        trip.pick_lat, trip.pick_lon = pick.lat, pick.lon
        trip.hit_probability = pick.hit_probability
    else:
        trip.pick_lat = trip.pick_lon = trip.hit_probability = math.nan
