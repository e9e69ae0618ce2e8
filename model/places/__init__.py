"""Online place finders."""
