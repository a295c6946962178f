"""The results of Bayesian fits: the posterior, and its mode."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from marss import arguments
from marss.analysis.dynamics import shocks
from marss.analysis.dynamics.stability import METRICS, stability_arrays
from marss.analysis.uncertainty import credible
from marss.display.text.fits import METRIC_NAMES
from marss.display.text.sections import Printed, Section, shortened, tabled, warned
from marss.errors import ModelError, warn
from marss.estimation.bayes.priors import Priors
from marss.estimation.bayes.sampling import Mode, Sample
from marss.estimation.engine import Engine
from marss.model.values import by_lag
from marss.presentation import PosteriorPresentation
from marss.results.fit import Fit


def _at(fit: Fit, theta: np.ndarray) -> Fit:
    """The fit with other parameters, for its labelled results; it must not reach users."""
    solution = replace(fit._solution, theta=theta, loglik=Engine(fit._problem).loglik(theta))
    return Fit(fit._model, fit._y, fit._c, fit._d, solution, fit._problem)


def _coef(fit: Fit, priors: Priors, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    names = pd.Index(fit._problem.model.names, name="parameter")
    described = [priors.describe(i) for i in range(len(names))]
    return pd.DataFrame({**columns, "prior": described}, index=names)


def _opening(title: str, line: str, warnings: tuple[str, ...], coef: pd.DataFrame) -> list[Section]:
    table = shortened(tabled("Parameters", coef), "coef()")
    return [Section(title, (line,)), *warned(warnings), table]


class PenalisedFit(Printed):
    """The posterior mode, as `fit.posterior_mode` returns it.

    Attributes
    ----------
    loglik : float
        The log-likelihood at the mode, without the prior.
    converged : bool
        Whether the gradient of the log posterior is zero there.
    warnings : tuple of str
    """

    def __init__(self, fit: Fit, priors: Priors, mode: Mode) -> None:
        self._fit, self._priors = _at(fit, mode.theta), priors
        self.loglik, self.converged = self._fit.loglik, mode.converged
        unfinished = (
            "The search for the posterior mode did not converge. The mode may lie where B stops "
            "being stable, or Q or R being valid; tighter priors or a simpler model may help."
        )
        far = credible.prior_cautions(fit._problem.model, priors, mode.theta)
        self.warnings = (*[unfinished] * (not mode.converged), *far)

    @property
    def params(self) -> xr.Dataset:
        """The matrices at the mode, laid out as `fit.params`."""
        return self._fit.params

    def coef(self) -> pd.DataFrame:
        """Each parameter's `estimate` and `prior`."""
        return _coef(self._fit, self._priors, {"estimate": self._fit._solution.theta.copy()})

    def states(self, kind: str = "smoothed", **options: Any) -> xr.Dataset:
        """The hidden states at the mode; see `Fit.states`."""
        return self._fit.states(kind, **options)

    def stability(self, states: Any = None) -> xr.Dataset:
        """The stability metrics at the mode; see `Fit.stability`."""
        return self._fit.stability(states)

    def _sections(self) -> list[Section]:
        line = f"Log-likelihood {self.loglik:.3f}."
        return _opening("Posterior mode", line, self.warnings, self.coef())


