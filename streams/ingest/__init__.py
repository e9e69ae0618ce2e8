"""What fills the input topics: replays of files, and bridges from other platforms."""
