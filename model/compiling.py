"""Where predictors written for 0.1.0 import the decorators of `tripcast.jit.compiling` from."""

from ..jit.compiling import allocating, inner, kernel

__all__ = ["allocating", "inner", "kernel"]
