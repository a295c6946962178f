"""Residuals, forecasts, new data, cross-validation, draws and quasi-extinction."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from marss import arguments
from marss.analysis.prediction.states import with_interval
from marss.data.table import Table, to_original_units
from marss.errors import ModelError, warn

if TYPE_CHECKING:
    from marss.analysis.diagnostics.cross_validation import CrossValidation
    from marss.analysis.prediction.future import Future
    from marss.estimation.engine import Smoothed
    from marss.estimation.likelihood.maximise import Solution
    from marss.estimation.problem import Problem
    from marss.model.spec import Model
    from marss.results.fit import Fit


class PredictionMethods:
    """The part of Fit that checks a model against data and looks ahead."""

    _model: Model
    _y: Table
    _problem: Problem
    _solution: Solution
    if TYPE_CHECKING:

        @property
        def _smoothed(self) -> Smoothed: ...

    def residuals(
        self, kind: str = "predicted", *, lags: int | None = None, level: float = 0.95
    ) -> xr.Dataset:
        """y_t - (Z x_t + A + D d_t) and the states' own errors, with tests, outliers and breaks.

        Whatever the `kind`, the tests use the one-step-ahead errors, which alone are independent,
        and the flags use all the data.

        Parameters
        ----------
        kind : {"predicted", "filtered", "smoothed"}
            With the states estimated from the data before each step (one step ahead), up to it,
            or from all the data.
        lags : int, optional
            For the test of autocorrelation. The default is 10, or 24 for monthly data, but at
            most a fifth of the steps.
        level : float
            If the model is right, there are no flags at all with at least this probability.

        Returns
        -------
        xarray.Dataset
            Over (time, series): `fitted`, `residual`, its `se`, `standardized` (their ratio),
            `outlier` and `outlier_score`; one step ahead, also `cholesky`, the errors made
            independent across series. Over (time, state), for the step into each time:
            `state_residual`, `state_se`, `state_standardized`, `state_break` and `break_score`.
            By series: `ljung_box`, `ljung_box_df`, `ljung_box_pvalue`, `jarque_bera`,
            `jarque_bera_pvalue`, and by lag `autocorrelation` and `autocorrelation_se`.
        """
        from marss.analysis.diagnostics.residuals import residuals

        theta = self._solution.theta
        return residuals(self._problem, theta, self._smoothed, self._y, kind, lags, level)

    def forecast(
        self,
        steps: int,
        c: Any = None,
        d: Any = None,
        *,
        interval: str = "prediction",
        of: str = "series",
        level: float = 0.95,
        original_units: bool = False,
        matrices: Any = None,
        bootstrap: Any = None,
    ) -> xr.Dataset:
        """Run x = B x + U + C c and P = B P B' + Q on from the last step of the data.

        Without `bootstrap` the intervals take the estimates as known, and are too narrow in a
        short series.

        Parameters
        ----------
        steps : int
        c, d : covariates
            Their future values, if the fit has them; matched by time, or else by position.
        interval : {"prediction", "confidence"}
            For a future observation, or for Z x + A + D d, which has no observation error.
        of : {"series", "states"}
            The states have no observation error, so `interval` makes no difference to them.
        level : float
        original_units : bool
            Undo `marss.prepare`. After a log, `estimate` is the median.
        matrices : mapping, optional
            Matrices for the steps ahead, by letter; needed for each that changes with time. Each
            is written as in a `Model`, with numbers or the names of estimated parameters, for one
            step or for all; "last" holds the value at the last step of the data.
        bootstrap : Bootstrap, optional
            This fit's. Adds to the variance how far the forecast moves among its replicates.

        Returns
        -------
        xarray.Dataset
            `estimate`, `se`, `lower` and `upper` over (time, series) or (time, state).
        """
        from marss.analysis.prediction.forecasting import (
            INTERVALS,
            estimation_variance,
            forecast_moments,
        )

        target, level = (
            arguments.choice(interval, INTERVALS, "interval"),
            arguments.probability(level),
        )
        dim, names = "series", self._y.names
        if arguments.choice(of, ("series", "states"), "of") == "states":
            target, dim, names = "states", "state", self._problem.model.states
            if original_units:
                raise ModelError(
                    'The states have no original units. Use of="series" with '
                    'interval="confidence", which is the series without observation error.'
                )
        future, thetas = self._future(steps, c, d, matrices), self._replicates(bootstrap)
        ahead = future.steps(self._solution.theta)
        mean, variance = forecast_moments(ahead, self._smoothed, target)
        if thetas is not None:
            variance += estimation_variance(self._problem, future, target, mean, thetas)
        size = len(names)
        result = with_interval(mean[:, :size], variance[:, :size], future.time, dim, names, level)
        result.attrs["interval"] = "confidence" if dim == "state" else target
        return to_original_units(self._y, result) if original_units else result

    def apply(
        self, y: Any, c: Any = None, d: Any = None, *, start: str = "new", matrices: Any = None
    ) -> Fit:
        """Take the estimated matrices to other data, without estimating them again.

        Parameters
        ----------
        y, c, d
            As in `marss.fit`, with the same names, step and transform as the fitted data.
        start : {"new", "same", "continue"}
            "new" is for another place or period: an x0 that was estimated is estimated again.
            "same" keeps x0, for the fitted series with more rows. A stationary start stays so
            under either. "continue" is for the steps that directly follow the fitted data, and
            starts from their last state.
        matrices : mapping, optional
            As in `forecast`; needed for a matrix that changes with time, unless `y` has the
            same times as the fitted data.

        Returns
        -------
        Fit
            Its model has the estimates as fixed numbers, so it has states, residuals, forecasts
            and a log-likelihood for the new data, but no standard errors for those numbers.
        """
        from marss.analysis.prediction.new_data import carried
        from marss.estimation.engine import smooth_states
        from marss.estimation.likelihood.maximise import maximise
        from marss.estimation.setup import problem_for, require_estimable
        from marss.results.fit import Fit

        fitted = self._model, self._problem.model, self._solution.theta, self._smoothed, self._y
        parts = carried(*fitted, y, c, d, start, matrices)
        problem = problem_for(*parts)
        require_estimable(problem)
        if not problem.model.n_params:
            smooth_states(problem, np.zeros(0))  # says so if the data are impossible
        result = Fit(*parts, maximise(problem), problem)
        for message in result.warnings:
            warn(message)
        return result

    def cross_validate(
        self,
        method: str = "cells",
        *,
        folds: int | None = None,
        horizon: int | None = None,
        initial: int | None = None,
        stride: int | None = None,
        refit: bool = True,
        level: float = 0.95,
        seed: Any = None,
        executor: Any = None,
    ) -> CrossValidation:
        """Hide some observations, fit the model to the rest, and score its predictions of them.

        Parameters
        ----------
        method : {"cells", "rolling"}
            "cells" hides values at random, which tests filling gaps. "rolling" hides all that
            follows an origin, and moves the origin on, which tests forecasting.
        folds : int, default 10
            For "cells". Each observed value is in one fold.
        horizon : int, default 1
            For "rolling": how many steps to forecast from each origin.
        initial : int, optional
            For "rolling": the steps in the first fit. The default is half of them.
        stride : int, default 1
            For "rolling": the steps from one origin to the next.
        refit : bool
            False keeps this fit's estimates. That is quick, but they have seen the hidden values,
            so the scores flatter large models.
        level : float
            Of the prediction intervals, whose `coverage` is scored.
        seed : int or Generator, optional
            For the folds. Give the same one to compare models.
        executor : int, concurrent.futures.Executor or distributed.Client, optional
            Where to run. The default is a thread for each core.

        Returns
        -------
        CrossValidation
            With `scores`, `predictions` and `folds`.
        """
        from marss.analysis.diagnostics.cross_validation import by_cells, by_origin
        from marss.parallel import Streams

        method = arguments.choice(method, ("cells", "rolling"), "method")
        given = {"folds": folds, "horizon": horizon, "initial": initial, "stride": stride}
        counts = {}
        for name, value in given.items():
            owner = "cells" if name == "folds" else "rolling"
            if value is not None:
                if owner != method:
                    raise ModelError(f'{name} is an option of method="{owner}", not "{method}".')
                counts[name] = arguments.count(value, name, 2 if name == "folds" else 1)
        level, streams = arguments.probability(level), Streams(seed)
        fitted = self._problem, None if refit else self._solution.theta, self._y
        if method == "cells":
            return by_cells(*fitted, counts.get("folds", 10), level, streams, executor)
        plan = counts.get("horizon", 1), counts.get("initial"), counts.get("stride", 1)
        return by_origin(*fitted, *plan, level, executor)

    def draws(
        self,
        n: int = 100,
        *,
        steps: int = 0,
        c: Any = None,
        d: Any = None,
        matrices: Any = None,
        original_units: bool = False,
        bootstrap: Any = None,
        seed: Any = None,
    ) -> xr.Dataset:
        """Draw the states and the missing observations together, given the data.

        Each draw is a whole path, so a total, a minimum or a trend computed from each has the
        right spread.

        Parameters
        ----------
        n : int
        steps : int
            Carry each path this far beyond the data, with `c`, `d` and `matrices` as in `forecast`.
        original_units : bool
            Undo `marss.prepare` on `y`. The states stay as they are.
        bootstrap : Bootstrap, optional
            This fit's. The draws then take their parameters from its replicates in turn, as
            multiple imputation should; otherwise the estimates are taken as known.
        seed : int or Generator, optional

        Returns
        -------
        xarray.Dataset
            `x` over (draw, time, state), and `y` over (draw, time, series), in which observed
            values are kept: each draw of `y` is one data set for multiple imputation.
        """
        from marss.analysis.prediction.paths import sample
        from marss.parallel import Streams

        n, time, future = arguments.count(n, "n"), self._y.time, None
        if arguments.count(steps, "steps", 0):
            future = self._future(steps, c, d, matrices)
            time = time.append(future.time)
        elif any(given is not None for given in (c, d, matrices)):
            raise ModelError("c, d and matrices are for the steps ahead. Give steps too.")
        states, series = self._problem.model.states, self._y.names
        arguments.require_room(2 * n * len(time) * (len(states) + len(series)), "draws")
        thetas = self._replicates(bootstrap)
        thetas = self._solution.theta[None] if thetas is None else thetas
        x, y = sample(self._problem, thetas, future, n, Streams(seed))
        coords = {"draw": np.arange(len(y)), "time": time.rename("time"), "series": list(series)}
        result = xr.Dataset({"estimate": (("draw", "time", "series"), y)}, coords)
        result = to_original_units(self._y, result) if original_units else result
        result["x"] = ("draw", "time", "state"), x
        return result.rename(estimate="y").assign_coords(state=list(states))

    def quasi_extinction(
        self,
        steps: int,
        threshold: Any = None,
        *,
        decline: float | None = None,
        total: Any = False,
        logged: bool | None = None,
        c: Any = None,
        d: Any = None,
        matrices: Any = None,
        n: int = 10_000,
        bootstrap: Any = None,
        level: float = 0.95,
        seed: Any = None,
    ) -> xr.Dataset:
        """P(Z x + A + D d is below a threshold at some step within a horizon), by simulation.

        Paths start from the uncertain last state, and have process error but no observation error.

        Parameters
        ----------
        steps : int
            The furthest horizon.
        threshold : float or mapping
            **In the original units**: those of the data before `marss.prepare`, so 50 is 50
            animals. For data that did not pass through it, see `logged`. A mapping from series to
            thresholds chooses the series too.
        decline : float
            In place of a threshold: the fraction lost from the true abundance at the last step.
        total : bool or list of series
            Watch the summed abundance of all the series, or of these.
        logged : bool, optional
            For series that `marss.prepare` did not log. True says that they are natural logs, and
            the threshold is then a count. Otherwise it is on the scale of the series. `decline`
            and `total` need to be told which.
        c, d, matrices
            As in `forecast`.
        n : int
            The number of paths.
        bootstrap : Bootstrap, optional
            This fit's. Adds `lower` and `upper`: percentiles of the probability among its
            replicates, each from a tenth as many paths. In a short series they are far apart.
        level : float
        seed : int or Generator, optional

        Returns
        -------
        xarray.Dataset
            Over (time, series): `probability`, of having been below at any step from the first
            ahead to that one; its `simulation_se`; and `below`, of being below at that very step.
        """
        from marss.analysis.prediction.extinction import Risk, target_of
        from marss.parallel import Streams

        target = target_of(self._y, threshold, decline, total, logged)
        future, n = self._future(steps, c, d, matrices), arguments.count(n, "n")
        thetas, level = self._replicates(bootstrap), arguments.probability(level)
        risk = Risk(self._problem, future, target, Streams(seed))
        result = risk.at(self._solution.theta, n)
        if thetas is None:
            return result
        return result.assign(risk.limits(thetas, max(n // 10, 100), level)).assign_attrs(
            level=level
        )

    def _replicates(self, bootstrap: Any) -> np.ndarray | None:
        from marss.analysis.replicates import replicates_of

        return None if bootstrap is None else replicates_of(bootstrap, self._solution.theta)

    def _future(self, steps: Any, c: Any, d: Any, matrices: Any) -> Future:
        from marss.analysis.prediction.future import ahead_of

        return ahead_of(self._y, self._problem.model, self._solution.theta, steps, c, d, matrices)
