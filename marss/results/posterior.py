"""The results of Bayesian fits: the posterior, and its mode."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from marss import arguments
from marss.analysis.dynamics.community import has_stability, metric_draws, stable_draws
from marss.analysis.dynamics.stability import ALL_METRICS
from marss.analysis.estimators.bayesian import PosteriorMode, PosteriorSample
from marss.analysis.uncertainty.credible import summarise
from marss.display.text.sections import Section
from marss.model.values import by_lag
from marss.results import summaries
from marss.results.base import Result


class PenalisedFit(Result):
    """The posterior mode, as `fit.posterior_mode` returns it, with all the methods of a `Result`.

    Attributes
    ----------
    loglik : float
        The log-likelihood at the mode, without the prior.
    converged : bool
        Whether the gradient of the log posterior is zero there.
    """

    _estimates: PosteriorMode

    def __init__(self, estimates: PosteriorMode) -> None:
        super().__init__(estimates)
        self.loglik, self.converged = estimates.loglik, estimates.converged

    def coef(self) -> pd.DataFrame:
        """Each parameter's `estimate` and `prior`."""
        return self._estimates.coef()

    def _sections(self) -> list[Section]:
        return summaries.of_mode(self._estimates)


class Posterior(Result):
    """Draws from the posterior, as `fit.posterior` returns them, with the methods of a `Result`.

    In every summary `estimate` is the posterior mean, `se` the posterior standard deviation, and
    `lower` and `upper` bound the central credible interval. What exists only for a stable B, such
    as Ω and the return time, is summarised over the stable draws. It grows without limit near
    instability, so prefer its `median` to its mean.

    Attributes
    ----------
    k : float
        The Pareto shape of the importance weights. Below about 0.7 they can correct the draws.
    effective_draws : float
        1 / Σ w² for those weights, and at most the number of draws.
    reliable : bool
        Whether k and `effective_draws` pass. If not, there was a warning.
    anneal : int
        The annealing steps that were used.
    trace : ndarray
        The variational lower bound at each iteration.
    mode : PenalisedFit
    """

    _estimates: PosteriorSample

    def __init__(self, estimates: PosteriorSample) -> None:
        super().__init__(estimates)
        self.k, self.effective_draws, self.reliable, self.anneal, self.trace, _ = estimates.sampling
        self.mode = PenalisedFit(estimates.mode)

    @property
    def draws(self) -> xr.Dataset:
        """The draws over (chain, draw), as ArviZ reads them. They have equal weights.

        `theta` has every parameter by name. The estimated matrices that do not change with time
        are laid out as in `fit.params`. Where B is estimated or stable there are also `omega`
        and the stability metrics, NaN in a draw for which they do not exist.
        """
        est, lead = self._estimates, ("chain", "draw")
        thetas, params = est.draws.values, est.mode.params
        variables: dict[str, Any] = {"theta": ((*lead, "parameter"), thetas[None].copy())}
        for letter, M in est.model.matrices.items():
            if M.names and not est.model.stated(letter).varies:
                variables[letter] = (*lead, *params[letter].dims), self._matrix(letter)[None]
        if has_stability(est):
            each = metric_draws(est)
            for name in (*ALL_METRICS, "omega", "correlation"):
                dims = (*lead, "state", "state_2")[: each[name].ndim + 1]
                variables[name] = dims, each[name][None]
        used = dict.fromkeys(dim for dims, _ in variables.values() for dim in dims)
        coords: dict[Any, Any] = {dim: params[dim].values for dim in used if dim in params.coords}
        coords |= {"chain": [0], "draw": np.arange(len(thetas)), "parameter": list(est.model.names)}
        attrs = {"pareto_k": self.k, "effective_draws": self.effective_draws}
        return xr.Dataset(variables, coords, attrs)

    @property
    def p_stable(self) -> float:
        """The probability that B is stable; NaN under a stationary start, which assumes it."""
        stable = float(stable_draws(self._estimates).mean())
        return np.nan if self._estimates.model.stationary else stable

    def coef(self, *, level: float = 0.95) -> pd.DataFrame:
        """By parameter: `estimate`, `se`, `lower`, `upper`, `median`, `p_positive` and `prior`."""
        return self._estimates.coef(level)

    def interactions(self, *, level: float = 0.95) -> xr.Dataset:
        """B's cells: `estimate`, `se`, `lower`, `upper`, `median`, `p_positive`, `p_negative`."""
        B, like = self._matrix("B"), self._estimates.params["B"]
        signs = {"p_positive": (B > 0).mean(axis=0), "p_negative": (B < 0).mean(axis=0)}
        columns = summarise(B, level) | signs
        return xr.Dataset({name: like.copy(data=values) for name, values in columns.items()})

    def _matrix(self, letter: str) -> np.ndarray:
        """The draws of a matrix, shaped as in `params`."""
        model, thetas = self._estimates.model, self._estimates.draws.values
        arguments.require_room(len(thetas) * model.matrices[letter].fixed.size, "draws")
        values = model.value(letter, thetas, stated=True)
        if letter == "B" and model.lags > 1:
            return by_lag(values, len(model.states))
        return values[(slice(None), *map(slice, self._estimates.params[letter].shape))]

    def _sections(self) -> list[Section]:
        return summaries.of_posterior(self._estimates)
