"""Forecasts: x = B x + U + C c and P = B P B' + Q, run on from the last filtered state."""

from __future__ import annotations

import numpy as np

from marss.analysis.prediction.disturbances import Steps, variances
from marss.analysis.prediction.future import Future
from marss.analysis.replicates import at_each
from marss.errors import ModelError
from marss.estimation.engine import Smoothed, smooth_states
from marss.estimation.problem import Problem

INTERVALS = ("prediction", "confidence")


def forecast_moments(
    steps: Steps, smoothed: Smoothed, target: str
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance at each step ahead, of the "states" or for one of INTERVALS."""
    mean, cov, moments = smoothed.filtered[-1], smoothed.filtered_cov[-1], []
    with np.errstate(over="ignore", invalid="ignore"):
        for B, drift, Q, Z, level, R in zip(*steps, strict=True):
            mean, cov = B @ mean + drift, B @ cov @ B.T + Q
            if target == "states":
                moments.append((mean, cov.diagonal().copy()))
            else:
                noise = R.diagonal() if target == "prediction" else 0.0
                moments.append((Z @ mean + level, variances(Z, cov) + noise))
    means, spreads = np.array(moments).swapaxes(0, 1)
    require_finite(means, spreads)
    return means, spreads


def estimation_variance(
    problem: Problem, future: Future, target: str, mean: np.ndarray, thetas: np.ndarray
) -> np.ndarray:
    """The mean square by which the forecast moves when θ is a replicate's."""

    def square(_: int, theta: np.ndarray) -> np.ndarray:
        moved = forecast_moments(future.steps(theta), smooth_states(problem, theta), target)[0]
        return (moved - mean) ** 2

    total, count = np.zeros(mean.shape), 0
    for term in at_each(square, thetas):
        total, count = total + term, count + 1
    return total / count


def require_finite(*arrays: np.ndarray) -> None:
    """Refuse a projection that has left the range of floating-point numbers."""
    if not all(np.isfinite(array).all() for array in arrays):
        raise ModelError("The forecast overflowed, because B is not stable. Use fewer steps.")
