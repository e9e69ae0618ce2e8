"""One recent trip: each of its forecasts, beside what happened."""

from sqlite3 import Connection

from ...schemas.times import SECOND_US
from ..index.database import select
from ..index.rows import Row
from ..index.sphere import are_near
from ..index.tracks import find_end, is_disproved
from .under_way import describe

_OUTCOME = ("time", "lat", "lon", "zone", "end_place", "hit", "miss_distance_m")


def playback(db: Connection, vehicle_id: str, prediction_id: str) -> Row | None:
    forecasts = select(
        db,
        "SELECT * FROM forecasts WHERE vehicle_id = ? AND prediction_event_id = ? ORDER BY time_us",
        vehicle_id,
        prediction_id,
    )
    if not forecasts:
        return None
    start_us = forecasts[0]["start_us"]
    end = find_end(db, vehicle_id, prediction_id, start_us)
    if end is None:
        if is_disproved(db, vehicle_id, prediction_id, start_us):
            return None
        return {"forecasts": [describe(each) for each in forecasts], "end": None}
    # An end that is cut from positions is dated back to the stop, so updates can follow it.
    before_end = [each for each in forecasts if each["time_us"] <= end["time_us"]] or forecasts[:1]
    described = [describe(each) for each in before_end]
    destinations = [destination for each in described for destination in each["destinations"]]
    for destination, (is_near,) in zip(destinations, are_near(destinations, [end]), strict=True):
        destination["is_right"] = bool(is_near)
    outcome = {name: end[name] for name in _OUTCOME}
    outcome["elapsed_s"] = (end["time_us"] - start_us) / SECOND_US
    return {"forecasts": described, "end": outcome}
