"""The paper's experiments, each on one vehicle at a time. `experiments.py` runs them all."""
