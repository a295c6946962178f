"""Dynamic factor analysis: a few common trends behind many series."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from marss import arguments
from marss.analysis.estimators import rotation
from marss.analysis.estimators.cautions import cautions
from marss.analysis.prediction.states import state_moments, with_interval
from marss.data.table import Table, as_covariates, as_table, require_variation
from marss.data.transforms.preparing import prepare
from marss.display.text.sections import Section, tabled
from marss.errors import ModelError, warn
from marss.estimation.likelihood.maximise import Options, maximise
from marss.estimation.likelihood.starts import Starts
from marss.estimation.problem import Problem
from marss.estimation.setup import problem_for, require_estimable
from marss.model.spec import Model
from marss.parallel import Streams
from marss.results.fit import Fit

if TYPE_CHECKING:
    from marss.factor_bootstrap import FactorBootstrap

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
    max_iter: int = 5000,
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

    Returns
    -------
    FactorFit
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
    options = Options(
        max_iter=arguments.count(max_iter, "max_iter", 0),
        restarts=arguments.count(restarts, "restarts", 0),
        seed=Streams(seed)[0],
    )
    # Each fit also starts from the one with a trend fewer, which it should never fall below.
    known: dict[str, float] = {}
    for k in range(1, trends + 1):
        model = _factor_model(n, k).replace(A=A, D=D, R=R)
        problem = problem_for(model, table, None, covariates)
        require_estimable(problem)
        starts = _with_another_trend(problem, known) if known else []
        solution = maximise(problem, options, starts, explore=True, identify=k == trends)
        known = dict(zip(problem.model.names, solution.theta, strict=True))
    result = FactorFit(model, table, None, covariates, solution, problem)
    result.rotation = rotation
    for message in result.warnings:
        warn(message)
    return result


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


class FactorFit(Fit):
    """A `Fit` with rotated loadings and trends, from `marss.dfa`.

    `params.Z` and `states()` are as estimated, before rotation.

    Attributes
    ----------
    rotation : "varimax" or None
    """

    rotation: str | None = "varimax"

    @property
    def loadings(self) -> xr.DataArray:
        """Z H over (series, trend): how much each series moves with each rotated trend."""
        return self._by_trend(self._values["Z"] @ self._turn).rename("loadings")

    def trends(self, kind: str = "smoothed", *, level: float = 0.95) -> xr.Dataset:
        """The rotated trends H'x_t, with variance H' V_t H. The arguments are those of `states`.

        Returns
        -------
        xarray.Dataset
            `estimate`, `se`, `lower` and `upper` over (time, trend).
        """
        (mean, cov), H = state_moments(self._smoothed, kind), self._turn
        variance = np.einsum("ik,tij,jk->tk", H, cov, H)
        names = self._problem.model.states
        return with_interval(mean @ H, variance, self._y.time, "trend", names, level)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What calls for care in this fit, in plain words."""
        spread = np.nanstd(self._y.values, axis=0)[:, None]
        strength = np.linalg.svd(self._values["Z"] / spread, compute_uv=False)
        idle = int((strength * np.sqrt(len(self._y.time)) < 0.01).sum())
        note = (
            f"The data support only {len(strength) - idle} of the {len(strength)} trends: the "
            "loadings of the rest are zero or repeat the others'. Fit fewer trends."
        )
        return cautions(self._problem, self._solution) + (note,) * bool(idle)

    def bootstrap(
        self, n: int = 1000, seed: Any = None, executor: Any = None, *, method: str = "parametric"
    ) -> FactorBootstrap:
        """As `Fit.bootstrap`. The result also has `loadings`, with intervals."""
        from marss.factor_bootstrap import FactorBootstrap

        parts = self._bootstrap_parts(n, seed, executor, method)
        result = FactorBootstrap(*parts, method=method.lower())
        result._fit = self
        for message in result.warnings:
            warn(message)
        return result

    def _sections(self) -> list[Section]:
        title = f"Loadings, {'rotated by varimax' if self.rotation else 'not rotated'}"
        about = "How much each series moves with each trend. fit.trends() has the trends."
        rotated = tabled(title, self.loadings.to_pandas(), about, matrix=True)
        return [rotated if "(Z)" in section.title else section for section in super()._sections()]

    @cached_property
    def _turn(self) -> np.ndarray:
        return self._rotation_of(self._values["Z"])

    def _rotation_of(self, Z: np.ndarray) -> np.ndarray:
        return rotation.varimax(Z) if self.rotation else np.eye(Z.shape[1])

    def _by_trend(self, values: np.ndarray) -> xr.DataArray:
        coords = {"series": list(self._y.names), "trend": list(self._problem.model.states)}
        return xr.DataArray(values, coords, ("series", "trend"))
