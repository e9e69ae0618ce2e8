"""Where predictors written for 0.1.0 import the array type of `tripcast.jit.rows` from."""

from ..jit.rows import Floats

__all__ = ["Floats"]
