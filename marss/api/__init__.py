"""The verbs: each checks its arguments, runs an estimator, and returns a result."""
