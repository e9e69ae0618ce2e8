"""From cells to meaning: which column is which, and its times, positions and units."""
