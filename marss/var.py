"""MAR(p) by conditional least squares: quick, and right when observation error is small."""

from __future__ import annotations

from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri, stdtr, stdtrit

from marss.analysis import arguments, moments, var_forecast
from marss.analysis.lag_order import penalty, select_lags
from marss.analysis.links import Web
from marss.analysis.stability import METRICS, instability, stability_arrays
from marss.data.table import (
    Table,
    as_covariates,
    as_table,
    future_times,
    require_variation,
    to_original_units,
)
from marss.dynamics import Dynamics, DynamicsMethods
from marss.errors import DataError, DataWarning, ModelError, warn
from marss.estimation import least_squares
from marss.presentation import VarPresentation

if TYPE_CHECKING:
    from marss.bootstrap import Bootstrap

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


class VarFit(DynamicsMethods, VarPresentation):
    """A least-squares fit, from `marss.fit_var`.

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
    warnings : tuple of str
        What needs care in this fit.
    """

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

    def coef(self, *, level: float = 0.95) -> pd.DataFrame:
        """The free coefficients, with t intervals and tests.

        Returns
        -------
        pandas.DataFrame
            Rows such as "B.(wolf,moose)", for the effect of moose on wolves; columns `estimate`,
            `se`, `lower`, `upper` and `pvalue`.
        """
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

    def residuals(self) -> xr.Dataset:
        """One-step-ahead errors, NaN at the steps not used.

        Returns
        -------
        xarray.Dataset
            (time, series): `fitted`, `residual`, and `standardized`, the residual over √Q_ii.
        """
        errors = np.full(self._y.values.shape, np.nan)
        errors[self._data.rows] = self._solution.residuals
        y, spread = self._y.to_xarray(), np.sqrt(np.diag(self._Q))
        residual = y.copy(data=errors)
        standardized = residual / np.where(spread > 0, spread, np.nan)
        return xr.Dataset(
            {"fitted": y - residual, "residual": residual, "standardized": standardized}
        )

    def forecast(
        self, steps: int, c: Any = None, *, level: float = 0.95, original_units: bool = False
    ) -> xr.Dataset:
        """Forecast the next steps, with variance Σ_{i<h} Ψ_i Q Ψ_i' at horizon h.

        The intervals take the estimates as known, so they are too narrow in a short series.

        Parameters
        ----------
        steps : int
        c : covariates
            Their future values, if the fit has covariates.
        level : float
        original_units : bool
            Undo the transform that `marss.prepare` applied.

        Returns
        -------
        xarray.Dataset
            (time, series): `estimate`, `se`, `lower` and `upper`.
        """
        steps, level = arguments.count(steps, "steps"), arguments.probability(level)
        d, y = self._dynamics(), self._y
        arguments.require_room(8 * steps * len(d.names), "steps")
        time = future_times(y, steps)
        inputs = np.tile(d.U, (len(y.time) + steps, 1))
        if self._c is not None and d.C is not None:
            inputs += np.vstack([self._c.values, self._future(c, time)]) @ d.C.T
        elif c is not None:
            raise ModelError("This fit has no covariates, so forecast takes no c.")
        mean, variance = var_forecast.forecast(y.values, d.B, d.Q, inputs)
        se, z = np.sqrt(variance), ndtri((1 + level) / 2)
        parts = {"estimate": mean, "se": se, "lower": mean - z * se, "upper": mean + z * se}
        result = xr.Dataset(
            {name: (("time", "series"), part) for name, part in parts.items()},
            {"time": time.rename("time"), "series": list(y.names)},
            {"level": level},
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
        from marss.analysis.var_resampling import METHODS, draws
        from marss.bootstrap import Bootstrap

        n, method = arguments.count(n, "n", 2), arguments.choice(method, METHODS, "method")
        found, matrices = draws(
            self._data, self._solution, self._free_Q, self._names, n, seed, executor, method
        )
        result = Bootstrap(found, self._dynamics(), matrices, method=method)
        for message in result.warnings:
            warn(message)
        return result

    def summary(self) -> str:
        """The fit in words and tables."""
        d, params = self._dynamics(), self.params
        metrics = stability_arrays(d.B, d.Q)
        explained = {"R²": self.r_squared, "conditional R²": self.conditional_r_squared}
        tables = {
            f"B at lag {lag}: the effect of each column on each row": params.B.sel(
                lag=lag
            ).to_pandas()
            for lag in params.lag.values
        }
        tables["Coefficients, with 95% intervals"] = self.coef()
        tables["Q, the process covariance"] = params.Q.to_pandas()
        tables["Variance explained"] = xr.Dataset(explained).to_pandas()
        tables[f"Stability (times are in steps of {d.step})"] = pd.DataFrame(
            {"estimate": [float(metrics[name]) for name in METRICS]}, list(METRICS)
        )
        parts = [
            f"MAR({self.lags}) for {len(d.names)} series, without observation error.\n"
            f"{least_squares.sample_note(self._y, self._data)}\n"
            f"Log-likelihood {self.loglik:.3f}, {self.n_params} parameters, AIC {self.aic:.2f}, "
            f"AICc {self.aicc:.2f}, BIC {self.bic:.2f}."
        ]
        for title, table in tables.items():
            plain = pd.DataFrame(table).rename_axis(index=None, columns=None)
            parts.append(f"{title}\n{plain.to_string(float_format='{:.4g}'.format)}")
        return "\n\n".join([*parts, *(f"Note: {note}" for note in self.warnings)])

    def save(self, path: Any) -> None:
        """Write the data and the fit to one netCDF file, which `marss.load` reads."""
        from marss.storage import save

        save(self, path)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self.summary())}</pre>"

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
