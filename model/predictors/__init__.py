"""What predicts a trip's destination and duration at its start."""
