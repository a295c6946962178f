"""Standard errors, intervals and the bootstrap."""

from __future__ import annotations

from collections.abc import Callable
from difflib import get_close_matches
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from marss import arguments
from marss.analysis.estimators.cautions import listed
from marss.errors import ModelError, warn

if TYPE_CHECKING:
    from marss.analysis.uncertainty.information import Covariance
    from marss.analysis.uncertainty.intervals import Draws, Matrices
    from marss.dynamics import Dynamics
    from marss.estimation.likelihood.maximise import Solution
    from marss.estimation.problem import Problem
    from marss.results.bootstrap import Bootstrap


class UncertaintyMethods:
    """The methods of Fit that say how sure its estimates are."""

    _problem: Problem
    _solution: Solution
    _dynamics: Callable[..., Dynamics]

    def coef(self, information: str = "observed", *, level: float = 0.95) -> pd.DataFrame:
        """The parameters, with standard errors from the inverse of the information.

        An interval is estimate ± z·se. For a variance it is made on the log scale, so it stays
        positive. Both rest on large samples: for a short series, see `bootstrap` and `profile`.

        Parameters
        ----------
        information : {"observed", "harvey"}
            The curvature of the log-likelihood, from its exact gradient; or Harvey's (1989)
            matrix of first derivatives, which R's MARSS uses.
        level : float
            The coverage of `lower` and `upper`.

        Returns
        -------
        pandas.DataFrame
            Rows such as "B.B12"; columns `estimate`, `se`, `lower`, `upper` and `note`. A
            parameter whose note is "boundary", "not identified" or "not at a maximum" has NaN
            for its error and limits. "near zero" marks a variance smaller than its error, and
            "not converged" every parameter of such a fit.
        """
        from marss.analysis.uncertainty.information import KINDS

        kind = arguments.choice(information, KINDS, "information")
        table = self._coef(kind, arguments.probability(level))
        # The fit itself has warned of the boundaries and ridges that it found.
        told = self._solution.boundary.copy()
        if self._solution.unidentified is not None:
            told |= self._solution.unidentified
        if reasons := missing_errors(table[~told], kind):
            warn(" ".join(reasons))
        return table

    def profile(
        self, parameters: Any = None, *, level: float = 0.95, executor: Any = None
    ) -> pd.DataFrame:
        """Profile-likelihood intervals: the values that a likelihood-ratio test does not reject.

        They follow the likelihood's real shape, so they suit variances at or near zero. Each
        takes about twenty fits.

        Parameters
        ----------
        parameters : str or list of str, optional
            Rows of `coef`, such as "R.diag", or the letter of a matrix. The default is all.
        level : float
        executor : int, concurrent.futures.Executor or distributed.Client, optional
            As in `bootstrap`.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `lower`, `upper` and `note`. A limit that the data do not set is infinite,
            and one that could not be found is NaN.
        """
        from marss.analysis.uncertainty.profile import SAME_MAXIMUM, Limits, profile_limits
        from marss.parallel import repeat

        names = self._problem.model.names
        chosen = _positions(parameters, names)
        work = partial(profile_limits, self._problem, self._solution, arguments.probability(level))
        table = pd.DataFrame(
            list(repeat(work, chosen, executor=executor, label="profiles")),
            pd.Index([names[i] for i in chosen], name="parameter"),
            list(Limits._fields),
        )
        table.insert(0, "estimate", self._solution.theta[chosen])
        if (gain := table.pop("gain").max()) > SAME_MAXIMUM:
            warn(
                f"A profile rose {gain:.2f} above this fit's log-likelihood, so the fit is not at "
                "the highest maximum and the intervals are too wide. Fit again with restarts=20."
            )
        if len(lost := table.index[table[["lower", "upper"]].isna().any(axis=1)]):
            warn(f"A limit is missing for {listed(lost)}. The column `note` says why.")
        return table

    def bootstrap(
        self, n: int = 1000, seed: Any = None, executor: Any = None, *, method: str = "parametric"
    ) -> Bootstrap:
        """Make n new data sets from the fit, with the real data's gaps, and fit each of them.

        Parameters
        ----------
        n : int
            The number of replicates.
        seed : int or Generator, optional
            One seed gives the same numbers on any executor.
        executor : int, concurrent.futures.Executor or distributed.Client, optional
            The default is a thread for each core; a number is that many threads.
        method : {"parametric", "innovations"}
            Simulate normal errors, or resample the fit's standardised one-step errors, which
            does not assume that they are normal.

        Returns
        -------
        Bootstrap
            Intervals for the parameters, Ω, the stability metrics and impulse responses; their
            bias; and AICb.
        """
        from marss.results.bootstrap import Bootstrap

        result = Bootstrap(*self._bootstrap_parts(n, seed, executor, method), method=method.lower())
        for message in result.warnings:
            warn(message)
        return result

    def _bootstrap_parts(
        self, n: int, seed: Any, executor: Any, method: str
    ) -> tuple[Draws, Dynamics | str, Matrices]:
        from marss.analysis.uncertainty.resampling import dynamics_of, replicate

        draws = replicate(self._problem, self._solution, n, seed, executor, method)
        matrices = partial(dynamics_of, self._problem.model)
        try:
            return draws, self._dynamics(), matrices
        except ModelError as reason:
            return draws, str(reason), matrices

    @cached_property
    def _covariances(self) -> dict[str, Covariance]:
        return {}

    def _inverse_information(self, kind: str) -> Covariance:
        from marss.analysis.uncertainty.information import covariance

        if kind not in self._covariances:
            self._covariances[kind] = covariance(self._problem, self._solution, kind)
        return self._covariances[kind]

    def _covariance(self) -> np.ndarray:
        """Cov(θ̂) from the observed information; NaN in the rows and columns where unknown."""
        return self._inverse_information("observed").matrix

    def _coef(self, kind: str = "observed", level: float = 0.95) -> pd.DataFrame:
        """`coef`, silently."""
        from marss.analysis.uncertainty.information import NEAR_ZERO, variance_floors, wald_limits

        model, estimate = self._problem.model, self._solution.theta.copy()
        matrix, notes = self._inverse_information(kind)
        se, floor = np.sqrt(matrix.diagonal()), variance_floors(model)
        lower, upper = wald_limits(estimate, se, floor, level)
        notes = np.where((notes == "") & (se > estimate - floor), NEAR_ZERO, notes)
        table = {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "note": notes}
        return pd.DataFrame(table, pd.Index(model.names, name="parameter"))


