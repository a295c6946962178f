"""Residuals, forecasts and cross-validation."""


class PredictionMethods:
    """The part of Fit that this file supplies."""
