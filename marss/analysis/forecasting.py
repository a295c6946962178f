"""Forecasts: x = B x + U + C c and P = B P B' + Q, run on from the last filtered state."""

from __future__ import annotations

import numpy as np

from marss.analysis.disturbances import Steps, variances
from marss.errors import ModelError

INTERVALS = ("prediction", "confidence")


def forecast_moments(
    steps: Steps, mean: np.ndarray, cov: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The means and variances of the states, then of Z x + A + D d, at each step ahead."""
    x, x_variance = np.empty((2, *steps.drift.shape))
    y, y_variance = np.empty((2, *steps.level.shape))
    with np.errstate(over="ignore", invalid="ignore"):
        for t, (B, drift, Q, Z, level, _) in enumerate(zip(*steps, strict=True)):
            mean, cov = B @ mean + drift, B @ cov @ B.T + Q
            x[t], x_variance[t] = mean, cov.diagonal()
            y[t], y_variance[t] = Z @ mean + level, variances(Z, cov)
    require_finite(x, x_variance)
    return x, x_variance, y, y_variance


def require_finite(*arrays: np.ndarray) -> None:
    """Refuse a projection that has left the range of floating-point numbers."""
    if not all(np.isfinite(array).all() for array in arrays):
        raise ModelError("The forecast overflowed, because B is not stable. Use fewer steps.")
