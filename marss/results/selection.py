"""Find the sparse food web that the data support."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from marss import arguments
from marss.analysis.selection import links, subsets
from marss.analysis.selection.lag_order import penalty
from marss.analysis.selection.links import Rules, Web
from marss.analysis.selection.stepwise import Search
from marss.analysis.selection.subsets import Ranking
from marss.data.table import Table, as_covariates, as_table, require_variation
from marss.display.text.sections import Printed, Section, number, warned
from marss.errors import DataError, DataWarning, ModelError, warn
from marss.estimation import least_squares
from marss.estimation.likelihood.maximise import maximise
from marss.estimation.likelihood.starts import Starts
from marss.estimation.setup import problem_for, require_estimable
from marss.model.spec import Model, as_model
from marss.model.webs import Pruner
from marss.parallel import check_executor
from marss.results.fit import Fit
from marss.results.var import VarFit

_CRITERIA = {"bic": "BIC", "aicc": "AICc"}
_MOST_KEPT = 1000
_AFTER_SELECTION = (
    "These links were chosen with the same data that estimate them, so the best fit's intervals "
    "are too narrow, its p-values too small, and its weak links overstated. Report the support for "
    "each link with them."
)


def select_interactions(
    y: Any,
    model: Model | None = None,
    c: Any = None,
    d: Any = None,
    *,
    method: str = "state-space",
    lags: int | None = None,
    criterion: str = "bic",
    required: Any = None,
    forbidden: Any = None,
    signs: Any = None,
    keep: int = 10,
    executor: Any = None,
) -> Selection:
    """Choose which cells of B and C are zero, by BIC or AICc.

    A link is named by a (source, state) pair, as in ``("pike", "roach")`` for the effect of pike
    on roach. The source may be a covariate, and a third item picks one lag. Each state's effect on
    itself at lag 1 stays in unless it is forbidden.

    Parameters
    ----------
    y, c, d
        As in `marss.fit`.
    model : Model, optional
        The fullest model. The search covers each cell of B and C that is a parameter of its own;
        fixed, shared and linear cells stay as they are.
    method : {"state-space", "least-squares"}
        "state-space" allows for observation error and gaps, and searches stepwise, so it can miss
        the best web. "least-squares" ranks every web exactly, for `marss.fit_var` with a diagonal
        Q; it takes no `model` or `d`.
    lags : int, optional
        The default is the model's, or 1.
    criterion : {"bic", "aicc"}
        BIC keeps fewer false links. AICc misses fewer weak ones.
    required, forbidden : pairs or matrix, optional
        Links that every web has, or none has. A matrix is laid out like B, with True at a link.
    signs : mapping or matrix, optional
        Such as ``{("pike", "roach"): "-"}``, or a matrix of -1, 0 and 1. Such a link is kept only
        if its estimate has that sign.
    keep : int
        How many webs to list, the best included.
    executor : optional
        For the state-space search: a number of threads, a `concurrent.futures` executor or a Dask
        client. The default is a thread for each core. The result does not depend on it.

    Returns
    -------
    Selection
    """
    method = arguments.choice(method, ("state-space", "least-squares"), "method")
    criterion = arguments.choice(criterion, _CRITERIA, "criterion")
    if arguments.count(keep, "keep") > _MOST_KEPT:
        raise ModelError(f"keep can be at most {_MOST_KEPT}; got {keep}.")
    check_executor(executor)
    if method == "least-squares" and (model is not None or d is not None):
        raise ModelError(
            'method="least-squares" takes no model or d. Use forbidden=, lags= and c=.'
        )
    model = as_model(model)
    if lags is not None:
        if model.lags not in (1, arguments.count(lags, "lags")):
            raise ModelError(f"lags is {lags}, but the model has {model.lags}. Give only one.")
        model = model.replace(lags=lags)
    table = as_table(y)
    require_variation(table)
    inputs = as_covariates(c, table, "c"), as_covariates(d, table, "d")
    stated = partial(links.rules, required=required, forbidden=forbidden, signs=signs)
    if method == "least-squares":
        result = _exact(table, inputs[0], model.lags, stated, criterion, keep)
    else:
        result = _stepwise(table, inputs, model, stated, criterion, keep, executor)
    for message in (*result.warnings, *result.best.warnings):
        warn(message)
    return result


def _exact(
    y: Table, c: Table | None, lags: int, stated: Callable[..., Rules], criterion: str, keep: int
) -> Selection:
    data = least_squares.lay_out(y, c, lags)
    rules = stated(Web(data.names, lags, data.covariates))
    refit = partial(VarFit, y, c, data, diagonal=True)
    full = refit(rules.required | rules.optional)
    if np.isnan(full.loglik):
        raise DataError(f"In the fullest web, {least_squares.DEGENERATE}")
    if full.n_steps < len(y.time) - lags:
        warn(least_squares.sample_note(y, data), DataWarning)
    cost = _cost(criterion, full.n_params - int(rules.optional.sum()), full.n_obs)
    ranking = subsets.search(data, rules, cost, keep)
    how = f"exact search by least squares, over {ranking.evaluated:,} subsets"
    return Selection(rules, ranking, criterion, how, [partial(refit, web) for web in ranking.webs])


def _stepwise(
    y: Table,
    inputs: tuple[Table | None, Table | None],
    model: Model,
    stated: Callable[..., Rules],
    criterion: str,
    keep: int,
    executor: Any,
) -> Selection:
    compiled = problem_for(model, y, *inputs).model
    pruner = Pruner(model, compiled)
    rules = stated(Web(compiled.states, compiled.lags, compiled.covariates), cells=pruner)
    problem = problem_for(pruner.keeping(rules.required | rules.optional), y, *inputs)
    require_estimable(problem)
    n_obs = int(np.isfinite(y.values).sum())
    cost = _cost(criterion, problem.model.n_params - int(rules.optional.sum()), n_obs)
    ranking, thetas = Search(problem, rules, cost, executor).run(keep)
    lifted = Starts(problem).lifted
    refits = [
        partial(
            _finish,
            pruner,
            web,
            y,
            inputs,
            dict(zip(problem.model.names, lifted(theta), strict=True)),
        )
        for web, theta in zip(ranking.webs, thetas, strict=True)
    ]
    how = f"stepwise search of state-space models, with {ranking.evaluated:,} fits"
    return Selection(rules, ranking, criterion, how, refits)


def _finish(
    pruner: Pruner,
    web: np.ndarray,
    y: Table,
    inputs: tuple[Table | None, Table | None],
    start: dict[str, float],
) -> Fit:
    model = pruner.keeping(web)
    problem = problem_for(model, y, *inputs)
    theta = np.array([start[name] for name in problem.model.names])
    return Fit(model, y, *inputs, maximise(problem, None, [theta]), problem)


def _cost(criterion: str, fewest: int, n_obs: int) -> Callable[[int], float]:
    if n_obs <= fewest + 1:
        raise DataError(
            f"The data are too few: {n_obs} observations, and even the sparsest web has {fewest} "
            "parameters."
        )
    return lambda optional: penalty(criterion, fewest + optional, n_obs)


class Selection(Printed):
    """What `marss.select_interactions` found. Printing it gives its `summary`.

    Attributes
    ----------
    best : Fit or VarFit
        The fit of the best web.
    criterion : str
    warnings : tuple of str
        What calls for care in the search. The best fit has its own.
    """

    def __init__(
        self, rules: Rules, ranking: Ranking, criterion: str, how: str, refits: list[Any]
    ) -> None:
        self._rules, self._ranking, self._how, self._refits = rules, ranking, how, refits
        self.best: Fit | VarFit = refits[0]()
        self.criterion, self.warnings = criterion, (*ranking.notes, _AFTER_SELECTION)

    def fit(self, rank: int) -> Fit | VarFit:
        """The fit of a web in `models`: 1 is the best, 2 the first runner-up."""
        if arguments.count(rank, "rank") > len(self._refits):
            raise ModelError(f"rank is {rank}, but only {len(self._refits)} webs were kept.")
        if rank == 1:
            return self.best
        fit = self._refits[rank - 1]()
        for message in fit.warnings:
            warn(message)
        return fit

    @property
    def models(self) -> pd.DataFrame:
        """The best web and the runners-up, by rank, with the links each has added or dropped.

        `delta` is the criterion less the best's. `weight` is exp(-delta / 2) as a share of all
        the webs compared, listed or not.
        """
        ranking, best = self._ranking, self._ranking.webs[0]
        extra = (ranking.webs.sum(axis=(1, 2)) - best.sum()).astype(int)
        table = {
            "loglik": ranking.loglik,
            "n_params": self.best.n_params + extra,
            self.criterion: ranking.score,
            "delta": ranking.score - ranking.score[0],
            "weight": ranking.weight,
            "added": [self._rules.web.listed(web & ~best) for web in ranking.webs],
            "dropped": [self._rules.web.listed(best & ~web) for web in ranking.webs],
        }
        return pd.DataFrame(table, pd.RangeIndex(1, len(extra) + 1, name="rank"))

    @property
    def links(self) -> pd.DataFrame:
        """A row for each (source, state), and lag if there are several.

        `selected` and `estimate` are those of the best web. `support`, from 0 to 1, is the weight
        of evidence for the link. `status` is "searched", "required" or "forbidden".
        """
        rules, d = self._rules, self.best._dynamics()
        status = np.select([rules.required, rules.optional], ["required", "searched"], "forbidden")
        columns = {
            "selected": self._ranking.webs[0],
            "estimate": np.hstack([*d.B, *([] if d.C is None else [d.C])]),
            "support": self._ranking.support,
            "status": status,
        }
        index = pd.MultiIndex.from_tuples(
            [
                (source, state, lag)
                for source, lag in rules.web.sources
                for state in rules.web.names
            ],
            names=["source", "state", "lag"],
        )
        table = pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)
        return table.droplevel("lag") if rules.web.lags == 1 else table

    @property
    def support(self) -> xr.DataArray:
        """The support for each cell of B, laid out like ``best.params.B``."""
        B = self.best.params["B"]
        values = least_squares.split(self._ranking.support, self._rules.web.lags)[0]
        return B.copy(data=values.reshape(B.shape).copy()).rename("support")

    def _sections(self) -> list[Section]:
        rules, name, table = self._rules, _CRITERIA[self.criterion], self.links
        table["link"] = [rules.web.describe(i, j) for j, i in np.ndindex(rules.web.shape[::-1])]
        shown = table[table["selected"] | (table["support"] >= 0.2)]
        rows = [
            (
                row.link,
                number(row.estimate) if row.selected else ".",
                f"{row.support:.2f}",
                "required" * (row.status == "required"),
            )
            for row in shown.sort_values(["status", "support"], ascending=False).itertuples()
        ]
        rivals = [
            (
                str(rank),
                f"{row.delta:.2f}",
                f"{row.weight:.3f}",
                "; ".join(
                    f"{word} {row[key]}"
                    for word, key in (("with", "added"), ("without", "dropped"))
                    if row[key]
                ),
            )
            for rank, row in self.models.iterrows()
        ]
        kept = int((self._ranking.webs[0] & rules.optional).sum())
        overview = (
            f"The best web by {name} keeps {kept} of {rules.optional.sum()} optional links "
            f"({self._how}). Log-likelihood {self.best.loglik:.3f}, {name} "
            f"{getattr(self.best, self.criterion):.2f}."
        )
        about = (
            "The effect of the first on the second. A dot is a near miss, left out of the best web."
        )
        return [
            Section("Food-web search", (overview,)),
            *warned((*self.best.warnings, *self.warnings)),
            Section("Links", (about,), (("", "estimate", "support", "note"), *rows)),
            Section("Best webs", (), (("rank", f"Δ{name}", "weight", "note"), *rivals)),
        ]
