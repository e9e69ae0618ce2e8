"""How events are spelled as bytes."""
