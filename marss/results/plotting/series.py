"""The plots against time: the data, the states, forecasts and residuals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from marss import arguments
from marss.analysis.diagnostics.residuals import residuals
from marss.analysis.prediction import states as prediction
from marss.analysis.prediction.forecasting import forecast
from marss.arguments import pick
from marss.data.table import Table, to_original_units
from marss.data.transforms.record import Record
from marss.display.plots import diagnostics, style
from marss.display.plots import series as over_time
from marss.errors import ModelError
from marss.results.pairing import SMOOTHED, fitted_kind, using
from marss.results.plotting.community import CommunityPlots


def _scale(y: Table, original_units: bool, chosen: Any) -> dict[str, Any]:
    """What the y axis holds for the chosen series, and whether it suits a log scale."""
    record = Record.of(y.attrs)
    kinds = set(np.array(y.units)[chosen])
    units = style.label(kinds.pop(), 40) if len(kinds) == 1 else ""
    if original_units and record:
        return {"units": units or "original units", "log": record.logged(y.names)}
    if units and not record:
        return {"units": units}
    return {"units": f"{y.scale} value".strip()}


def _by_name(y: xr.DataArray) -> dict[str, xr.DataArray]:
    return {name: y.isel(series=[i]) for i, name in enumerate(y["series"].values)}


class SeriesPlots(CommunityPlots):
    """With draws, the bands carry the uncertainty of the estimates."""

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
        return over_time.data(y, **_scale(self._est.y, original_units, chosen), ax=ax)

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
        if unknown := sorted(set(options) - {"interval", "matrices", "bootstrap"}):
            raise ModelError(f"The forecast plot takes no {unknown[0]!r}.")
        est = using(self._est, options.pop("bootstrap", None))
        ahead = forecast(est, steps, c, d, level, original_units, **options)
        y = self._observed(original_units)[max(0, len(est.y.time) - past) :, chosen]
        scale = _scale(est.y, original_units, chosen)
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
        found = residuals(self._est.with_draws(None), "predicted", None, level, "")
        found = found.isel(series=self._series(series))
        return diagnostics.residuals(found, show=views, level=level, ax=ax)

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
        est = self._est
        names, values = est.model.states, est.values
        chosen = pick(states, names, "states")
        found = prediction.states(est, kind, level, original_units).isel(state=chosen)
        driven = (values["D"] @ est.problem.d[:, :, None])[:, :, 0]
        y = self._observed(original_units, driven + (0 if original_units else values["A"]))
        Z, seen = values["Z"], {}
        for k in chosen if Z.ndim == 2 else ():
            # A loading that may be near zero would throw its series far off the scale.
            alone = (np.count_nonzero(Z, axis=1) == 1) & (abs(Z[:, k]) > 0.1 * abs(Z[:, k]).max())
            if alone.any():
                seen[names[k]] = y[:, alone] / Z[alone, k]
        observers = np.nonzero(Z[..., chosen])[-2]
        scale = _scale(est.y, original_units, observers)
        if not original_units:
            shifted = np.any(values["A"]) or np.any(driven)
            scale["units"] += " less level" * bool(shifted)
            scale["units"] = scale["units"] if seen and set(Z.flat) <= {0, 1} else "state"
        return over_time.bands(found, seen, what=f"{kind.lower()} state", **scale, ax=ax)

    def fitted(
        self,
        series: Any = None,
        *,
        kind: str = SMOOTHED,
        level: float = 0.95,
        original_units: bool = False,
        ax: Any = None,
    ) -> Any:
        """Z x + A + D d for each series, with its band, and the data; see `Fit.fitted`."""
        kind = fitted_kind(self._est, kind)
        est, chosen = self._est, self._series(series)
        found = prediction.fitted(est, kind, level, original_units).isel(series=chosen)
        seen, scale = (
            _by_name(self._observed(original_units)),
            _scale(est.y, original_units, chosen),
        )
        if est.errors is not None and kind == "predicted":  # only the steps that were regressed
            found = found.where(~np.isnan(est.errors[:, chosen]))
        what = "one step ahead" if kind == "predicted" else "fitted"
        return over_time.bands(found, seen, what=what, **scale, ax=ax)

    def _series(self, chosen: Any) -> np.ndarray:
        return pick(chosen, self._est.y.names, "series", "series")

    def _observed(self, original_units: bool, less: Any = 0.0) -> xr.DataArray:
        table = self._est.y
        y = table.to_xarray() - less
        if not original_units:
            return y
        return to_original_units(table, y.to_dataset(name="estimate"))["estimate"]
