"""`dfa`: dynamic factor analysis, for a few common trends behind many series."""

from __future__ import annotations

from typing import Any

import numpy as np

from marss import arguments
from marss.analysis.estimators.factors import Factors
from marss.data.table import Table, as_covariates, as_table, require_variation
from marss.data.transforms.preparing import prepare
from marss.errors import ModelError
from marss.estimation.likelihood.maximise import Options, maximise
from marss.estimation.likelihood.starts import Starts
from marss.estimation.problem import Problem
from marss.estimation.setup import problem_for, require_estimable
from marss.model.spec import Model
from marss.parallel import Streams
from marss.results.factors import FactorFit

_START_VARIANCE = 5.0
_CENTRED = 0.1  # a mean within this many standard deviations of zero needs no level


def dfa(
    y: Any,
    trends: int,
    d: Any = None,
    *,
    R: Any = "diagonal and unequal",
    D: Any = None,
    A: Any = None,
    center: str | None = "zscore",
    rotation: str | None = "varimax",
    restarts: int = 0,
    seed: Any = None,
    max_iter: int | None = None,
) -> FactorFit:
    """Fit common trends: x_t = x_{t-1} + w_t, y_t = Z x_t + A + D d_t + v_t.

    The trends are random walks with Q = I, from x_0 ~ N(0, 5 I). Z is estimated with zeros above
    its diagonal, which picks one of the rotations that fit equally well, and is then rotated.

    Parameters
    ----------
    y : DataArray, Dataset, DataFrame, Series or array
    trends : int
        How many. Choose by fitting several and passing them to `marss.compare`.
    d : covariates, optional
        They act on the observations, and are used as given.
    R : matrix
        The covariance of v_t, as in `marss.Model`: "diagonal and unequal", "diagonal and equal",
        "equalvarcov", "unconstrained", or a pattern.
    D : matrix, optional
        A pattern for the covariates' effects. The default is "unconstrained".
    A : vector, optional
        The series' levels. The default is "zero" if every series and covariate is centred (its
        mean is within 0.1 standard deviations of 0), and otherwise "unequal".
    center : {"zscore", "mean", None}
        How each series is first standardised. The likelihood is that of the result.
    rotation : {"varimax", None}
    restarts, seed, max_iter
        As in `marss.fit`.
    """
    rotation = arguments.choice(rotation, ("varimax",), "rotation") if rotation else None
    table, trends = as_table(y), arguments.count(trends, "trends")
    require_variation(table)
    covariates, n = as_covariates(d, table, "d"), len(table.names)
    if trends > n:
        raise ModelError(f"trends is {trends}, but there are only {n} series. Ask for fewer.")
    if center is not None:
        table = as_table(prepare(table, log=False, center=center))
    if A is None:
        A = "zero" if all(map(_is_centred, filter(None, (table, covariates)))) else "unequal"
    options = Options.checked("auto", max_iter, Options.tol, restarts, Streams(seed)[0])
    # Each fit also starts from the one with a trend fewer, which it should never fall below.
    known: dict[str, float] = {}
    for k in range(1, trends + 1):
        model = _factor_model(n, k).replace(A=A, D=D, R=R)
        problem = problem_for(model, table, None, covariates)
        require_estimable(problem)
        starts = _with_another_trend(problem, known) if known else []
        solution = maximise(problem, options, starts, explore=True, identify=k == trends)
        known = dict(zip(problem.model.names, solution.theta, strict=True))
    found = Factors(model, (table, None, covariates), problem, solution)
    return FactorFit(found.rotated(rotation))._warned()


def _factor_model(n: int, trends: int) -> Model:
    return Model(
        B="identity",
        Q="identity",
        Z=[[f"z{i + 1}_{k + 1}" if k <= i else 0 for k in range(trends)] for i in range(n)],
        x0="zero",
        V0=_START_VARIANCE * np.eye(trends),
        states=[f"trend {k + 1}" for k in range(trends)],
    )


def _with_another_trend(problem: Problem, known: dict[str, float]) -> list[np.ndarray]:
    """The known estimates, with loadings on the last trend from faint to strong."""
    model, starts, rng = problem.model, Starts(problem), np.random.default_rng(0)
    Z, found = model.matrices["Z"], []
    last = Z.col == Z.col.max()
    for size in (0.001, 0.1, 0.1, 0.4, 0.4):
        theta = np.array([known.get(name, 0.0) for name in model.names])
        loadings = size * np.sqrt(starts.rough) * rng.normal(size=len(model.series))
        theta[model.slices["Z"]][Z.param[last]] = loadings[Z.row[last]]
        found.append(starts.lifted(theta))
    return found


def _is_centred(table: Table) -> bool:
    mean, spread = np.nanmean(table.values, axis=0), np.nanstd(table.values, axis=0)
    return bool((np.abs(mean) <= _CENTRED * spread)[spread > 0].all())
