"""The Faust app: agents, tables, queries and metrics."""
