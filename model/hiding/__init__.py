"""Private and erased trips, which a vehicle knows by their times alone."""
