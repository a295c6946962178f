"""The plots of fits: what `fit.plot` returns."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from marss import arguments
from marss.analysis.prediction.states import with_interval
from marss.data.table import Table, to_original_units
from marss.display.plots import diagnostics, intervals, style
from marss.display.plots import series as over_time
from marss.errors import ModelError
from marss.results.plotting.community import CommunityPlots, pick


def _scale(y: Table, original_units: bool, chosen: Any) -> dict[str, Any]:
    """What the y axis holds for the chosen series, and whether it suits a log scale."""
    passes = json.loads(y.attrs.get("transform", "[]"))
    logged = any(done["log"] for done in passes)
    kinds = set(np.array(y.units)[chosen])
    units = style.label(kinds.pop(), 40) if len(kinds) == 1 else ""
    if original_units and passes:
        return {"units": units or "original units", "log": logged}
    if units and not passes:
        return {"units": units}
    each = [one for done in passes for one in done["series"].values()]
    words = {
        "deseasonalised": any(done["cycle"] for done in passes),
        "standardised": (scaled := any(one["scale"] != 1 for one in each)),
        "centred": not scaled and any(one["mean"] for one in each),
        "log": logged,
    }
    return {"units": " ".join([*(word for word, done in words.items() if done), "value"])}


def _by_name(y: xr.DataArray) -> dict[str, xr.DataArray]:
    return {name: y.isel(series=[i]) for i, name in enumerate(y["series"].values)}


class SeriesPlots(CommunityPlots):
    """The plots that every fit has."""

    def data(self, series: Any = None, *, original_units: bool = False, ax: Any = None) -> Any:
        """The data, a panel for each series, shaded where they are missing.

        Parameters
        ----------
        series : names or positions, optional
        original_units : bool
            Undo `marss.prepare`. Logged series that span a factor of ten get a log axis.
        ax : Axes or sequence of Axes, optional
        """
        chosen = self._series(series)
        y = self._observed(original_units).isel(series=chosen)
        return over_time.data(y, **_scale(self._result._y, original_units, chosen), ax=ax)

    def forecast(
        self,
        steps: int = 10,
        c: Any = None,
        d: Any = None,
        *,
        series: Any = None,
        past: int | None = None,
        level: float = 0.95,
        original_units: bool = False,
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """The forecast of each series with its band, after the last of the data.

        Parameters
        ----------
        steps, c, d, level, original_units
            As in `Fit.forecast`.
        series : names or positions, optional
        past : int, optional
            How many steps of data to show. The default is 50, or four times `steps` if more.
        ax : Axes or sequence of Axes, optional
        **options
            `interval`, `matrices` and `bootstrap`, as in `Fit.forecast`.
        """
        chosen, steps = self._series(series), arguments.count(steps, "steps")
        past = max(50, 4 * steps) if past is None else arguments.count(past, "past", 0)
        if unknown := sorted(set(options) - self._forecast_options):
            raise ModelError(f"The forecast plot of this fit takes no {unknown[0]!r}.")
        fit = self._result
        ahead = fit.forecast(steps, c, d, level=level, original_units=original_units, **options)
        y = self._observed(original_units)[max(0, len(fit._y.time) - past) :, chosen]
        scale = _scale(fit._y, original_units, chosen)
        return over_time.forecast(ahead.isel(series=chosen), y, **scale, ax=ax)

    def residuals(
        self,
        series: Any = None,
        *,
        show: str | Sequence[str] = diagnostics.VIEWS,
        level: float = 0.95,
        ax: Any = None,
    ) -> Any:
        """The standardised one-step errors, which should be independent and normal.

        Parameters
        ----------
        series : names or positions, optional
            The rows of panels.
        show : "time", "autocorrelation", "quantiles", or several
            The columns. If `ax` is one Axes, it gets the first.
        level : float
            Each point lies in the grey with this probability, if the model is right.
        ax : Axes or array of Axes, optional
        """
        views = [diagnostics.VIEWS[k] for k in pick(show, diagnostics.VIEWS, "show", "view")]
        found = self._residuals(arguments.probability(level)).isel(series=self._series(series))
        return diagnostics.residuals(found, show=views, level=level, ax=ax)

    _forecast_options: frozenset[str] = frozenset()

    def _residuals(self, level: float) -> xr.Dataset:
        return self._result.residuals(level=level)

    def _series(self, chosen: Any) -> np.ndarray:
        return pick(chosen, self._result._y.names, "series", "series")

    def _observed(self, original_units: bool, less: Any = 0.0) -> xr.DataArray:
        table = self._result._y
        y = table.to_xarray() - less
        if not original_units:
            return y
        return to_original_units(table, y.to_dataset(name="estimate"))["estimate"]


class LeastSquaresPlots(SeriesPlots):
    """The plots of a `VarFit`, which has no hidden states and no iterations."""

    def fitted(
        self,
        series: Any = None,
        *,
        level: float = 0.95,
        original_units: bool = False,
        ax: Any = None,
    ) -> Any:
        """Each step's prediction from those before it, with its band, and the data."""
        fit, y, chosen = self._result, self._result._y, self._series(series)
        mean = fit.residuals()["fitted"].values
        found = with_interval(mean, np.diag(fit._Q) + 0 * mean, y.time, "series", y.names, level)
        found = to_original_units(y, found) if original_units else found
        seen, scale = _by_name(self._observed(original_units)), _scale(y, original_units, chosen)
        found = found.isel(series=chosen)
        return over_time.bands(found, seen, what="one step ahead", **scale, ax=ax)

    def _residuals(self, level: float) -> xr.Dataset:
        return self._result.residuals()


