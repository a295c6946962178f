"""The result of a bootstrap, for any kind of fit."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from marss import arguments
from marss.analysis.dynamics import moments, shocks
from marss.analysis.dynamics.stability import METRICS, instability, stability_arrays
from marss.analysis.uncertainty.intervals import (
    STATISTICS,
    Draws,
    Matrices,
    ranked_stability,
    summarise,
)
from marss.display.text.sections import Printed, Section
from marss.dynamics import Dynamics
from marss.errors import ModelError, warn
from marss.presentation import BootstrapPresentation

_Analysis = Callable[[np.ndarray, np.ndarray], dict[str, np.ndarray]]
_BATCH_CELLS = 6000  # of B, analysed at a time
_PAIRINGS = 50  # replicates of another community that each replicate is compared with
_FEWEST = 39  # with fewer replicates, even the most extreme two do not span 95%


class Bootstrap(BootstrapPresentation, Printed):
    """Replicates of a fit, as `fit.bootstrap` returns them. Printing it gives its `summary`.

    Every method with intervals takes `level`, and `interval`, which is one of:

    - "percentile": the middle of the replicates;
    - "bias-corrected": Efron's BC interval;
    - "spanning": the span of those two. It is the default for stability, whose bias is large;
    - "widened": the percentile interval, stretched half as far. It is the default for the rest.

    Each also gives `se`, the replicates' standard deviation, and `bias`, their mean less the
    estimate. The estimate is always the fit's own.

    Attributes
    ----------
    method : str
        How the replicates were made.
    seed : int or None
        Makes them again, even if no seed was given. None if a Generator was.
    n, n_failed, n_boundary : int
        The replicates asked for; those whose fit failed, which no interval uses; and those in
        which a variance went to zero, which are used like any other.
    """

    def __init__(
        self, draws: Draws, dynamics: Dynamics | str, matrices: Matrices, *, method: str
    ) -> None:
        self._draws, self._dynamics_or_reason, self._matrices = draws, dynamics, matrices
        self.method, self.seed, self.n_boundary = method, draws.seed, draws.n_boundary
        self.n, self.n_failed = len(draws.ok), int(np.count_nonzero(~draws.ok))

    @property
    def aicb(self) -> float:
        """AIC with its penalty estimated by the bootstrap (Cavanaugh and Shumway 1997).

        -2 log L(θ̂) + 4 mean[log L(θ̂) - log L(θ*)], on the real data, over the replicates' θ*.
        """
        if self._draws.aicb_note:
            warn(self._draws.aicb_note)
        return self._draws.aicb

    @cached_property
    def n_unstable(self) -> int:
        """The replicates whose B is not stable. They count in the intervals as the least stable."""
        if isinstance(self._dynamics_or_reason, str):
            return 0
        stable = self._each(lambda B, Q: {"stable": moments.is_stable(B)})["stable"]
        return int(np.count_nonzero(~stable))

    @property
    def share_stable(self) -> float:
        """The share of the fitted replicates whose B is stable; NaN if there is no one B.

        Under a stationary start it is always 1, which is then no evidence of stability.
        """
        fitted = self.n - self.n_failed
        if not fitted or isinstance(self._dynamics_or_reason, str):
            return np.nan
        return 1 - self.n_unstable / fitted

    @property
    def replicates(self) -> pd.DataFrame:
        """The estimates from each replicate; a row of NaN where its fit failed."""
        values = np.where(self._draws.ok[:, None], self._draws.values, np.nan)
        return pd.DataFrame(values, pd.RangeIndex(self.n, name="replicate"), self._parameters)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What calls for care, in plain words."""
        found, fitted = [], self.n - self.n_failed
        if self.n_failed:
            found.append(
                f"{self.n_failed} of the {self.n} replicates failed: their fits did not converge. "
                f"The intervals rest on the other {fitted}, and are too narrow if those that "
                "failed were the extreme ones."
            )
        if fitted < _FEWEST:
            found.append(f"{fitted} replicates are too few for 95% intervals. Use n=1000.")
        if self.n_unstable and self._estimates_B:
            found.append(
                f"{self.n_unstable} of {fitted} replicates are not stable. They count as the least "
                "stable of all, so the limits for Ω and the return time may be infinite."
            )
        return (*found, *self._draws.notes)

    def coef(self, *, level: float = 0.95, interval: str = "widened") -> pd.DataFrame:
        """The parameters, with intervals.

        Returns
        -------
        pandas.DataFrame
            The rows of `fit.coef()`; columns `estimate`, `se`, `lower`, `upper` and `bias`. A
            parameter that is not identified has only its estimate.
        """
        draws = self._draws
        found = summarise(draws.estimate, draws.values[draws.ok], level, interval)
        return pd.DataFrame(_blanked(found, draws.unknown), self._parameters)

    def stability(
        self, states: Any = None, *, level: float = 0.95, interval: str = "spanning"
    ) -> xr.Dataset:
        """Ω and the stability metrics, with intervals.

        Parameters
        ----------
        states : names or positions, optional
            A sub-community, as in `fit.stability`.

        Returns
        -------
        xarray.Dataset
            The seven metrics, `omega` and `correlation`, each along `statistic`: "estimate",
            "se", "lower", "upper" and "bias". Also `share_stable`.
        """
        result = self._stability(states, level, interval)
        _warn_if_unstable(float(result["return_rate_mean"][0]))
        return result

    def stability_replicates(self, states: Any = None) -> xr.Dataset:
        """The seven metrics and `is_stationary` over `replicate`, for those that were fitted."""
        _, keep, _ = self._community(states)

        def metrics(B: np.ndarray, Q: np.ndarray) -> dict[str, np.ndarray]:
            arrays = stability_arrays(B, Q, keep)
            return {name: arrays[name] for name in (*METRICS, "is_stationary")}

        each = {name: ("replicate", values) for name, values in self._each(metrics).items()}
        return xr.Dataset(each, {"replicate": np.flatnonzero(self._draws.ok)})

    def difference(
        self,
        other: Bootstrap,
        *,
        states: Any = None,
        other_states: Any = None,
        level: float = 0.95,
        interval: str = "spanning",
    ) -> xr.Dataset:
        """Each stability metric of this community, less that of another, with intervals.

        Parameters
        ----------
        other : Bootstrap
            From a fit to independent data, such as another lake. It may be this same object, to
            compare two sub-communities replicate by replicate.
        states, other_states : names or positions, optional
            A sub-community of each. `other_states` is by default the same as `states`.

        Returns
        -------
        xarray.Dataset
            The seven metrics along `statistic`. Where the interval lies below zero, this
            community is the more stable.
        """
        if not isinstance(other, Bootstrap):
            raise ModelError(
                f"other must be a Bootstrap, not a {type(other).__name__}. Pass fit.bootstrap()."
            )
        d, keep, _ = self._community(states)
        e, other_keep, _ = other._community(states if other_states is None else other_states)
        if d.step != e.step and "1 step" not in (d.step, e.step):
            raise ModelError(
                f"The metrics are per step, and the steps differ: {d.step} and {e.step}. Put both "
                "sets of data on one time grid."
            )
        if len(keep) != len(other_keep):
            warn(
                f"The communities have {len(keep)} and {len(other_keep)} states. det(B)² shrinks "
                "with their number, so compare interaction_variance_scaled instead."
            )
        first, second = stability_arrays(d.B, d.Q, keep), stability_arrays(e.B, e.Q, other_keep)
        for estimates in (first, second):
            _warn_if_unstable(float(estimates["return_rate_mean"]))
        (ours, unknown), (theirs, also_unknown) = self._ranked(keep), other._ranked(other_keep)
        i, j = self._pairs(other)
        found = {}
        for name in METRICS:
            with np.errstate(invalid="ignore"):
                gaps = ours[name][i] - theirs[name][j]
            summary = summarise(first[name] - second[name], gaps, level, interval)
            found[name] = _blanked(summary, unknown[name] | also_unknown[name])
        return self._by_statistic(found, level, interval)

    def impulse_response(
        self,
        steps: int,
        orthogonal: bool = False,
        *,
        cumulative: bool = False,
        order: Any = None,
        level: float = 0.95,
        interval: str = "widened",
    ) -> xr.Dataset:
        """`fit.impulse_response`, with a band that holds at each horizon taken alone.

        Returns
        -------
        xarray.Dataset
            `estimate`, `se`, `lower`, `upper` and `bias` over (horizon, state, source).
        """
        curve = shocks.impulse_response(self._dynamics.names, steps, orthogonal, cumulative, order)
        return self._band(curve, level, interval)

    def variance_decomposition(
        self, steps: int, *, order: Any = None, level: float = 0.95, interval: str = "widened"
    ) -> xr.Dataset:
        """`fit.variance_decomposition`, with bands as in `impulse_response`."""
        curve = shocks.variance_decomposition(self._dynamics.names, steps, order)
        return self._band(curve, level, interval)

    def autocovariance(
        self,
        lags: int,
        *,
        correlation: bool = False,
        level: float = 0.95,
        interval: str = "widened",
    ) -> xr.Dataset:
        """`fit.autocovariance`, with bands as in `impulse_response`."""
        curve = shocks.autocovariance(self._dynamics.names, lags, correlation)
        return self._band(curve, level, interval)

    def _sections(self) -> list[Section]:
        from marss.display.text.draws import sections

        return sections(self)

    @property
    def _parameters(self) -> pd.Index:
        return pd.Index(self._draws.names, name="parameter")

    @property
    def _dynamics(self) -> Dynamics:
        if isinstance(self._dynamics_or_reason, str):
            raise ModelError(self._dynamics_or_reason)
        return self._dynamics_or_reason

    @property
    def _estimates_B(self) -> bool:
        """False where B is fixed, as in a random walk, whose instability is no news."""
        B = self._matrices(self._draws.values[self._draws.ok][:2])[0]
        return bool((self._dynamics.B != B).any())

    def _community(self, states: Any) -> tuple[Dynamics, np.ndarray, list[str]]:
        d = self._dynamics
        keep = arguments.positions(d.names if states is None else states, d.names, "states")
        return d, keep, [d.names[i] for i in keep]

    def _each(self, analysis: _Analysis) -> dict[str, np.ndarray]:
        """An analysis of every fitted replicate, made a batch at a time."""
        values, fitted = self._draws.values, np.flatnonzero(self._draws.ok)
        size = max(1, _BATCH_CELLS // (len(self._dynamics.B) * self._dynamics.B.size))
        if not len(fitted):
            shapes = analysis(*self._matrices(self._draws.estimate[None]))
            return {name: result[:0] for name, result in shapes.items()}
        parts = [
            analysis(*self._matrices(values[fitted[i : i + size]]))
            for i in range(0, len(fitted), size)
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _unknown(self, analysis: _Analysis) -> dict[str, np.ndarray]:
        """Which results of an analysis move when the parameters that are not identified do."""
        draws = self._draws
        nudge = 1e-3 * np.sin(1.0 + np.arange(len(draws.estimate)))
        moved = draws.estimate * (1 + nudge * (False if draws.unknown is None else draws.unknown))
        results = analysis(*self._matrices(np.array([draws.estimate, moved])))
        return {k: ~np.isclose(v[0], v[1], 1e-10, 0, equal_nan=True) for k, v in results.items()}

    def _ranked(self, keep: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        def analysis(B: np.ndarray, Q: np.ndarray) -> dict[str, np.ndarray]:
            return ranked_stability(B, Q, keep)

        arguments.require_room(6 * self.n * len(keep) ** 2, "states")
        return self._each(analysis), self._unknown(analysis)

    def _stability(self, states: Any, level: float, interval: str) -> xr.Dataset:
        d, keep, kept = self._community(states)
        estimates = stability_arrays(d.B, d.Q, keep)
        each, unknown = self._ranked(keep)
        stable = each.pop("is_stationary")
        found = {
            name: _blanked(summarise(estimates[name], values, level, interval), unknown[name])
            for name, values in each.items()
        }
        for limit in ("lower", "upper"):
            found["correlation"][limit] = np.clip(found["correlation"][limit], -1, 1)
        result = self._by_statistic(found, level, interval).assign_coords(state=kept, state_2=kept)
        return result.assign(share_stable=stable.mean() if len(stable) else np.nan)

    def _pairs(self, other: Bootstrap) -> tuple[np.ndarray, np.ndarray]:
        """Which fitted replicates of this bootstrap and another to set against each other."""
        ours, theirs = np.flatnonzero(self._draws.ok), np.flatnonzero(other._draws.ok)
        if np.array_equal(self._draws.values, other._draws.values, equal_nan=True):
            return np.arange(len(ours)), np.arange(len(ours))
        if not (len(ours) and len(theirs)):
            return ours[:0], theirs[:0]
        offsets = np.arange(min(len(ours), len(theirs), _PAIRINGS))[:, None]
        turn = np.arange(max(len(ours), len(theirs)))
        i, j = np.broadcast_arrays(turn % len(ours), (turn + offsets) % len(theirs))
        # Made with one seed, replicates of the same number share their noise, which would cancel.
        apart = ours[i] != theirs[j]
        return i[apart], j[apart]

    def _band(self, curve: shocks.Curve, level: float, interval: str) -> xr.Dataset:
        def analysis(B: np.ndarray, Q: np.ndarray) -> dict[str, np.ndarray]:
            return {"curve": curve.evaluate(B, Q)}

        arguments.require_room(4 * self.n * curve.size, "steps or replicates")
        d, each = self._dynamics, self._each(analysis)["curve"]
        found = summarise(curve.evaluate(d.B, d.Q), each, level, interval)
        found = _blanked(found, self._unknown(analysis)["curve"])
        attrs = {"long_name": curve.about, **self._attrs(level, interval)}
        return xr.Dataset({name: curve.label(v) for name, v in found.items()}, attrs=attrs)

    def _attrs(self, level: float, interval: str) -> dict[str, Any]:
        counts = {"replicates": self.n, "failed": self.n_failed}
        return {"level": level, "interval": interval, "step": self._dynamics.step, **counts}

    def _by_statistic(
        self, found: dict[str, dict[str, np.ndarray]], level: float, interval: str
    ) -> xr.Dataset:
        variables = {}
        for name, summary in found.items():
            values = np.stack([summary[statistic] for statistic in STATISTICS])
            about = {"long_name": METRICS[name]} if name in METRICS else {}
            variables[name] = ("statistic", "state", "state_2")[: values.ndim], values, about
        return xr.Dataset(variables, {"statistic": list(STATISTICS)}, self._attrs(level, interval))


def _blanked(found: dict[str, np.ndarray], unknown: np.ndarray | None) -> dict[str, np.ndarray]:
    """Keep only the estimate of what is not identified."""
    if unknown is None:
        return found
    return {k: v if k == "estimate" else np.where(unknown, np.nan, v) for k, v in found.items()}


def _warn_if_unstable(rate: float) -> None:
    if rate >= moments.UNIT_ROOT:
        warn(instability(rate))
