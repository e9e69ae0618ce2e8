"""Which column of a table is which, by its header."""