class Posterior(Printed, PosteriorPresentation):
    """Draws from the posterior, as `fit.posterior` returns them.

    In every summary `estimate` is the posterior mean, `se` the posterior standard deviation, and
    `lower` and `upper` bound the central credible interval.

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
    warnings : tuple of str
    """

    def __init__(self, fit: Fit, priors: Priors, mode: Mode, sample: Sample) -> None:
        self._fit, self._priors, self._theta = fit, priors, sample.theta
        self._model = fit._problem.model
        self.k = sample.weights.k
        self.effective_draws = float(min(sample.weights.effective, len(sample.theta)))
        self.reliable, self.anneal, self.trace = bool(sample.reliable), sample.steps, sample.trace
        self.mode = PenalisedFit(fit, priors, mode)
        self.warnings = tuple(credible.cautions(self._model, fit._solution, priors, sample))

    @property
    def params(self) -> xr.Dataset:
        """The posterior means of the matrices, laid out as `fit.params`.

        A stationary start is not a parameter, so then x0 and V0 are left out.
        """
        params = _at(self._fit, self._theta.mean(axis=0)).params
        return params.drop_vars(["x0", "V0"]) if self._model.stationary else params

    @property
    def draws(self) -> xr.Dataset:
        """The draws over (chain, draw), as ArviZ reads them. They have equal weights.

        `theta` has every parameter by name. The estimated matrices that do not change with time
        are laid out as in `fit.params`. Where B is estimated or stable there are also `omega`
        and the seven stability metrics, NaN in a draw for which they do not exist.
        """
        lead, params = ("chain", "draw"), self._fit.params
        variables: dict[str, Any] = {"theta": ((*lead, "parameter"), self._theta[None].copy())}
        for letter, M in self._model.matrices.items():
            if M.names and not M.varies:
                variables[letter] = (*lead, *params[letter].dims), self._matrix(letter)[None]
        if self._has_stability:
            for name, (dims, values) in self._stability(None)[0].items():
                variables[name] = (*lead, *dims), values[None]
        used = dict.fromkeys(dim for dims, _ in variables.values() for dim in dims)
        coords: dict[Any, Any] = {dim: params[dim].values for dim in used if dim in params.coords}
        coords |= {"chain": [0], "draw": np.arange(len(self._theta))}
        coords["parameter"] = list(self._model.names)
        attrs = {"pareto_k": self.k, "effective_draws": self.effective_draws}
        return xr.Dataset(variables, coords, attrs)

    @property
    def p_stable(self) -> float:
        """The probability that B is stable; NaN under a stationary start, which assumes it."""
        stable = self._stability(None)[1]
        return np.nan if self._model.stationary else stable

    def coef(self, *, level: float = 0.95) -> pd.DataFrame:
        """By parameter: `estimate`, `se`, `lower`, `upper`, `median`, `p_positive` and `prior`."""
        columns = credible.summarise(self._theta, level)
        return _coef(self._fit, self._priors, columns | {"p_positive": (self._theta > 0).mean(0)})

    def interactions(self, *, level: float = 0.95) -> xr.Dataset:
        """B's cells: `estimate`, `se`, `lower`, `upper`, `median`, `p_positive`, `p_negative`."""
        B, like = self._matrix("B"), self._fit.params["B"]
        signs = {"p_positive": (B > 0).mean(axis=0), "p_negative": (B < 0).mean(axis=0)}
        columns = credible.summarise(B, level) | signs
        return xr.Dataset({name: like.copy(data=values) for name, values in columns.items()})

    def stability(self, states: Any = None, *, level: float = 0.95) -> xr.Dataset:
        """The seven stability metrics, `omega` and `correlation`, with `p_stable`.

        Each has a first dimension `statistic`: estimate, se, lower, upper, median. Ω, reactivity
        and the return time exist only for a stable B, so they are summarised over the stable
        draws. They grow without limit near instability: prefer their medians to their means.

        Parameters
        ----------
        states : names or positions, optional
            A sub-community. The other states are held at their means.
        level : float
        """
        names = self._model.states
        keep = None if states is None else arguments.positions(states, names, "states")
        metrics, stable = self._stability(keep)
        variables: dict[str, Any] = {
            name: (("statistic", *dims), np.array([*credible.summarise(values, level).values()]))
            for name, (dims, values) in metrics.items()
        }
        assumed = self._model.stationary and (keep is None or len(keep) == len(names))
        variables["p_stable"] = np.nan if assumed else stable
        if stable < 1:
            warn(_instability(stable))
        kept = list(names) if keep is None else [names[i] for i in keep]
        coords = {"statistic": list(credible.STATISTICS), "state": kept, "state_2": kept}
        return xr.Dataset(variables, coords, {"level": level, "step": self._fit._y.step})

    def impulse_response(
        self,
        steps: int,
        orthogonal: bool = False,
        *,
        cumulative: bool = False,
        order: Any = None,
        level: float = 0.95,
    ) -> xr.Dataset:
        """`Fit.impulse_response` over the draws: `estimate`, `se`, `lower`, `upper`, `median`."""
        curve = shocks.impulse_response(self._model.states, steps, orthogonal, cumulative, order)
        return self._band(curve, level)

    def variance_decomposition(
        self, steps: int, *, order: Any = None, level: float = 0.95
    ) -> xr.Dataset:
        """`Fit.variance_decomposition` over the draws, laid out as `impulse_response`."""
        return self._band(shocks.variance_decomposition(self._model.states, steps, order), level)

    def _band(self, curve: shocks.Curve, level: float) -> xr.Dataset:
        arguments.require_room(len(self._theta) * curve.size, "steps")
        summary = credible.summarise(curve.evaluate(*self._dynamics), level)
        variables = {name: curve.label(values) for name, values in summary.items()}
        return xr.Dataset(variables, attrs={"level": level, "step": self._fit._y.step})

    def _matrix(self, letter: str) -> np.ndarray:
        """The draws of a matrix, shaped as in `fit.params`."""
        values = credible.matrix_draws(self._model, letter, self._theta)
        if letter == "B" and self._model.lags > 1:
            return np.array([by_lag(B, len(self._model.states)) for B in values])
        return values[(slice(None), *map(slice, self._fit._params[letter].shape))]

    @cached_property
    def _dynamics(self) -> tuple[np.ndarray, np.ndarray]:
        """The draws of B (n, lags, m, m) and Q (n, m, m)."""
        shape = self._fit._dynamics().B.shape
        return self._matrix("B").reshape(-1, *shape), self._matrix("Q")

    @cached_property
    def _has_stability(self) -> bool:
        try:
            return self._stability(None)[1] > 0 or bool(self._model.matrices["B"].names)
        except ModelError:  # B or Q changes with time
            return False

    def _stability(self, keep: Any) -> tuple[dict[str, tuple[tuple[str, ...], np.ndarray]], float]:
        """Each metric's dimensions and draws, and the share of draws that are stable."""
        found = stability_arrays(*self._dynamics, keep)
        dims = dict.fromkeys(METRICS, ()) | dict.fromkeys(
            ("omega", "correlation"), ("state", "state_2")
        )
        return {k: (d, found[k]) for k, d in dims.items()}, float(found["is_stationary"].mean())

    def _sections(self) -> list[Section]:
        method = f"annealed over {self.anneal} steps" if self.anneal else "importance-weighted"
        line = (
            f"{len(self._theta)} draws from a variational approximation, {method}: Pareto k "
            f"{self.k:.2f}, {self.effective_draws:.0f} effective. Intervals hold 95%."
        )
        found = _opening("Posterior", line, self.warnings, self.coef().drop(columns="median"))
        if self._has_stability:
            metrics, stable = self._stability(None)
            rows = {
                words: credible.summarise(metrics[name][1], 0.95)
                for name, (words, _) in METRIC_NAMES.items()
            }
            table = pd.DataFrame(list(rows.values()), list(rows)).astype(float)
            if self._model.stationary:
                line = "The start is stationary, which assumes that B is stable."
            else:
                line = _instability(stable) if stable < 1 else "B is stable in every draw."
            found.append(tabled("Stability", table, line))
        return found


def _instability(stable: float) -> str:
    return (
        f"B is stable in {stable:.1%} of the draws. Ω, reactivity and the return time do not "
        "exist in the others, so their summaries hold only given that B is stable."
    )
