"""Residuals of the series and of the states, with their tests, outliers and breaks."""

from __future__ import annotations

from statistics import NormalDist
from typing import Any

import numpy as np
import xarray as xr

from marss import arguments
from marss.analysis.diagnostics import whiteness
from marss.analysis.dynamics.moments import diagonal, transpose
from marss.analysis.estimates import Estimates
from marss.analysis.prediction.disturbances import Disturbances, times, variances
from marss.analysis.prediction.pooling import at_each, spaced
from marss.analysis.prediction.states import KINDS, expected_observations, state_moments
from marss.errors import ModelError
from marss.estimation.engine import smooth_states

_ROUNDING = 1e-20  # of a variance's largest value over time; below this it is zero
_MOST_EVENTS = 200  # each costs a pass; beyond this, all that still stand out are flagged at once


def residuals(est: Estimates, kind: Any, lags: Any, level: Any, interval: str) -> xr.Dataset:
    """See `Fit.residuals`."""
    kind, level = arguments.choice(kind, KINDS, "kind"), arguments.probability(level)
    found = (_of_filter if est.errors is None else _of_regression)(est, kind, lags, level)
    if est.draws is None:
        return found
    problem, residual = est.problem, found["residual"]

    def at(_: int, theta: np.ndarray) -> np.ndarray:
        moments = state_moments(smooth_states(problem, theta), kind)
        return problem.y - expected_observations(problem, theta, *moments)[0]

    each = np.array(list(at_each(at, spaced(est, problem.y.size))))
    limits = est.draws.summarise(residual.values, each, level, interval)
    return found.assign({key: (residual.dims, limits[key]) for key in ("lower", "upper")})


def _of_regression(est: Estimates, kind: str, lags: Any, level: float) -> xr.Dataset:
    if kind != "predicted":
        raise ModelError(
            f"Least squares has no observation error, so its {kind} residuals are all zero. Use "
            'kind="predicted".'
        )
    y, spread = est.y.to_xarray(), np.sqrt(diagonal(est.dynamics().Q))
    residual = y.copy(data=np.array(est.errors))
    standardized = residual / np.where(spread > 0, spread, np.nan)
    parts = {"fitted": y - residual, "residual": residual, "se": 0 * residual + spread}
    tests = whiteness.tests(standardized.values, lags, est.y.step)
    return xr.Dataset(parts | {"standardized": standardized}).merge(tests)


def _of_filter(est: Estimates, kind: str, lags: Any, level: float) -> xr.Dataset:
    states, y, smoothed = est.model.states, est.y, est.smoothed
    m, filter_ = len(states), Disturbances(est.problem, est.typical, smoothed)
    mean, cov = state_moments(smoothed, kind)
    v, v_variance, w, w_variance = _moments(filter_, kind, cov)
    v = np.where(filter_.seen, v, np.nan)
    by_series = {
        "fitted": filter_.steps.level + times(filter_.steps.Z, mean),
        "residual": v,
        "se": _root(v_variance),
        "standardized": _standardized(v, np.where(filter_.seen, v_variance, np.nan)),
    }
    by_state = {
        "state_residual": w[:, :m],
        "state_se": _root(w_variance[:, :m]),
        "state_standardized": _standardized(w, w_variance)[:, :m],
    }
    telling = diagonal(filter_.whitener) > 0
    if kind == "predicted":
        by_series["cholesky"] = np.where(telling, times(filter_.whitener, filter_.errors), np.nan)
    scores, flags, threshold = _surprises(filter_, m, level)
    n = len(y.names)
    by_series |= {"outlier_score": scores[:, :n], "outlier": flags[:, :n]}
    by_state |= {"break_score": scores[:, n:], "state_break": flags[:, n:]}

    errors = _standardized(np.where(filter_.seen, filter_.errors, np.nan), diagonal(filter_.F))
    return xr.Dataset(
        {
            **{name: (("time", "series"), values) for name, values in by_series.items()},
            **{name: (("time", "state"), values) for name, values in by_state.items()},
            **whiteness.tests(errors, lags, y.step).data_vars,
        },
        {"time": y.time.rename("time"), "series": list(y.names), "state": list(states)},
        {"kind": kind, "level": level, "threshold": threshold},
    )


def _root(variance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(variance, 0.0))


def _standardized(values: np.ndarray, variance: np.ndarray) -> np.ndarray:
    least = _ROUNDING * np.fmax(np.fmax.reduce(variance), 0.0)
    return values / np.sqrt(np.where(variance > least, variance, np.nan))


def _moments(filter_: Disturbances, kind: str, cov: np.ndarray) -> tuple[np.ndarray, ...]:
    """The residuals of the series and their variances, then those of the states."""
    _, _, Q, Z, _, R = filter_.steps
    e, P = filter_.errors, filter_.P
    D, N, cross = filter_.spreads(ahead=kind == "smoothed")
    if kind == "predicted":
        return e, diagonal(filter_.F), times(filter_.K, e), variances(P, N)
    if kind == "smoothed":
        u, r = filter_.look_back(e)
    else:
        u = times(filter_.precision, e)
        r = times(transpose(Z), u)
    # In a gap, the variance that y - fitted would have; cov(x, v | y) is -P cov(r, u) R.
    unseen = variances(Z, cov) + diagonal(R) - 2 * ((Z @ P @ cross) * R).sum(axis=-1)
    w, w_variance = times(Q, r), variances(Q, N)
    w[: filter_.tinitx] = w_variance[: filter_.tinitx] = np.nan  # no step leads to the first row
    return times(R, u), np.where(filter_.seen, variances(R, D), unseen), w, w_variance


def _surprises(filter_: Disturbances, m: int, level: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The scores and flags (T, n + m) of outliers and then breaks, and the score that flags.

    u / √D and r / √N are the t statistics of a shift in one observation and of a shock to one
    state (de Jong and Penzer 1998). One event raises its neighbours' scores too, so the largest
    is flagged, its estimated effect is taken out of the errors, and the rest are scored again.
    """
    D, N, _ = filter_.spreads()
    n = D.shape[-1]
    variance = np.hstack([diagonal(D), diagonal(N)[:, :m]])
    variance[: filter_.tinitx, n:] = np.nan

    def pulls(errors: np.ndarray) -> np.ndarray:
        return np.hstack(filter_.look_back(errors))[:, : n + m]

    pull = pulls(filter_.errors)
    scores = _standardized(pull, variance)
    tests = max(1, int(np.count_nonzero(~np.isnan(scores))))
    threshold = -NormalDist().inv_cdf((1 - level) / 2 / tests)
    flags = np.zeros(scores.shape, bool)
    # Where the data cannot tell them apart, as at the last step, an outlier is the smaller claim.
    favour = np.where(np.arange(n + m) < n, 1.0, 1 - 1e-6)
    for _ in range(_MOST_EVENTS):
        size = np.nan_to_num(np.abs(_standardized(pull, variance))) * favour
        cell = np.unravel_index(size.argmax(), size.shape)
        if size[cell] <= threshold:
            break
        flags[cell] = True
        event = np.zeros((len(pull), n + N.shape[-1]))
        event[cell] = pull[cell] / variance[cell]
        pull = pull - pulls(filter_.respond(event[:, n:], event[:, :n])[1])
    left = np.abs(_standardized(pull, variance)) * favour > threshold
    return scores, flags | left, threshold
