"""Whether the model suits the data: residuals and cross-validation."""
