"""Compiling the hot loops."""
