"""Files: read trip tables, segment GPS logs and simulate a fleet."""
