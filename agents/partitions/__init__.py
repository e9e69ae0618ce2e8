"""The partitions that a worker runs, and those that it keeps warm."""
