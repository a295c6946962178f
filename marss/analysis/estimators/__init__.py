"""What each estimator adds to its `Estimates`: errors, cautions, and how to fit again."""