class FitPlots(SeriesPlots):
    """The plots of a state-space `Fit`."""

    _forecast_options = frozenset(("interval", "matrices", "bootstrap"))

    def states(
        self,
        states: Any = None,
        *,
        kind: str = "smoothed",
        level: float = 0.95,
        original_units: bool = False,
        ax: Any = None,
    ) -> Any:
        """Each hidden state with its band, and the series that observe that state alone.

        The observations are put on the state's scale, as (y - A - D d) / Z. Where series mix
        states, see `fitted`.

        Parameters
        ----------
        states : names or positions, optional
        kind, level, original_units
            As in `Fit.states`.
        ax : Axes or sequence of Axes, optional
        """
        fit = self._result
        names, values = fit._problem.model.states, fit._values
        chosen = pick(states, names, "states")
        found = fit.states(kind, level=level, original_units=original_units).isel(state=chosen)
        driven = (values["D"] @ fit._problem.d[:, :, None])[:, :, 0]
        y = self._observed(original_units, driven + (0 if original_units else values["A"]))
        Z, seen = values["Z"], {}
        for k in chosen if Z.ndim == 2 else ():
            # A loading that may be near zero would throw its series far off the scale.
            alone = (np.count_nonzero(Z, axis=1) == 1) & (abs(Z[:, k]) > 0.1 * abs(Z[:, k]).max())
            if alone.any():
                seen[names[k]] = y[:, alone] / Z[alone, k]
        observers = np.nonzero(Z[..., chosen])[-2]
        scale = _scale(fit._y, original_units, observers)
        if not original_units:
            shifted = np.any(values["A"]) or np.any(driven)
            scale["units"] += " less level" * bool(shifted)
            scale["units"] = scale["units"] if seen and set(Z.flat) <= {0, 1} else "state"
        return over_time.bands(found, seen, what=f"{kind.lower()} state", **scale, ax=ax)

    def fitted(
        self,
        series: Any = None,
        *,
        kind: str = "smoothed",
        level: float = 0.95,
        original_units: bool = False,
        ax: Any = None,
    ) -> Any:
        """Z x + A + D d for each series, with its band, and the data; see `Fit.fitted`."""
        fit, chosen = self._result, self._series(series)
        found = fit.fitted(kind, level=level, original_units=original_units).isel(series=chosen)
        seen, scale = (
            _by_name(self._observed(original_units)),
            _scale(fit._y, original_units, chosen),
        )
        return over_time.bands(found, seen, what="fitted", **scale, ax=ax)

    def convergence(self, *, ax: Any = None) -> Axes:
        """The log-likelihood at each iteration of the winning start."""
        fit = self._result
        return diagnostics.convergence(fit.history, converged=fit.converged, ax=ax)


class FactorPlots(FitPlots):
    """The plots of a `FactorFit`."""

    def trends(
        self, trends: Any = None, *, kind: str = "smoothed", level: float = 0.95, ax: Any = None
    ) -> Any:
        """The rotated trends with their bands; see `FactorFit.trends`."""
        found = self._result.trends(kind, level=level)
        found = found.isel(trend=pick(trends, found["trend"].values, "trends", "trend"))
        return over_time.bands(found, {}, what="trend", ax=ax)

    def loadings(self, *, level: float = 0.95, bootstrap: Any = None, ax: Any = None) -> Any:
        """The rotated loadings, a panel for each trend; with the fit's `bootstrap`, intervals."""
        level = arguments.probability(level)
        if bootstrap is None:
            return intervals.loadings(self._result.loadings.to_dataset(name="estimate"), ax=ax)
        found = self._with(bootstrap).loadings(level=level).assign_attrs(level=level)
        return intervals.loadings(found, ax=ax)
