"""A vehicle that stands may have arrived already: the chance that its trip ends right here."""

from ...schemas.times import SECOND_US, format_time
from ...schemas.updates import DestinationAhead, Update
from .blending import blend, listed_at
from .zones import Zones

# A shorter halt says nothing.
TELLING_HALT_S = 20
_LEAST_ODDS, _LEAST_LINGERING = 0.02, 0.15
# On VED, a trip has this many halts of a minute or more that are not its end. Their number falls
# with the square of their length.
_HALTS_OF_A_MINUTE = 0.37
# A vehicle that has not got this far is warming up or waiting to pull out.
_UNDER_WAY_M = 150


def consider_ending_here(
    update: Update, start_us: int, utc_offset_s: int, lingering: float, zones: Zones
) -> bool:
    """List where the vehicle stands as a destination, if that is likely enough. True if it is.

    `lingering` is the share of its trips whose fixes went on after it had stopped. Where a trip's
    end is told at once, a halt that goes on is seldom that end.
    """
    stood_s, elapsed_s = update["stopped_s"], update["elapsed_s"]
    if update["travelled_m"] < _UNDER_WAY_M:
        return False
    listed = listed_at(update, update)
    expected = listed["probability"] if listed else 0.0
    unlisted = update["other_probability"] + update["new_place_probability"]
    # Halts happen all along the way, and about a tenth of them by any one destination.
    fitness = 0.4 + 0.6 * unlisted + 10 * expected
    odds = max(lingering, _LEAST_LINGERING) * fitness / (_HALTS_OF_A_MINUTE * (60 / stood_s) ** 2)
    gained = (1 - expected) * odds / (1 + odds)
    # Waiting at a light just short of a destination does not move that destination.
    if odds < _LEAST_ODDS or (gained < expected and odds < 1):
        return False
    stopped_at_s = elapsed_s - stood_s
    here: DestinationAhead = {
        "place_id": None,
        "zone": None,
        "lat": update["lat"],
        "lon": update["lon"],
        "probability": expected + gained,
        "hit_probability": None,
        "eta": {"p10_s": stopped_at_s, "p50_s": stopped_at_s, "p90_s": elapsed_s},
        "arrival_time": format_time(start_us + stopped_at_s * SECOND_US, utc_offset_s),
        "distance_m": update["travelled_m"],
        "stop_id": None,
        "remaining_m": 0,
    }
    blend(update, [here], zones)
    return True
