"""A consumer of the output topics, and the page it serves."""
