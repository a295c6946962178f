"""From a file's bytes to its cells, and from results back to files."""
