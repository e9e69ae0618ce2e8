"""The squared Hellinger distance between the oracle's distribution and the one served."""

import math

from ...jit.compiling import inner
from ...jit.rows import Floats, Rows
from ..predictors.counts.serving import Work
from ..state.records import NOWHERE, Link, OraclePlace
from ..state.tables import Tables


@inner
def score(tables: Tables, oracle_source: int, work: Work) -> tuple[float, float]:
    """The total regret of `work.served` and its distribution part. Overwrites the other arrays."""
    head, places = tables.head[0], tables.oracle_places
    if head.oracle_places == 0:
        return 0.0, 0.0
    _find_images(tables, work.trips[: head.places])
    if places[oracle_source].first_link == places[oracle_source + 1].first_link:
        oracle_source = NOWHERE
    row = tables.oracle_links[
        places[oracle_source].first_link : places[oracle_source + 1].first_link
    ]
    served = work.served[: head.places]
    return hellinger(row, places[: head.oracle_places], served, work.overall, work.rounds)


@inner
def hellinger(
    oracle_row: Rows[Link],
    oracle_places: Rows[OraclePlace],
    served: Floats,
    shares: Floats,
    mass: Floats,
) -> tuple[float, float]:
    """`(total, distribution part)`. The last two arguments are work space.

    Both distributions add up to 1, so the total is 1 less their overlap. That charges half the
    mass of an offline place with no image, and of an online place that is nobody's image.
    """
    for state in range(len(served)):
        shares[state] = mass[state] = 0.0
    for place in range(1, len(oracle_places)):
        shares[oracle_places[place].image] += 1
    shares[NOWHERE] = 1.0
    trips = overlap = 0.0
    for index in range(len(oracle_row)):
        link = oracle_row[index]
        image = oracle_places[link.target].image
        trips += link.trips
        if image != NOWHERE or link.target == NOWHERE:
            mass[image] += link.trips
            overlap += math.sqrt(link.trips * served[image] / shares[image])
    if trips == 0:  # The oracle has seen no transition, so it expects a new place.
        trips, mass[NOWHERE], overlap = 1.0, 1.0, math.sqrt(served[NOWHERE])
    distribution = 0.0
    for state in range(len(served)):
        if shares[state]:
            difference = math.sqrt(mass[state] / trips) - math.sqrt(served[state])
            distribution += difference * difference / 2
    # The paper proves these bounds; only rounding could break them.
    total = max(1 - overlap / math.sqrt(trips), 0.0)
    return total, min(distribution, total)


@inner
def _find_images(tables: Tables, votes: Floats) -> None:
    """Map each offline place whose ends changed hands to the online place with most of them."""
    head = tables.head[0]
    for index in range(1, head.oracle_places):
        place = tables.oracle_places[index]
        if not place.is_stale:
            continue
        for state in range(len(votes)):
            votes[state] = 0.0
        for row in range(place.anchor, head.trips_seen - head.first_trip):
            if tables.ends[row].oracle_place == index:
                votes[tables.ends[row].place] += 1
        place.image, place.is_stale, votes[NOWHERE] = NOWHERE, 0, 0.0
        for state in range(1, len(votes)):
            if votes[state] > votes[place.image]:
                place.image = state
