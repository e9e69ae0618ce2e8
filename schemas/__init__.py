"""Event types, their JSON codec and validation, and their JSON Schema files."""
