"""Raw GPS fixes to trips: read, sort on disk, and cut."""

from tripcast.trips.segmenting.logs import segment_sheets

__all__ = ["segment_sheets"]
