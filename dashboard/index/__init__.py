"""The SQLite index of the events, and all that is derived as they are written."""
