"""A worker's HTTP routes: queries, health and metrics."""
