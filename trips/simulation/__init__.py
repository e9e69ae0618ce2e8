"""A seeded, synthetic fleet of private cars around Gothenburg."""

from tripcast.trips.simulation.fixes import simulate_fixes
from tripcast.trips.simulation.fleet import first_day, simulate_trips, vehicle_name
from tripcast.trips.simulation.zones import simulate_zones

__all__ = ["first_day", "simulate_fixes", "simulate_trips", "simulate_zones", "vehicle_name"]
