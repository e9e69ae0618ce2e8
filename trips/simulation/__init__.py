"""A seeded, synthetic fleet of private cars or delivery vans around Gothenburg."""

from .fixes import simulate_fixes
from .fleet import first_day, simulate_trips, vehicle_name
from .rounds import simulate_rounds
from .zones import simulate_zones

__all__ = [
    "first_day",
    "simulate_fixes",
    "simulate_rounds",
    "simulate_trips",
    "simulate_zones",
    "vehicle_name",
]
