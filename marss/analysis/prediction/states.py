"""The states and the missing observations, given the data, with their standard errors."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from marss import arguments
from marss.estimation.engine import Smoothed
from marss.estimation.problem import Problem

KINDS = ("smoothed", "filtered", "predicted")


def with_interval(
    estimate: np.ndarray,
    variance: np.ndarray,
    time: pd.Index,
    dim: str,
    names: Sequence[str],
    level: float,
) -> xr.Dataset:
    """estimate, se, lower and upper over (time, dim), for a normal distribution."""
    level = arguments.probability(level)
    se = np.sqrt(np.maximum(variance, 0.0))  # rounding can take a zero variance just below zero
    reach = NormalDist().inv_cdf(0.5 + level / 2) * se
    columns = {"estimate": estimate, "se": se, "lower": estimate - reach, "upper": estimate + reach}
    return xr.Dataset(
        {name: (("time", dim), np.array(values)) for name, values in columns.items()},
        {"time": time.rename("time"), dim: list(names)},
        {"level": level},
    )


def state_moments(smoothed: Smoothed, kind: Any) -> tuple[np.ndarray, np.ndarray]:
    """The means (T, m) and covariances (T, m, m) of one of KINDS."""
    kind = arguments.choice(kind, KINDS, "kind")
    return getattr(smoothed, kind), getattr(smoothed, f"{kind}_cov")


def expected_observations(
    problem: Problem, theta: np.ndarray, mean: np.ndarray, cov: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Z x + A + D d and its variance, (T, n), for states with this mean and covariance."""
    Z, A, D = (problem.model.value(letter, theta) for letter in "ZAD")
    level = A + (Z @ mean[:, :, None] + D @ problem.d[:, :, None])[:, :, 0]
    return level, ((Z @ cov) * Z).sum(axis=-1)


def imputed(
    problem: Problem, theta: np.ndarray, smoothed: Smoothed
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each observation given all the data: itself and zero if seen.

    Where errors are correlated, those seen at a step tell of the missing ones. With
    G = R_mo R_oo⁺, the mean gains G (y - ŷ)_o and the variance is
    (Z_m - G Z_o) V (Z_m - G Z_o)' + R_mm - G R_om.
    """
    y, seen, V = problem.y, ~np.isnan(problem.y), smoothed.smoothed_cov
    Z, R = problem.model.value("Z", theta), problem.model.value("R", theta)
    mean, variance = expected_observations(problem, theta, smoothed.smoothed, V)
    variance = variance + np.diagonal(R, axis1=-2, axis2=-1)
    if problem.layout.correlated:
        for t in np.flatnonzero(seen.any(axis=1) & ~seen.all(axis=1)):
            o, gap = seen[t], ~seen[t]
            Z_t, R_t = (M[t] if M.ndim == 3 else M for M in (Z, R))
            sd = np.sqrt(np.where(R_t.diagonal() > 0, R_t.diagonal(), 1.0))[o]
            inverse = np.linalg.pinv(R_t[o][:, o] / np.outer(sd, sd), 1e-12, hermitian=True)
            G = (R_t[gap][:, o] / sd) @ inverse / sd
            loadings = Z_t[gap] - G @ Z_t[o]
            mean[t, gap] += G @ (y[t, o] - mean[t, o])
            variance[t, gap] = ((loadings @ V[t]) * loadings).sum(axis=1)
            variance[t, gap] += (R_t[gap][:, gap] - G @ R_t[o][:, gap]).diagonal()
    return np.where(seen, y, mean), np.where(seen, 0.0, variance)
