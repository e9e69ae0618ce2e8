"""Where predictors written for 0.1.0 import `counts.row` from."""

from .counts.row import Row, best_place

__all__ = ["Row", "best_place"]
