"""The findings for people: one HTML page that needs no network."""
