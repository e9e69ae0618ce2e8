"""Queries on the index. Each returns plain values, ready to be sent as JSON."""
