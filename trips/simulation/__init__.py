"""A seeded, synthetic fleet of private cars around Gothenburg."""

from tripcast.trips.simulation.fixes import simulate_fixes
from tripcast.trips.simulation.fleet import first_day, simulate_trips, vehicle_name

__all__ = ["first_day", "simulate_fixes", "simulate_trips", "vehicle_name"]
