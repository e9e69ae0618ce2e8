"""How much each measure does."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scale:
    rounds: int = 3
    # Vehicles beyond these are clones of them, since learning a year of each would take hours.
    distinct_vehicles: int = 100
    distinct_tracked_vehicles: int = 10
    history_days: int = 365
    vehicles: int = 1000
    many_vehicles: int = 100_000
    # Their state is 2 GiB on disk.
    standby_vehicles: int = 24_000
    round_events: int = 100_000
    round_fixes: int = 600_000
    trips_under_way: int = 20_000
    most_trips_under_way: int = 50_000
    live_s: float = 30
    # Of the live feed of `trips_under_way`. The first turns get every vehicle on the road.
    turn_s: float = 10
    opening_turns: int = 32
    live_turns: int = 6
    backlog_events: int = 5_000_000
    # Other sizes are divided by this.
    shrink: int = 1


FULL = Scale()
# Only shows that everything still runs. Its figures mean nothing.
QUICK = Scale(
    rounds=1,
    distinct_vehicles=5,
    distinct_tracked_vehicles=2,
    history_days=30,
    vehicles=100,
    many_vehicles=500,
    standby_vehicles=100,
    round_events=4000,
    round_fixes=8000,
    trips_under_way=100,
    most_trips_under_way=100,
    live_s=1,
    turn_s=0.25,
    live_turns=8,
    backlog_events=10_000,
    shrink=50,
)
