"""Maximum likelihood: where to start, how to climb, and what was reached."""
