"""Exports: an application's learned state as a folder, and the ways back from one.

The names in `__all__` are public; see docs/python-api.md.
"""

from .api import load_vehicle

__all__ = ["load_vehicle"]
