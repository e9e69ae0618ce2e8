"""The named inputs of the network, in the order of its weights. `features.py` works them out.

Most are logarithms or closenesses, scaled to about the range -2 to 2. The *base* is where the
vehicle stayed longest in the past day. A change of meaning needs a new `WEIGHTS_FORMAT`.
"""

from ....jit.rows import Row, Single


class Candidate(Row):
    """Of a spot where the trip may end. They follow its shares of each kind of vote."""

    distance: Single
    is_here: Single
    distance_from_last_start: Single
    is_last_start: Single
    is_last_end: Single
    is_base: Single
    lies_towards_base: Single
    visited_since_base: Single
    days_since_visit: Single
    trips_since_visit: Single
    long_stays: Single
    led_here: Single  # How often the stop after it was here.
    drove_here: Single  # How often a trip from it ended here.
    neighbours_lately: Single  # The votes of the spots around it.
    neighbours_in_routine: Single
    scatter: Single
    rarity: Single
    missed_visits: Single  # At its old rate. Many mean that it was given up.


class Situation(Row):
    """Of the vehicle as the trip starts. They follow the totals of the first kinds of vote."""

    # These tell apart trackers that report true parking places, lose trips, or cut their ends.
    starts_at_previous_end: Single
    ends_at_own_start: Single
    ends_at_previous_end: Single
    ends_at_previous_start: Single
    novelty_lately: Single  # The share of votes for spots that were seen once.
    novelty_in_district: Single
    is_weekend: Single
    time_parked: Single
    is_at_last_end: Single
    last_distance: Single
    last_duration: Single
    last_end_visits: Single
    distance_to_base: Single
    trips_since_base: Single
    time_since_base: Single
