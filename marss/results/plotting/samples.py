"""The plots of bootstraps and posteriors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from marss import arguments
from marss.analysis.dynamics.stability import METRICS
from marss.display.plots import diagnostics, intervals
from marss.display.text.fits import METRIC_NAMES
from marss.errors import warn
from marss.results.plotting.community import CommunityPlots, Plots, pick

_MOST_UNASKED = 36  # parameters


def _chosen(asked: Any, names: Sequence[str], metrics: Sequence[str] = ()) -> list[str]:
    """The names asked for; a matrix's letter stands for all its parameters."""
    if asked is None:
        if len(names) > _MOST_UNASKED:
            warn(
                f"Only the first {_MOST_UNASKED} of {len(names)} parameters are drawn. Choose "
                "others with parameters=."
            )
        return list(names[:_MOST_UNASKED])
    items = [asked] if isinstance(asked, str) or not np.iterable(asked) else asked
    groups = ([name for name in names if name.startswith(f"{item}.")] or [item] for item in items)
    known = [*names, *metrics]
    wanted = [name for group in groups for name in group]
    return [known[k] for k in pick(wanted, known, "parameters", "parameter")]


class _SamplePlots(CommunityPlots):
    _posterior = False

    def densities(self, parameters: Any = None, *, level: float = 0.95, ax: Any = None) -> Any:
        """The distribution of each parameter, with its estimate and interval.

        Parameters
        ----------
        parameters : names, optional
            Rows of `coef()`, the letter of a matrix, or stability metrics such as "reactivity".
            The default is the first 36 parameters.
        level : float
        ax : Axes or sequence of Axes, optional
        """
        draws, summary = self._draws(), self._result.coef(level=level)
        chosen = _chosen(parameters, list(draws), list(METRICS))
        if set(chosen) & set(METRICS):
            limits = self._result.stability(level=level)[list(METRICS)].to_dataframe().T
            draws = draws.assign(**self._metrics())
            summary = pd.concat([summary, limits])
        titles = {key: name for key, (name, _) in METRIC_NAMES.items()}
        draws, summary = draws[chosen].rename(columns=titles), summary.loc[chosen]
        return intervals.densities(draws, summary, level=level, smooth=self._posterior, ax=ax)

    def _draws(self) -> pd.DataFrame:
        raise NotImplementedError

    def _metrics(self) -> dict[str, np.ndarray]:
        raise NotImplementedError


class BootstrapPlots(_SamplePlots):
    """The plots of a `Bootstrap`, with its intervals."""

    def _draws(self) -> pd.DataFrame:
        return self._result.replicates[self._result._draws.ok]

    def _metrics(self) -> dict[str, np.ndarray]:
        each = self._result.stability_replicates()
        return {name: each[name].values for name in METRICS}


class PosteriorPlots(_SamplePlots):
    """The plots of a posterior, with credible intervals.

    `eigenvalues` and `stationary` are drawn at the posterior means of B and Q. In `stability` the
    dots are medians.
    """

    _posterior = True

    def lower_bound(self, *, ax: Any = None) -> Axes:
        """The variational lower bound at each iteration. It should level off."""
        return diagnostics.lower_bound(self._result.trace, ax=ax)

    def _draws(self) -> pd.DataFrame:
        return pd.DataFrame(self._result._theta, columns=list(self._result._model.names))

    def _metrics(self) -> dict[str, np.ndarray]:
        each = self._result._stability(None)[0]
        return {name: each[name][1] for name in METRICS}


class VariationalPlots(Plots):
    """The plots of the result of `marss.bayes.cgvb`."""

    def lower_bound(self, *, ax: Any = None) -> Axes:
        """The lower bound at each iteration. It should level off."""
        return diagnostics.lower_bound(self._result.trace, ax=ax)

    def densities(self, parameters: Any = None, *, level: float = 0.95, ax: Any = None) -> Any:
        """The normal density of each parameter, chosen by position; by default the first 36."""
        mean, sd = self._result.mean, self._result.sd
        names = [f"θ[{i}]" for i in range(len(mean))]
        reach = ndtri((1 + arguments.probability(level)) / 2) * sd
        summary = pd.DataFrame(
            {"estimate": mean, "lower": mean - reach, "upper": mean + reach}, names
        )
        chosen = _chosen(parameters, names)
        return intervals.densities(None, summary.assign(sd=sd).loc[chosen], level=level, ax=ax)
