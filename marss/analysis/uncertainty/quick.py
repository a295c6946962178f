"""Intervals for a plot or report that was given no bootstrap.

The number of replicates comes from a count of operations, never from a clock, so the intervals
do not depend on how fast or busy the machine is.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from marss import arguments
from marss.analysis.dynamics import moments
from marss.analysis.uncertainty.information import variance_floors
from marss.analysis.uncertainty.intervals import Draws
from marss.analysis.uncertainty.resampling import dynamics_of
from marss.errors import FitWarning, ModelError
from marss.parallel import Streams
from marss.results.bootstrap import Bootstrap
from marss.results.var import VarFit

# In multiply-adds, of which a core does a few times 10⁹ a second.
_BUDGETS = {1000: 2e10, 500: 2e10, 200: 1e11, 100: 4e11}  # by the number of replicates
_ERRORS_BUDGET = 1.5e11
_MOST_PARAMETERS = 3000  # for standard errors, whose matrix has the square of this
_NORMAL_DRAWS = 500


class Quick(NamedTuple):
    """Replicates, if any could be made, and what to say about them."""

    bootstrap: Bootstrap | None
    warnings: tuple[str, ...] = ()
    approximate: bool = False


def has_dynamics(fit: Any) -> bool:
    """Whether the stability metrics say anything: not if B changes, or is a fixed random walk."""
    try:
        B = fit._dynamics().B
    except ModelError:
        return False
    if isinstance(fit, VarFit):
        return True
    return bool(fit._problem.model.matrices["B"].names) or bool(moments.is_stable(B))


def _one_pass(fit: Any) -> float:
    """The work of one likelihood and its gradient."""
    layout, steps = fit._problem.layout, len(fit._y.time)
    w, widest = layout.w, layout.n * layout.correlated
    return (6 * w * steps + 3 * fit.n_obs) * w**2 + fit.n_obs * (widest**2 + 100)


def has_errors(fit: Any) -> bool:
    """Whether standard errors can be had without a long wait."""
    if isinstance(fit, VarFit) or "observed" in fit._covariances:
        return True
    return fit.n_params <= _MOST_PARAMETERS and 2 * fit.n_params * _one_pass(fit) <= _ERRORS_BUDGET


def _affordable(fit: Any) -> int:
    if isinstance(fit, VarFit):
        width = fit._solution.free.shape[1]
        work = fit.n_steps * width * (width + len(fit._Q)) + 30 * width**3
    else:
        # A fit that took many iterations has replicates that do too; on a ridge, they wander.
        solution = fit._solution
        lost = not solution.converged or np.any(solution.unidentified)
        work = _one_pass(fit) * (1000 if lost else np.clip(len(solution.history), 40, 200))
    return next((n for n, budget in _BUDGETS.items() if n * work <= budget), 0)


def quick_bootstrap(fit: Any, n: Any, seed: Any, executor: Any = None) -> Quick:
    """n replicates; for None, as many as are quick, or else draws from a normal approximation."""
    if n is not None and not isinstance(n, Integral):
        raise ModelError(
            f"bootstrap must be the result of fit.bootstrap() or a number of replicates; got "
            f"a {type(n).__name__}."
        )
    if n is not None and (n == 0 or not arguments.count(n, "bootstrap", 2)):
        return Quick(None)
    streams = Streams(seed)
    if not isinstance(fit, VarFit) and not fit.n_params:
        return Quick(None)
    if not isinstance(fit, VarFit) and fit._solution.degenerate:
        return Quick(None, ("There are no intervals, because the likelihood is unbounded.",))
    if count := n or _affordable(fit):
        with warnings.catch_warnings():  # they are returned
            warnings.simplefilter("ignore", FitWarning)
            found = fit.bootstrap(count, seed, executor)
        few = (
            f"To be quick, the intervals rest on only {count} replicates, so their limits are "
            "rough. For a paper, run 1000 or more."
        )
        return Quick(found, (*found.warnings, *[few] * (n is None and count < 500)))
    slow = "This model is too large, or too hard to fit, for a quick bootstrap"
    way = "Ask for a bootstrap, with 1000 replicates for a paper."
    if isinstance(fit, VarFit) or not has_errors(fit):
        return Quick(None, (f"{slow}, so there are no intervals for stability. {way}",))
    caution = (
        f"{slow}, so the intervals for Ω and stability come from a normal approximation to the "
        f"estimates. They can miss the truth far more often than they claim. {way}"
    )
    return Quick(_normal(fit, streams[0]), (caution,), approximate=True)


def _normal(fit: Any, rng: np.random.Generator) -> Bootstrap:
    """Draws from N(θ̂, Cov(θ̂)), log-normal for variances. What has no error is held fixed."""
    model, theta = fit._problem.model, fit._solution.theta
    covariance = np.nan_to_num(fit._covariance())
    sd = np.sqrt(covariance.diagonal())
    spread, axes = np.linalg.eigh(covariance / moments.outer(np.where(sd > 0, sd, 1.0)))
    root = (axes * np.sqrt(spread.clip(0))) @ axes.T
    shift = rng.standard_normal((_NORMAL_DRAWS, len(theta))) @ root * sd
    variance = np.isfinite(variance_floors(model)) & (theta > 0)
    grown = theta * np.exp(np.clip(shift / np.where(variance, theta, np.inf), -20, 20))
    unknown = np.isnan(fit._covariance().diagonal()) & ~fit._solution.boundary
    values, ok = np.where(variance, grown, theta + shift), np.ones(_NORMAL_DRAWS, bool)
    draws = Draws(model.names, theta, values, ok, unknown)
    matrices = partial(_with_valid_noise, partial(dynamics_of, model))
    return Bootstrap(draws, fit._dynamics(), matrices, method="normal approximation")


def _with_valid_noise(matrices: Callable[..., Any], thetas: np.ndarray) -> tuple[Any, Any]:
    """A drawn Q need not be a covariance matrix; take the nearest one."""
    B, Q = matrices(thetas)
    spread, axes = np.linalg.eigh(Q)
    return B, Q - (axes * spread.clip(None, 0)[:, None]) @ moments.transpose(axes)
