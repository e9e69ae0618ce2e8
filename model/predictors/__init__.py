"""Predictors of a trip's destination."""
