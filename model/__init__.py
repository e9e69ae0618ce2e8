"""The learning. No I/O and no clock."""
