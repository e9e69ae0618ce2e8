"""The context predictor."""
