"""Copy a platform's own topic into the input topics."""
