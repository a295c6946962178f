"""Forecasts from a least-squares fit, whose observations are the states themselves."""

from __future__ import annotations

import numpy as np

from marss.analysis.dynamics import moments
from marss.estimation.least_squares import usable_rows


def forecast(
    y: np.ndarray, B: np.ndarray, Q: np.ndarray, inputs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance, each (steps, m), of the rows that follow y (T, m).

    `inputs` (T + steps, m) is U + C c_t. The last p complete rows in a run fix the state exactly.
    If y ends raggedly, the forecast is conditioned on the values observed after them.
    """
    (p, m, _), end = B.shape, len(y)
    F, last = moments.companion(B), usable_rows(y, p - 1)[-1]
    x, P = y[last - np.arange(p)].ravel(), np.zeros_like(F)
    mean, variance = np.empty((2, len(inputs), m))
    with np.errstate(over="ignore", invalid="ignore"):
        for t in range(last + 1, len(inputs)):
            x, P = F @ x, F @ P @ F.T + moments.pad(Q, p * m)
            x[:m] += inputs[t]
            for i in np.flatnonzero(~np.isnan(y[t])) if t < end else ():
                if P[i, i] > 1e-12 * Q[i, i]:
                    gain = P[i] / P[i, i]
                    x, P = x + gain * (y[t, i] - x[i]), P - np.outer(gain, P[i])
            mean[t], variance[t] = x[:m], np.diag(P)[:m]
    return mean[end:], np.maximum(variance[end:], 0)
