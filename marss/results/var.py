"""MAR(p) by conditional least squares: quick, and right when observation error is small."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri, stdtr, stdtrit

from marss import arguments
from marss.analysis import var_forecast
from marss.analysis.diagnostics import whiteness
from marss.analysis.dynamics import moments
from marss.analysis.dynamics.stability import instability
from marss.analysis.selection.lag_order import penalty, select_lags
from marss.analysis.selection.links import Web
from marss.data.table import (
    Table,
    as_covariates,
    as_table,
    future_times,
    require_variation,
    to_original_units,
)
from marss.display.text.sections import Printed, Section
from marss.dynamics import Dynamics, DynamicsMethods
from marss.errors import DataError, DataWarning, ModelError, warn
from marss.estimation import least_squares
from marss.presentation import VarPresentation

if TYPE_CHECKING:
    from marss.results.bootstrap import Bootstrap

__all__ = ["VarFit", "fit_var", "select_lags"]

Q_FORMS = ("unconstrained", "diagonal and unequal")


def fit_var(
    y: Any, lags: int = 1, c: Any = None, *, forbidden: Any = None, Q: str = "unconstrained"
) -> VarFit:
    """Fit y_t = B_1 y_{t-1} + ... + B_p y_{t-p} + U + C c_t + w_t by conditional least squares.

    Each series is regressed on the past of all of them. A step is used only if it and the p
    steps before it have no gap. There is no observation error in this model: in noisy counts it
    biases B, and `marss.fit` is the better tool.

    Parameters
    ----------
    y : DataArray, Dataset, DataFrame, Series or array
    lags : int
        p, which may be 0.
    c : covariates, optional
    forbidden : pairs or matrix, optional
        Links fixed at zero: (source, state) pairs of names, where the source may be a covariate
        and a third item picks one lag; or a matrix laid out like B, True where forbidden.
    Q : {"unconstrained", "diagonal and unequal"}
        Whether the process errors may be correlated. The coefficients are the same either way.

    Returns
    -------
    VarFit
    """
    lags, Q = arguments.count(lags, "lags", 0), arguments.choice(Q, Q_FORMS, "Q")
    table = as_table(y)
    require_variation(table)
    covariates = as_covariates(c, table)
    data = least_squares.lay_out(table, covariates, lags)
    links = ~Web(data.names, lags, data.covariates).mask(forbidden, "forbidden")
    fit = VarFit(table, covariates, data, links, diagonal=Q != "unconstrained")
    if fit.n_steps < len(table.values) - lags:
        warn(least_squares.sample_note(table, data), DataWarning)
    for note in fit.warnings:
        warn(note)
    return fit


class VarFit(DynamicsMethods, VarPresentation, Printed):
    """A least-squares fit, from `marss.fit_var`. Printing it gives its `summary`.

    Attributes
    ----------
    lags : int
    n_steps : int
        N, the number of steps used.
    n_obs : int
        The number of values explained: N times the number of series.
    n_params : int
        Coefficients, intercepts and the free cells of Q.
    loglik, aic, aicc, bic : float
        Conditional on the first `lags` steps of each run, so they compare only fits to the same
        steps. To compare numbers of lags, use `marss.select_lags`.
    converged : bool
        Always true: least squares does not iterate.
    warnings : tuple of str
        What needs care in this fit.
    """

    converged = True

    def __init__(
        self,
        y: Table,
        c: Table | None,
        data: least_squares.Regression,
        links: np.ndarray,
        *,
        diagonal: bool,
    ) -> None:
        least_squares.require_steps(y, data, int(links.sum(axis=1).max()) + 2)
        self._y, self._c, self._data = y, c, data
        self._solution = solution = least_squares.solve(data, links)
        self._web, m = Web(data.names, data.lags, data.covariates), len(data.names)
        self._free_Q = np.eye(m, dtype=bool) | (not diagonal)
        self._Q = np.where(self._free_Q, solution.error_covariance(unbiased=True), 0)
        self.lags, self.n_steps, self.n_obs = data.lags, len(data.rows), data.Y.size
        self.n_params = int(solution.free.sum() + np.tril(self._free_Q).sum())
        self.loglik = least_squares.loglik(data, solution, diagonal=diagonal)
        self.aic, self.aicc, self.bic = (
            -2 * self.loglik + penalty(name, self.n_params, self.n_obs)
            for name in ("aic", "aicc", "bic")
        )
        self.warnings = self._cautions()

    def _cautions(self) -> tuple[str, ...]:
        notes = []
        if np.isnan(self.loglik):
            notes.append(f"Q is singular: {least_squares.DEGENERATE}")
        widest = int(self._solution.free.sum(axis=1).max())
        if self.n_steps < 3 * widest:
            notes.append(
                f"The data are few: {self.n_steps} steps for up to {widest} coefficients per "
                "series. Estimates are noisy, and tests reject too often."
            )
        rate = abs(moments.eigenvalues(moments.companion(self._dynamics().B))[0])
        return (*notes, instability(rate)) if rate >= moments.UNIT_ROOT else tuple(notes)

    @property
    def y(self) -> xr.DataArray:
        """The data, on their complete time grid."""
        return self._y.to_xarray()

    @property
    def c(self) -> xr.DataArray | None:
        """The covariates."""
        return self._c.to_xarray("covariate") if self._c else None

    @property
    def params(self) -> xr.Dataset:
        """B (lag, state, source), U, C where used, and the error covariance with both divisors.

        `Q` divides by the residual degrees of freedom, and is the one that the analyses use.
        `Q_ml` divides by the number of steps, as maximum likelihood does.
        """
        Q_ml = np.where(self._free_Q, self._solution.error_covariance(unbiased=False), 0)
        params = self._labelled(self._solution.coefficients, self._Q)
        return params.assign(Q_ml=(("state", "state_2"), Q_ml))

    @property
    def se(self) -> xr.Dataset:
        """Standard errors, laid out like `params`; zero for a fixed cell."""
        variance = np.diag(self._Q)
        df = np.sqrt(moments.outer(self._solution.residual_df))
        Q_se = np.sqrt((moments.outer(variance) + self._Q**2) / df) * self._free_Q
        return self._labelled(self._solution.standard_errors(self._Q), Q_se)

    @property
    def r_squared(self) -> xr.DataArray:
        """The share of each series' variance that the model explains."""
        return self._explained(self._data.Y, "r_squared")

    @property
    def conditional_r_squared(self) -> xr.DataArray:
        """The share of the variance of y_t - y_{t-1}, the growth rate, that the model explains.

        A slowly changing series has a high R² for that reason alone, so this is the harder test.
        """
        previous = np.vstack([np.full(len(self._Q), np.nan), self._y.values])[self._data.rows]
        return self._explained(self._data.Y - previous, "conditional_r_squared")

    def coef(self, information: str = "observed", *, level: float = 0.95) -> pd.DataFrame:
        """The free coefficients, with t intervals and tests.

        Parameters
        ----------
        information : {"observed", "harvey"}
            As in `Fit.coef`. For the coefficients of a regression the two are the same.
        level : float

        Returns
        -------
        pandas.DataFrame
            Rows such as "B.(wolf,moose)", for the effect of moose on wolves; columns `estimate`,
            `se`, `lower`, `upper` and `pvalue`.
        """
        from marss.analysis.uncertainty.information import KINDS

        arguments.choice(information, KINDS, "information")
        rows, columns = least_squares.free_cells(self._solution.free, self.lags)
        estimate = self._solution.coefficients[rows, columns]
        se = self._solution.standard_errors(self._Q)[rows, columns]
        df = self._solution.residual_df[rows]
        reach = stdtrit(df, (1 + arguments.probability(level)) / 2) * se
        with np.errstate(divide="ignore", invalid="ignore"):
            pvalue = 2 * stdtr(df, -np.abs(estimate / se))
        table = {"estimate": estimate, "se": se, "lower": estimate - reach}
        table |= {"upper": estimate + reach, "pvalue": pvalue}
        return pd.DataFrame(table, pd.Index(self._names, name="parameter"))

    def residuals(self, *, lags: int | None = None) -> xr.Dataset:
        """One-step-ahead errors, NaN at the steps not used, with their tests.

        Parameters
        ----------
        lags : int, optional
            For the test of autocorrelation, as in `Fit.residuals`.

        Returns
        -------
        xarray.Dataset
            (time, series): `fitted`, `residual`, its `se` (√Q_ii) and `standardized`, their
            ratio. By series and lag, the tests and autocorrelations of `Fit.residuals`.
        """
        errors = np.full(self._y.values.shape, np.nan)
        errors[self._data.rows] = self._solution.residuals
        y, spread = self._y.to_xarray(), np.sqrt(np.diag(self._Q))
        residual = y.copy(data=errors)
        standardized = residual / np.where(spread > 0, spread, np.nan)
        parts = {"fitted": y - residual, "residual": residual, "se": 0 * residual + spread}
        tests = whiteness.tests(standardized.values, lags, self._y.step)
        return xr.Dataset(parts | {"standardized": standardized}).merge(tests)

    def forecast(
        self,
        steps: int,
        c: Any = None,
        d: Any = None,
        *,
        level: float = 0.95,
        original_units: bool = False,
    ) -> xr.Dataset:
        """Forecast the next steps, with variance Σ_{i<h} Ψ_i Q Ψ_i' at horizon h.

        The intervals take the estimates as known, so they are too narrow in a short series.

        Parameters
        ----------
        steps : int
        c : covariates
            Their future values, if the fit has covariates.
        d : None
            As in `Fit.forecast`, but a least-squares fit has no covariates of the observations.
        level : float
        original_units : bool
            Undo the transform that `marss.prepare` applied.

        Returns
        -------
        xarray.Dataset
            (time, series): `estimate`, `se`, `lower` and `upper`.
        """
        if d is not None:
            raise ModelError("A least-squares fit has no d. Give its covariates as c.")
        steps, level = arguments.count(steps, "steps"), arguments.probability(level)
        found, y = self._dynamics(), self._y
        arguments.require_room(8 * steps * len(y.names), "steps")
        time = future_times(y, steps)
        inputs = np.tile(found.U, (len(y.time) + steps, 1))
        if self._c is not None and found.C is not None:
            inputs += np.vstack([self._c.values, self._future(c, time)]) @ found.C.T
        elif c is not None:
            raise ModelError("This fit has no covariates, so forecast takes no c.")
        mean, variance = var_forecast.forecast(y.values, found.B, found.Q, inputs)
        se, z = np.sqrt(variance), ndtri((1 + level) / 2)
        parts = {"estimate": mean, "se": se, "lower": mean - z * se, "upper": mean + z * se}
        result = xr.Dataset(
            {name: (("time", "series"), part) for name, part in parts.items()},
            {"time": time.rename("time"), "series": list(y.names)},
            {"level": level, "interval": "prediction"},
        )
        return to_original_units(y, result) if original_units else result

    def bootstrap(
        self, n: int = 1000, seed: Any = None, executor: Any = None, *, method: str = "innovations"
    ) -> Bootstrap:
        """Make n new data sets from the fit, and fit each of them.

        Each has the real data's runs of steps, and the values that those start from.

        Parameters
        ----------
        n, seed, executor
            As in `Fit.bootstrap`.
        method : {"innovations", "parametric"}
            Resample whole rows of residuals, or simulate normal errors.

        Returns
        -------
        Bootstrap
            Intervals for the parameters, the stability metrics and the responses to shocks.
        """
        from marss.analysis.uncertainty.regression_resampling import METHODS, draws
        from marss.results.bootstrap import Bootstrap

        n, method = arguments.count(n, "n", 2), arguments.choice(method, METHODS, "method")
        found, matrices = draws(
            self._data, self._solution, self._free_Q, self._names, n, seed, executor, method
        )
        result = Bootstrap(found, self._dynamics(), matrices, method=method)
        for message in result.warnings:
            warn(message)
        return result

    def save(self, path: Any) -> None:
        """Write the data and the fit to one netCDF file, which `marss.load` reads."""
        from marss.results.storage import save

        save(self, path)

    def _sections(self) -> list[Section]:
        from marss.display.text.fits import least_squares_sections

        return least_squares_sections(self)

    @cached_property
    def _names(self) -> list[str]:
        names, sources = [], self._web.sources
        for i, j in zip(*least_squares.free_cells(self._solution.free, self.lags), strict=True):
            state = self._web.names[i]
            if j == len(sources):
                names.append(f"U.{state}")
            else:
                source, lag = sources[j]
                suffix = f".lag{lag}" * (lag > 0 and self.lags > 1)
                names.append(f"{'B' if lag else 'C'}.({state},{source}){suffix}")
        return names

    def _labelled(self, coefficients: np.ndarray, Q: np.ndarray) -> xr.Dataset:
        B, rest = least_squares.split(coefficients.copy(), self.lags)
        names = list(self._web.names)
        result = xr.Dataset(
            {"B": (("lag", "state", "source"), B), "U": ("state", rest[:, -1])},
            {"lag": np.arange(1, self.lags + 1), "state": names, "source": names, "state_2": names},
        )
        if self._web.covariates:
            result["C"] = ("state", "covariate"), rest[:, :-1]
            result.coords["covariate"] = list(self._web.covariates)
        return result.assign(Q=(("state", "state_2"), Q.copy()))

    def _explained(self, target: np.ndarray, name: str) -> xr.DataArray:
        total = xr.DataArray(target, dims=("time", "series")).var("time")
        share = 1 - (self._solution.residuals**2).mean(axis=0) / total.where(total > 0)
        return share.assign_coords(series=list(self._web.names)).rename(name)

    def _future(self, c: Any, time: pd.Index) -> np.ndarray:
        names = self._web.covariates
        future = as_covariates(c, Table(np.empty((len(time), 0)), time, (), {"step": self._y.step}))
        if future is None:
            raise DataError(f"Give c: the values of {list(names)} for the {len(time)} steps ahead.")
        if set(names) <= set(future.names):
            return future.values[:, [future.names.index(name) for name in names]]
        unnamed = tuple(f"c{k + 1}" for k in range(len(names)))
        if len(future.names) != len(names) or unnamed not in (names, future.names):
            raise DataError(f"c has {list(future.names)}, but the fit used {list(names)}.")
        return future.values

    def _dynamics(self) -> Dynamics:
        B, rest = least_squares.split(self._solution.coefficients, self.lags)
        return Dynamics(
            B if self.lags else np.zeros((1, *self._Q.shape)),
            self._Q,
            self._web.names,
            rest[:, -1],
            rest[:, :-1],
            self._web.covariates,
            None if self._c is None else self._c.values.mean(axis=0),
            self._y.step,
        )

    def _cell_design(self, matrix: str, cells: np.ndarray) -> np.ndarray:
        if matrix == "Q":
            return np.diag(1.0 * self._free_Q.ravel()[cells])
        free = least_squares.split(self._solution.free, self.lags)[0]
        return np.diag(1.0 * free.ravel()[cells] if self.lags else np.zeros(len(cells)))

    def _cell_covariance(self, matrix: str, cells: np.ndarray) -> np.ndarray:
        Q, m = self._Q, len(self._Q)
        lag, i, j = cells // m**2, cells // m % m, cells % m
        if matrix == "B":
            return self._solution.covariance(Q, i, lag * m + j)
        return (
            Q[np.ix_(i, i)] * Q[np.ix_(j, j)] + Q[np.ix_(i, j)] * Q[np.ix_(j, i)]
        ) / self.n_steps
