"""What sharpens a prediction while the vehicle drives."""
