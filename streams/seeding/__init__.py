"""Seeding: a file's trips become seeds, which the workers fetch and put behind the live trips."""
