"""A vehicle's state, in memory and as bytes."""
