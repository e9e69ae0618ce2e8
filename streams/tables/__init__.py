"""Results for analysts: whole tables in and out, Parquet, and places as GeoJSON.

The names in `__all__` are public; see docs/python-api.md.
"""

from .api import ResultTables, predict_table

__all__ = ["ResultTables", "predict_table"]
