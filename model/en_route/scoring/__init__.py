"""From a path so far to chances: candidates, votes of earlier routes, features and networks."""
