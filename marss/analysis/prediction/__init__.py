"""States, gaps and the future, given the data."""
