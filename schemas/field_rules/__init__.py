"""What one `--field` says: a path into a record, and the unit of the value there."""
