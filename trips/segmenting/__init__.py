"""Raw GPS fixes to trips: read, sort on disk, and cut."""
