"""Fit and score the model behind updates, by replaying GPS logs through it."""
