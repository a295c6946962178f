"""The chapters on the states, the parameters and the diagnostics."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from marss.analysis.dynamics.causality import adjust
from marss.analysis.estimators.cautions import listed
from marss.analysis.uncertainty.quick import has_dynamics, has_errors
from marss.data.time.grid import counted, show
from marss.display.report import page
from marss.display.report.model import first
from marss.display.text import fits as summary
from marss.display.text.sections import Section, shortened, tabled
from marss.results.bootstrap import Bootstrap
from marss.results.factors import FactorFit
from marss.results.var import VarFit
from marss.uncertainty import missing_errors

_MOST_ROWS = 1000
_MOST_UNFOLDED = 40
_MOST_EVENTS = 30


def states(fit: Any, boot: Bootstrap | None) -> str:
    """The states against time; and the fitted series, where those are something else."""
    plot, (series, more) = fit.plot, first(fit._y.names)
    known = "The bands take the parameters as known."
    fitted = partial(page.figure, partial(plot.fitted, series), "Fitted series")
    if isinstance(fit, VarFit):
        return fitted(f"Each step as predicted from those before it. {known}{more}")
    chosen, rest = first(fit._problem.model.states)
    if isinstance(fit, FactorFit):
        turned = "Rotated by varimax." if fit.rotation else "Not rotated."
        parts = page.figure(partial(plot.trends, chosen), "Trends", f"{turned} {known}{rest}")
        about = "How much each series moves with each trend."
        parts += page.figure(partial(plot.loadings, bootstrap=boot), "Loadings", about)
    else:
        about = f"Given all the data. {known}{rest}"
        parts = page.figure(partial(plot.states, chosen), "States", about)
        Z = fit._values["Z"]
        if Z.ndim == 2 and set(Z.flat) <= {0, 1} and (Z.sum(axis=1) == 1).all() and not fit._d:
            return parts
    return parts + fitted(f"Each series without its observation error. {known}{more}")


def parameters(fit: Any, boot: Bootstrap | None) -> str:
    """The matrices that no other chapter shows, then every parameter with its interval."""
    found: list[Section] = []
    if isinstance(fit, VarFit):
        found += summary._least_squares_tables(fit, _MOST_ROWS)
    else:
        for one in summary._matrices(fit):
            if isinstance(fit, FactorFit) and "(Z)" in one.title:
                found.append(
                    tabled("Loadings, as drawn above", fit.loadings.to_pandas(), matrix=True)
                )
            elif not ("(B)" in one.title and has_dynamics(fit)):
                found.append(one)
        if fit.n_params and has_errors(fit):
            table = fit._coef().assign(meaning=summary._meanings(fit._problem.model))
            table = table if table["note"].any() else table.drop(columns="note")
            about = (
                "From the curvature of the likelihood; approximate, in a short series especially."
            )
            about += " Z is as estimated, before rotation." * isinstance(fit, FactorFit)
            found.append(_tabled("Parameters, with 95% intervals", table, about))
    if boot is not None:
        about = "The bias is the replicates' mean less the estimate."
        found.append(_tabled("Parameters, with 95% bootstrap intervals", boot.coef(), about))
    return "".join(page.section(one, fold=len(one.table) > _MOST_UNFOLDED) for one in found)


def _tabled(title: str, frame: Any, *lines: str) -> Section:
    return shortened(tabled(title, frame, *lines), "coef()", _MOST_ROWS)


def cautions(fit: Any, residuals: xr.Dataset) -> Iterator[str]:
    """What the standard errors and the residuals add to the fit's own warnings."""
    if not isinstance(fit, VarFit) and fit.n_params:
        if has_errors(fit):
            yield from missing_errors(fit._coef())
        else:
            yield "The model is too large for quick standard errors. fit.coef() computes them."
    faults = {
        "ljung_box": "are autocorrelated, so the model misses something: a season, a trend, a "
        "covariate or a lag. Its estimates and intervals may mislead",
        "jarque_bera": "are not normal. Look for outliers, or for counts that were not logged",
    }
    for test, fault in faults.items():
        if len(names := residuals["series"].values[_fails(residuals, test)]):
            yield f"The residuals of {listed(names, 6)} {fault}."


def _fails(residuals: xr.Dataset, test: str) -> np.ndarray:
    return adjust(residuals[f"{test}_pvalue"].values, "holm") < 0.05


def _pvalue(value: float, fails: bool) -> str:
    return "✗ " * int(fails) + summary.pvalue(value)


def diagnostics(fit: Any, residuals: xr.Dataset) -> str:
    """The tests of the residuals, the outliers and breaks, and the search."""
    tests = [
        map(_pvalue, residuals[f"{test}_pvalue"].values, _fails(residuals, test))
        for test in ("ljung_box", "jarque_bera")
    ]
    heading = ("", "independent (Ljung–Box p)", "normal (Jarque–Bera p)")
    series, more = first(fit._y.names)
    about = "If the model is right, about 1 point in 20 lies outside the grey, with no pattern."
    parts = [
        page.paragraph(
            "If the model is right, its one-step errors are independent and normal. A ✗ marks a",
            "test that fails at 5% after Holm's correction for the number of series.",
        ),
        page.table([heading, *zip(fit._y.names, *tests, strict=True)]),
    ]
    if not isinstance(fit, VarFit):
        parts.append(_events(residuals, "outlier", "series", "outlier"))
        parts.append(_events(residuals, "state_break", "state", "sudden change"))
    parts.append(page.figure(partial(fit.plot.residuals, series), "Residuals", about + more))
    if not isinstance(fit, VarFit) and fit.n_params:
        maxima = fit._solution.maxima
        reached = int((maxima > fit.loglik - 0.01).sum())
        about = (
            f"The best of {counted(len(maxima), 'start')}, of which {reached} reached this value."
        )
        parts.append(page.figure(fit.plot.convergence, "The search", about))
    return "".join(parts)


def _events(residuals: xr.Dataset, flag: str, dim: str, noun: str) -> str:
    time, names = residuals.indexes["time"], residuals[dim].values
    found = [f"{names[i]} at {show(time[t])}" for t, i in np.argwhere(residuals[flag].values)]
    where = "in the observations" if dim == "series" else "in the states"
    if not found:
        return page.paragraph(f"No {noun} stands out {where}.")
    return page.paragraph(f"{counted(len(found), noun)} {where}: {listed(found, _MOST_EVENTS)}.")