def missing_errors(table: pd.DataFrame, kind: str = "observed") -> list[str]:
    """Sentences on the rows of `coef` whose errors are missing or cannot be trusted."""
    from marss.analysis.uncertainty.information import (
        BOUNDARY,
        NO_MAXIMUM,
        UNCONVERGED,
        UNIDENTIFIED,
    )

    held = " The other intervals take that as known, so may be too narrow; fit.profile() does not."
    sentences = {
        UNCONVERGED: "The fit did not converge, so its standard errors are not reliable.",
        BOUNDARY: "No standard error for {} (on a boundary)." + held * (kind == "observed"),
        UNIDENTIFIED: "No standard error for {} (not identified by these data).",
        NO_MAXIMUM: "No standard error for {} (the likelihood has no peak there).",
    }
    found = ((text, table.index[table["note"] == note]) for note, text in sentences.items())
    return [text.format(listed(names, 6)) for text, names in found if len(names)]


def _positions(asked: Any, names: tuple[str, ...]) -> list[int]:
    """Where in θ the named parameters are; a letter stands for all those of its matrix."""
    if asked is None:
        return list(range(len(names)))
    found = []
    for item in map(str, asked if np.iterable(asked) and not isinstance(asked, str) else [asked]):
        matches = [i for i, name in enumerate(names) if item in (name, name.partition(".")[0])]
        if not matches:
            near = get_close_matches(item, names, 1)
            hint = f"Did you mean {near[0]!r}?" if near else f"Choose from {listed(names)}."
            raise ModelError(f"parameters names {item!r}, which is not estimated. {hint}")
        found += matches
    return list(dict.fromkeys(found))
