"""Fetching the inputs for the partitions that a worker owns."""
