"""A vehicle that stands may have arrived already: the chance that its trip ends right here."""

from ...schemas.times import SECOND_US, format_time
from ...schemas.updates import DestinationAhead, Update
from .blending import blend, listed_at
from .routes import Halting
from .zones import Zones

# A shorter halt says nothing.
TELLING_HALT_S = 20
_LEAST_ODDS = 0.02
# No record of a vehicle rules either out.
_LEAST_HALTING = Halting(at_end=0.03, on_the_way=0.08)
# A vehicle that has not got this far is warming up or waiting to pull out.
_UNDER_WAY_M = 150


def consider_ending_here(
    update: Update, start_us: int, utc_offset_s: int, halting: Halting, zones: Zones
) -> bool:
    """List where the vehicle stands as a destination, if that is likely enough. True if it is.

    Where a trip's end is told at once, a halt that goes on is seldom that end. Other halts get
    fewer with the square of their length, as they do on VED.
    """
    stood_s, elapsed_s = update["stopped_s"], update["elapsed_s"]
    if update["travelled_m"] < _UNDER_WAY_M:
        return False
    listed = listed_at(update, update)
    expected = listed["probability"] if listed else 0.0
    unlisted = update["other_probability"] + update["new_place_probability"]
    # Halts happen all along the way, and about a tenth of them by any one destination.
    fitness = 0.4 + 0.6 * unlisted + 10 * expected
    at_end, on_the_way = map(max, halting, _LEAST_HALTING)
    odds = fitness * at_end / on_the_way * (stood_s / 60) ** 2
    gained = (1 - expected) * odds / (1 + odds)
    # Waiting at a light just short of a destination does not move that destination.
    if odds < _LEAST_ODDS or (gained < expected and odds < 1):
        return False
    chance, picks = expected + gained, update["destinations"][:1]
    if chance < 0.5 and picks and picks[0] is not listed:
        # The pick would come back with the green light, so it stays until this is the likelier.
        pick = picks[0]["probability"]
        chance = min(chance, 0.999 * pick / (1 - expected + pick))
        if chance <= expected:  # The two share a probability, and would only change places.
            return False
    stopped_at_s = elapsed_s - stood_s
    here: DestinationAhead = {
        "place_id": None,
        "zone": None,
        "lat": update["lat"],
        "lon": update["lon"],
        "probability": chance,
        "hit_probability": None,
        "eta": {"p10_s": stopped_at_s, "p50_s": stopped_at_s, "p90_s": elapsed_s},
        "arrival_time": format_time(start_us + stopped_at_s * SECOND_US, utc_offset_s),
        "distance_m": update["travelled_m"],
        "stop_id": None,
        "remaining_m": 0,
    }
    blend(update, [here], zones)
    return True
