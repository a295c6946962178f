"""What follows from estimates: stability, moments, uncertainty, forecasts, selection."""
