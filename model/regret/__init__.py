"""The oracle, and the Hellinger regret against it."""
