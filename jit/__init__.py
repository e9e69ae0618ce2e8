"""Compile hot loops with numba, keep the machine code, and interpret them until that pays."""
