"""Fit the context predictor's fleet weights. This needs numpy alone."""
