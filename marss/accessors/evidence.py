"""B, Q and how sure they are, in one form for fits, bootstraps and posteriors."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri, stdtrit

from marss import arguments
from marss.analysis.dynamics import moments
from marss.analysis.replicates import replicates_of
from marss.analysis.uncertainty import credible
from marss.analysis.uncertainty.intervals import summarise
from marss.analysis.uncertainty.quick import has_errors
from marss.dynamics import Dynamics
from marss.errors import ModelError, warn
from marss.results.bootstrap import Bootstrap
from marss.results.posterior import Posterior
from marss.results.var import VarFit

_MOST_IN_A_CLOUD = 6000  # eigenvalues


def own_bootstrap(fit: Any, bootstrap: Any) -> Bootstrap:
    """`bootstrap`, if it is this fit's."""
    if not isinstance(fit, VarFit):
        replicates_of(bootstrap, fit._solution.theta)
    elif not isinstance(bootstrap, Bootstrap) or not same_dynamics(fit, bootstrap):
        raise ModelError("bootstrap must be the result of this fit's own fit.bootstrap().")
    return bootstrap


def dynamics(result: Any) -> Dynamics:
    """The estimates; for a posterior, the means."""
    if isinstance(result, Bootstrap):
        return result._dynamics
    if isinstance(result, Posterior):
        B, Q = result._dynamics
        return replace(result._fit._dynamics(), B=B.mean(axis=0), Q=Q.mean(axis=0))
    return result._dynamics()


def same_dynamics(one: Any, other: Any) -> bool:
    """Whether two results are about the same fit."""
    a, b = (dynamics(r._fit if isinstance(r, Posterior) else r) for r in (one, other))
    return a.names == b.names and np.array_equal(a.B, b.B) and np.array_equal(a.Q, b.Q)


def interactions(result: Any, level: float) -> xr.Dataset:
    """`estimate`, `lower`, `upper` and `free` over (lag, state, source)."""
    level, d = arguments.probability(level), dynamics(result)
    if isinstance(result, Bootstrap):

        def cells(B: np.ndarray, Q: np.ndarray) -> dict[str, np.ndarray]:
            return {"B": B}

        found = summarise(d.B, result._each(cells)["B"], level)
        unknown = result._unknown(cells)["B"]
        lower, upper = (np.where(unknown, np.nan, found[key]) for key in ("lower", "upper"))
        moved = result._draws.estimate + 1e-3 * (2 + np.sin(np.arange(len(result._draws.names))))
        free = np.ptp(result._matrices(np.array([result._draws.estimate, moved]))[0], axis=0) > 0
    elif isinstance(result, Posterior):
        found = credible.summarise(result._dynamics[0], level)
        d, lower, upper = replace(d, B=found["estimate"]), found["lower"], found["upper"]
        free = _free(result._fit, d.B.shape)
    else:
        free = _free(result, d.B.shape)
        reach = _reach(result, free, (1 + level) / 2)
        lower, upper = d.B - reach, d.B + reach
    parts = {"estimate": d.B, "lower": lower, "upper": upper, "free": free}
    names = list(d.names)
    coords = {"lag": np.arange(1, len(d.B) + 1), "state": names, "source": names}
    return xr.Dataset({k: (tuple(coords), v) for k, v in parts.items()}, coords, {"level": level})


def _free(fit: Any, shape: tuple[int, ...]) -> np.ndarray:
    lags, m, _ = shape
    if isinstance(fit, VarFit):
        free = fit._solution.free[:, : lags * m] if fit.lags else np.zeros((m, m), bool)
    else:
        free = fit._problem.model.matrices["B"].free[0, :m]
    return free.reshape(m, lags, m).swapaxes(0, 1)


def _reach(fit: Any, free: np.ndarray, quantile: float) -> np.ndarray:
    """Half the width of the intervals that `fit.coef()` gives, cell by cell."""
    if not free.any():
        return np.zeros(free.shape)
    if isinstance(fit, VarFit):
        return fit.se["B"].values * stdtrit(fit._solution.residual_df, quantile)[:, None]
    if not has_errors(fit):
        warn("Standard errors take a while in a model this large. For them, call fit.coef() first.")
        return np.where(free, np.nan, 0.0)
    se = np.zeros(free.shape)
    for cell in np.flatnonzero(free):  # one at a time, so that a NaN does not spread
        se.flat[cell] = np.sqrt(fit._cell_covariance("B", np.array([cell]))[0, 0])
    return se * ndtri(quantile)


def eigenvalue_cloud(result: Any) -> tuple[np.ndarray | None, str]:
    """The eigenvalues of some replicates or draws, and a name for them."""
    d = dynamics(result)
    most = max(20, _MOST_IN_A_CLOUD // (len(d.B) * len(d.Q)))
    if isinstance(result, Bootstrap):
        values = result._draws.values[result._draws.ok][:most]
        if not len(values):
            return None, ""
        B, what = result._matrices(values)[0], "bootstrap replicates"
    elif isinstance(result, Posterior):
        B = result._dynamics[0]
        B, what = B[:: -(-len(B) // most)], "posterior draws"
    else:
        return None, ""
    return moments.eigenvalues(moments.companion(B)).ravel(), what
