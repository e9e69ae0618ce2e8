"""Learning a vehicle again from the trips that it remembers, with some added or taken away."""
