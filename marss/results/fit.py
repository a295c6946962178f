"""The result of a state-space fit."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from marss.analysis.estimators.cautions import cautions
from marss.analysis.prediction.states import (
    expected_observations,
    imputed,
    state_moments,
    with_interval,
)
from marss.data.table import Table, to_original_units
from marss.display.text.sections import Printed, Section
from marss.dynamics import Dynamics, DynamicsMethods
from marss.errors import ModelError
from marss.estimation.engine import Engine, Smoothed, smooth_states
from marss.estimation.likelihood.maximise import Solution
from marss.estimation.problem import Problem
from marss.estimation.setup import problem_for
from marss.model.spec import Model
from marss.model.values import by_lag, label_matrices
from marss.posterior import PosteriorMethods
from marss.prediction import PredictionMethods
from marss.presentation import PresentationMethods
from marss.uncertainty import UncertaintyMethods


class Fit(
    DynamicsMethods,
    UncertaintyMethods,
    PredictionMethods,
    PosteriorMethods,
    PresentationMethods,
    Printed,
):
    """A fitted model, as `marss.fit` returns it. Printing it gives its `summary`."""

    def __init__(
        self,
        model: Model,
        y: Table,
        c: Table | None,
        d: Table | None,
        solution: Solution,
        problem: Problem | None = None,
    ) -> None:
        self._model, self._y, self._c, self._d, self._solution = model, y, c, d, solution
        self._problem = problem or problem_for(model, y, c, d)

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._model

    @property
    def y(self) -> xr.DataArray:
        """The data, on their complete time grid."""
        return self._y.to_xarray()

    @property
    def c(self) -> xr.DataArray | None:
        """The covariates of the states."""
        return self._c.to_xarray("covariate") if self._c else None

    @property
    def d(self) -> xr.DataArray | None:
        """The covariates of the observations."""
        return self._d.to_xarray("d_covariate") if self._d else None

    @property
    def params(self) -> xr.Dataset:
        """B, U, Q, Z, A, R, x0 and V0, with C and D where there are covariates.

        B is over (state, source), or (lag, state, source) if there are several lags.
        """
        return self._params.copy(deep=True)

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates."""
        return self._solution.loglik

    @property
    def n_params(self) -> int:
        """The number of estimated parameters."""
        return self._problem.model.n_params

    @property
    def n_obs(self) -> int:
        """The number of observed values, which is the sample size in AICc and BIC."""
        return int(np.count_nonzero(~np.isnan(self._y.values)))

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self.n_params - 2 * self.loglik

    @property
    def aicc(self) -> float:
        """AIC corrected for small samples; infinite if there are too few observations."""
        k, room = self.n_params, self.n_obs - self.n_params - 1
        return self.aic + 2 * k * (k + 1) / room if room > 0 else math.inf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return self.n_params * math.log(self.n_obs) - 2 * self.loglik

    @property
    def converged(self) -> bool:
        """Whether the gradient is zero at the estimates, to within `tol`."""
        return self._solution.converged

    @property
    def history(self) -> xr.DataArray:
        """The log-likelihood at the winning start and after each of its iterations.

        The coordinate `stage` is "start", "em" or "bfgs".
        """
        values, em = self._solution.history, self._solution.em_iterations
        stage = ["start", *["em"] * em, *["bfgs"] * (len(values) - 1 - em)]
        coords = {"iteration": np.arange(len(values)), "stage": ("iteration", stage)}
        return xr.DataArray(values.copy(), coords, "iteration", "loglik")

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What calls for care in this fit, in plain words, the gravest first."""
        return cautions(self._problem, self._solution)

    def states(
        self, kind: str = "smoothed", *, level: float = 0.95, original_units: bool = False
    ) -> xr.Dataset:
        """The hidden states. Their intervals take the parameters as known.

        Parameters
        ----------
        kind : {"smoothed", "filtered", "predicted"}
            Given all the data, the data up to each step, or the data before it (one step ahead).
        level : float
            The coverage of `lower` and `upper`.
        original_units : bool
            Add each series' level A and undo `marss.prepare`. This needs one state to a series;
            for other models, see `fitted`.

        Returns
        -------
        xarray.Dataset
            `estimate`, `se`, `lower` and `upper` over (time, state).
        """
        mean, cov = state_moments(self._smoothed, kind)
        names = self._problem.model.states
        m = len(names)
        mean, variance = mean[:, :m], np.diagonal(cov, axis1=1, axis2=2)[:, :m]
        if not original_units:
            return with_interval(mean, variance, self._y.time, "state", names, level)
        if not np.array_equal(self._values["Z"][..., :m], np.eye(m)):
            raise ModelError(
                "The states have no original units, because they are not the series themselves. "
                "Use fit.fitted(original_units=True)."
            )
        mean = mean + self._values["A"]
        result = self._by_series((mean, variance), level, original_units)
        return result.rename(series="state").assign_coords(state=list(names))

    def fitted(
        self, kind: str = "smoothed", *, level: float = 0.95, original_units: bool = False
    ) -> xr.Dataset:
        """Z x + A + D d: each series without its observation error.

        The arguments are those of `states`; the result is over (time, series).
        """
        states = state_moments(self._smoothed, kind)
        moments = expected_observations(self._problem, self._solution.theta, *states)
        return self._by_series(moments, level, original_units)

    def impute(self, *, level: float = 0.95, original_units: bool = False) -> xr.Dataset:
        """The data with their gaps filled. Observed values are kept, with a standard error of 0.

        The arguments are those of `states`; the result is over (time, series). An interval is
        for the missing observation itself, so it includes observation error.
        """
        moments = imputed(self._problem, self._solution.theta, self._smoothed)
        return self._by_series(moments, level, original_units)

    def save(self, path: Any) -> None:
        """Write the data, model and estimates to one netCDF file, which `marss.load` reads."""
        from marss.results.storage import save

        save(self, path)

    def _sections(self) -> list[Section]:
        from marss.display.text.fits import sections

        return sections(self)

    def _by_series(
        self, moments: tuple[np.ndarray, np.ndarray], level: float, original_units: bool
    ) -> xr.Dataset:
        result = with_interval(*moments, self._y.time, "series", self._y.names, level)
        return to_original_units(self._y, result) if original_units else result

    @cached_property
    def _values(self) -> dict[str, np.ndarray]:
        """All ten matrices, unlabelled and in companion form."""
        return Engine(self._problem).values(self._solution.theta)

    @cached_property
    def _params(self) -> xr.Dataset:
        return label_matrices(self._problem.model, self._values, self._y.time)

    @cached_property
    def _smoothed(self) -> Smoothed:
        return smooth_states(self._problem, self._solution.theta)

    def _dynamics(self) -> Dynamics:
        model, values = self._problem.model, self._values
        for letter in "BQ":
            if model.matrices[letter].varies:
                raise ModelError(
                    f"{letter} changes with time, so there is no one set of dynamics. Pass the B "
                    "and Q of one step, from fit.params.sel(time=...), to marss.stability."
                )
        m = len(model.states)
        U, C = (
            np.full(values[k].shape[1:], np.nan) if model.matrices[k].varies else values[k]
            for k in "UC"
        )
        return Dynamics(
            by_lag(values["B"], m),
            values["Q"][:m, :m],
            model.states,
            U[:m],
            C[:m] if self._c else None,
            model.covariates,
            self._problem.c.mean(axis=0) if self._c else None,
            self._y.step,
        )

    def _cell_design(self, matrix: str, cells: np.ndarray) -> np.ndarray:
        model = self._problem.model
        M, m = model.matrices[matrix], len(model.states)
        lag, source = np.divmod(M.col, m)
        asked, entry = np.nonzero(cells[:, None] == (lag * m + M.row) * m + source)
        design = np.zeros((len(cells), model.n_params))
        design[asked, model.slices[matrix].start + M.param[entry]] = M.coefficient[entry]
        return design

    def _cell_covariance(self, matrix: str, cells: np.ndarray) -> np.ndarray:
        design = self._cell_design(matrix, cells)
        used = np.flatnonzero(design.any(axis=0))
        return design[:, used] @ self._covariance()[np.ix_(used, used)] @ design[:, used].T
