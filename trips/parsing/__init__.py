"""From cells to meaning: times, positions and units, and the trips that they make."""
