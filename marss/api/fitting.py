"""`fit`, `smooth` and `simulate`: take the labels off, run the engine, put them back on."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from marss import arguments
from marss.analysis.estimators.maximum_likelihood import MaximumLikelihood
from marss.analysis.mixture import Mixture
from marss.analysis.prediction.states import state_moments
from marss.data.table import Table, as_table, as_tables, is_empty, require_variation
from marss.errors import DataError, ModelError
from marss.estimation.engine import Engine, smooth_states
from marss.estimation.likelihood.maximise import Options, maximise
from marss.estimation.likelihood.starts import Starts
from marss.estimation.setup import fixed_problem, problem_for, require_estimable, series_of
from marss.model.spec import Model, as_model
from marss.model.values import as_matrices, numbers_for
from marss.results.fit import Fit


def fit(
    y: Any,
    model: Model | None = None,
    c: Any = None,
    d: Any = None,
    method: str = "auto",
    *,
    start: Any = None,
    restarts: int = 0,
    seed: Any = None,
    max_iter: int | None = None,
    tol: float = 1e-8,
    **matrices: Any,
) -> Fit:
    """Fit a state-space model by maximum likelihood.

    Parameters
    ----------
    y : DataArray, Dataset, DataFrame, Series or array
        The series, usually log counts. NaN is missing. An array has time down its rows.
    model : Model, optional
        The default is the community model, x_t = B x_{t-1} + w_t, y_t = a + x_t + v_t.
    c, d : like `y`, optional
        Covariates that act on the states, and on the observations. They may have no gaps.
    method : {"auto", "em", "bfgs"}
        "auto" is accelerated EM finished by quasi-Newton. "em" is plain EM from one start; it
        never lowers the likelihood, but is slow. "bfgs" is quasi-Newton alone.
    start : mapping, Dataset or Fit, optional
        Matrices to start from, such as ``{"B": ...}`` or an earlier fit, in place of the
        data-based starts. The data supply any that are left out.
    restarts : int
        How many random starts to try as well.
    seed : int or Generator, optional
        For the restarts. Without them, a fit is the same every time.
    max_iter : int, optional
        The most iterations from any one start. The default is 5,000, or for a large model as many
        as take several minutes.
    tol : float
        The fit has converged when the gradient promises less than this much more log-likelihood.
    **matrices
        The arguments of `Model`, as a short cut: ``fit(y, B="diagonal and equal", lags=2)``. They
        replace those of `model`.

    Returns
    -------
    Fit
        Anything that calls for care is in `Fit.warnings`, and is issued as a `FitWarning`.
    """
    options = Options.checked(
        method, max_iter, tol, restarts, seed if seed is None else _generator(seed)
    )
    model, table = as_model(model, **matrices), as_table(y)
    tables = as_tables(table, c, d)
    problem = problem_for(model, *tables)
    require_variation(table, problem.model)
    require_estimable(problem)
    starts = []
    if start is not None:
        given = numbers_for(problem.model, as_matrices(start, "start"), table.time)
        starts.append(Starts(problem).given(given))
    solution = maximise(problem, options, starts)
    return Fit(MaximumLikelihood(model, tables, problem, solution))._warned()


def smooth(
    y: Any,
    model: Model | None,
    params: Any,
    c: Any = None,
    d: Any = None,
    *,
    kind: str = "smoothed",
    level: float = 0.95,
) -> xr.Dataset:
    """Estimate the states at given matrices, with the Kalman filter and smoother.

    Parameters
    ----------
    y, c, d
        As in `fit`.
    model : Model or None
        It sets the kind of start, and supplies the fixed matrices that `params` leaves out.
    params : mapping, Dataset or Fit
        Matrices by letter, such as ``fit.params``. They are used as they are, whatever the
        model's constraints. A stationary start is worked out from B, U and Q.
    kind : {"smoothed", "filtered", "predicted"}
        Given all the data, the data up to each step, or the data before it.
    level : float
        The coverage of `lower` and `upper`.

    Returns
    -------
    xarray.Dataset
        `estimate`, `se`, `lower` and `upper` over (time, state), and `loglik`.
    """
    table = as_table(y)
    tables = as_tables(table, c, d)
    problem = fixed_problem(as_model(model), params, *tables)
    states, names = smooth_states(problem, np.zeros(0)), problem.model.states
    mean, cov = state_moments(states, kind)
    m = len(names)
    variance = np.diagonal(cov, axis1=1, axis2=2)
    result = Mixture.normal(mean[:, :m], variance[:, :m]).label(table.time, "state", names, level)
    return result.assign(loglik=states.loglik)


def simulate(
    params: Any, steps: int, seed: Any = None, *, c: Any = None, d: Any = None, states: bool = False
) -> Any:
    """Simulate observations from given matrices.

    Parameters
    ----------
    params : mapping, Dataset or Fit
        Matrices by letter, such as ``fit.params``. B and Q are needed. Z is by default the
        identity, and U, A and R are zero. Without x0 and V0 the start is stationary, or zero if
        B is not stable. A diffuse state, whose V0 is infinite, begins at its x0.
    steps : int
    seed : int or Generator, optional
    c, d : like `y` in `fit`, optional
        Covariates, a row for each step. Their times become those of the result.
    states : bool
        Return the true states as well.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        The observations over (time, series); with `states`, a Dataset of those as `y`, and of
        the states as `x` over (time, state).
    """
    from marss.analysis.prediction.simulation import Simulator

    steps, rng = arguments.count(steps, "steps"), _generator(seed)
    model, series, time = series_of(params, steps)
    labelled = next(
        (as_table(given, what) for given, what in ((c, "c"), (d, "d")) if not is_empty(given)), None
    )
    if labelled is not None:
        if len(labelled.time) != steps:
            raise DataError(
                f"The covariates span {len(labelled.time)} steps, but steps is {steps}."
            )
        time = labelled.time
    table = Table(np.full((steps, len(series)), np.nan), time, series)
    problem = fixed_problem(model, params, *as_tables(table, c, d))
    with np.errstate(over="ignore", invalid="ignore"):
        x, y = Simulator(problem, Engine(problem).values(np.zeros(0))).draw(rng)
    if not np.isfinite(x).all() or np.isinf(y).any():
        raise ModelError("The simulation overflowed, because B is not stable. Use fewer steps.")
    result = Table(y, time, series).to_xarray()
    if not states:
        return result
    names = problem.model.states
    return xr.Dataset({"y": result, "x": Table(x[:, : len(names)], time, names).to_xarray("state")})


def _generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(f"seed must be a whole number, 0 or more, not {seed!r}.") from None
