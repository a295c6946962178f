"""A fit in words and tables."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from marss.analysis.estimators.cautions import listed
from marss.data.time.grid import counted, show
from marss.display.text.sections import Section, numbers, shortened, tabled, warned
from marss.errors import FitWarning, ModelError
from marss.estimation.least_squares import sample_note
from marss.uncertainty import missing_errors

if TYPE_CHECKING:
    from marss.data.table import Table
    from marss.model.compiled import Compiled
    from marss.results.fit import Fit
    from marss.results.var import VarFit

_LARGEST_GRID = 15  # rows of a matrix that is shown whole
# Printing a fit must be quick, so beyond these it leaves the standard errors to fit.coef().
_MOST_PARAMETERS = 300
_MOST_WORK = 3e9  # multiply-adds
_FAINTEST_CYCLE = 0.01  # the share left after one turn
METRIC_NAMES = {
    "return_rate_mean": ("return rate", "share of a disturbance left after one step"),
    "return_rate_variance": ("return rate of the variance", "the same, for the variance"),
    "return_time": ("return time", "steps for a disturbance to fall to 37%"),
    "interaction_variance": ("det(B)²", "share of Ω's volume due to interactions"),
    "interaction_variance_scaled": ("det(B)², scaled", "the same, per species"),
    "reactivity": ("reactivity", "average pull back towards the mean in one step"),
    "reactivity_worst_case": ("worst-case reactivity", "above 0, some disturbances grow at first"),
}
_TITLES = {
    "Q": "Process covariance (Q)",
    "R": "Observation covariance (R)",
    "Z": "How the series see the states (Z)",
    "C": "Effects of covariates on the states (C)",
    "D": "Effects of covariates on the observations (D)",
}

# What a parameter is: in one cell, in one cell on the diagonal, and shared between cells.
_MEANINGS = {
    "B": ("effect of {1} on {0}", "effect of {0} on itself", "interaction"),
    "U": ("growth of {0}", "", "growth"),
    "C": ("effect of {1} on {0}", "", "covariate effect"),
    "Q": ("process covariance", "process variance", ""),
    "Z": ("loading of {0} on {1}", "", "loading"),
    "A": ("level of {0}", "", "level"),
    "D": ("effect of {1} on observed {0}", "", "covariate effect"),
    "R": ("observation covariance", "observation variance", ""),
    "x0": ("start of {0}", "", "start"),
    "V0": ("initial covariance", "initial variance", ""),
}


def sections(fit: Fit) -> list[Section]:
    """Everything that the summary says, warnings first."""
    found = [*_opening(_overview(fit), fit), *_matrices(fit), *_intervals(fit)]
    return found + _stability(fit, fixed=not fit._problem.model.matrices["B"].names)


def least_squares_sections(fit: VarFit) -> list[Section]:
    """The same for a least-squares fit."""
    found, params = _opening(_least_squares_overview(fit), fit), fit.params
    for k, B in enumerate(params["B"]):
        found.append(_interactions(B, k, fit.lags, B.values == 0))
    return [*found, *_least_squares_tables(fit), *_stability(fit, fixed=False)]


def _opening(overview: Section, fit: Fit | VarFit) -> list[Section]:
    return [overview, *warned(fit.warnings), *[Section("Data", fit._y.notes)] * bool(fit._y.notes)]


def _span(y: Table) -> str:
    length = f" of {y.step}" * (y.step != "1 step")
    return f"{counted(len(y.time), 'step')}{length}, {show(y.time[0])} to {show(y.time[-1])}"


def _criteria(fit: Fit | VarFit) -> str:
    return (
        f"Log-likelihood {fit.loglik:.3f}, AIC {fit.aic:.2f}, AICc {fit.aicc:.2f}, "
        f"BIC {fit.bic:.2f}."
    )


def _least_squares_overview(fit: VarFit) -> Section:
    y = fit._y
    lines = (
        f"{len(y.names)} series ({listed(y.names, 6)}); {_span(y)}.",
        f"MAR({fit.lags}) without observation error; {fit.n_params} parameters estimated.",
        sample_note(y, fit._data),
        _criteria(fit),
    )
    return Section("Least-squares fit", lines)


def _least_squares_tables(fit: VarFit, most: int = 60) -> list[Section]:
    explained = {"R²": fit.r_squared, "conditional R²": fit.conditional_r_squared}
    about = "The conditional R² is that of the growth rates."
    table = fit.coef()
    table["pvalue"] = [pvalue(value) for value in table["pvalue"]]
    return [
        _grid(_TITLES["Q"], "", fit.params["Q"], ~fit._free_Q),
        tabled("Variance explained", xr.Dataset(explained).to_pandas(), about),
        shortened(tabled("Coefficients, with 95% intervals", table), "fit.coef()", most),
    ]


def pvalue(value: float) -> str:
    return "n/a" if np.isnan(value) else "< 0.001" if value < 0.001 else f"{value:.3f}"


def _overview(fit: Fit) -> Section:
    y, model, solution = fit._y, fit._problem.model, fit._solution
    missing = 1 - fit.n_obs / y.values.size
    verdict = "Converged" if fit.converged else "Did NOT converge"
    lines = [
        f"{len(y.names)} series ({listed(y.names, 6)}), {counted(len(model.states), 'state')}; "
        f"{_span(y)}; {fit.n_obs} observations ({missing:.0%} missing).",
        f"{verdict} after {counted(len(solution.history) - 1, 'iteration')}; "
        f"{counted(fit.n_params, 'parameter')} estimated.",
        _criteria(fit),
    ]
    if solution.unidentified is None and not solution.degenerate:
        lines.append("The model is too large or too unstable to check that it is identified.")
    return Section("State-space fit", tuple(lines))


def _grid(title: str, about: str, matrix: xr.DataArray, blank: np.ndarray | None = None) -> Section:
    values, (rows, cols) = matrix.values, (matrix[dim].values for dim in matrix.dims)
    if max(values.shape) > _LARGEST_GRID:
        return Section(title, (f"{len(rows)} x {len(cols)}: too large to show here.",))
    cells = np.reshape(numbers(values), values.shape).tolist()
    for i, j in np.argwhere(blank) if blank is not None else ():
        cells[i][j] = "."
    body = [(str(name), *row) for name, row in zip(rows, cells, strict=True)]
    return Section(title, (about,) if about else (), (("", *map(str, cols)), *body))


def _interactions(B: xr.DataArray, k: int, lags: int, blank: np.ndarray) -> Section:
    later = f"{k + 1} steps" if k else "one step"
    about = f"The effect of each column on each row, {later} later; a dot is fixed at 0."
    return _grid("Interactions (B)" + f" at lag {k + 1}" * (lags > 1), about, B, blank)


def _matrices(fit: Fit) -> list[Section]:
    model, params, found = fit._problem.model, fit._params, []
    M, m = model.matrices, len(model.states)
    if not M["B"].varies and (M["B"].names or not np.array_equal(M["B"].fixed[0], np.eye(m))):
        for k in range(model.lags):
            B = params["B"][k] if model.lags > 1 else params["B"]
            blank = ~M["B"].nonzero[0, :m, k * m : (k + 1) * m]
            found.append(_interactions(B, k, model.lags, blank))
    for letter, title in _TITLES.items():
        if letter in params and not M[letter].varies:
            nonzero = M[letter].nonzero[0][tuple(map(slice, params[letter].shape))]
            if letter in "QR":
                shown = bool(nonzero.sum() > nonzero.diagonal().sum())
            else:
                shown = letter != "Z" or bool(M["Z"].names)
            if shown:
                found.append(_grid(title, "", params[letter], ~nonzero))
    columns = {"level (A)": "A", "observation variance (R)": "R"}
    by_state = {"growth (U)": "U", "process variance (Q)": "Q"}
    if not model.stationary and model.lags == 1:
        by_state["start (x0)"] = "x0"
    if model.series == model.states:
        found.append(_listing(fit, "Each species", model.series, by_state | columns))
    else:
        found.append(_listing(fit, "Each state", model.states, by_state))
        found.append(_listing(fit, "Each series", model.series, columns))
    if varying := [letter for letter in M if M[letter].varies]:
        found.append(Section("Changing with time", (f"{', '.join(varying)}: see fit.params.",)))
    return [section for section in found if section.lines or section.table]


def _listing(fit: Fit, title: str, names: tuple[str, ...], letters: dict[str, str]) -> Section:
    M, columns = fit._problem.model.matrices, {}
    for heading, letter in letters.items():
        if not M[letter].varies and (letter in "QR" or M[letter].nonzero.any()):
            values = fit._values[letter]
            columns[heading] = (values.diagonal() if values.ndim == 2 else values)[: len(names)]
    if not columns:
        return Section(title)
    return shortened(tabled(title, pd.DataFrame(columns, list(names))), "fit.params")


def _intervals(fit: Fit) -> list[Section]:
    problem, size, title = fit._problem, fit.n_params, "Parameters, with 95% intervals"
    if not size:
        return []
    w, widest = problem.layout.w, problem.layout.n * problem.layout.correlated
    one_pass = (6 * w * len(problem.y) + 3 * fit.n_obs) * w**2 + fit.n_obs * widest**2
    if size > _MOST_PARAMETERS or 2 * size * one_pass > _MOST_WORK:
        return [Section(title, ("In a model this large they take a while: call fit.coef().",))]
    table = fit._coef()
    meanings = [
        note.upper() + ": " * bool(note) + meaning
        for note, meaning in zip(table["note"], _meanings(problem.model), strict=True)
    ]
    about = "From the curvature of the likelihood; approximate, in a short series especially."
    shown = table.drop(columns="note").assign(meaning=meanings)
    return [shortened(tabled(title, shown, about, *missing_errors(table)), "fit.coef()")]


def _meanings(model: Compiled) -> list[str]:
    """Each parameter in words."""
    found, sources = [], {"C": model.covariates, "D": model.d_covariates}
    for letter, M in model.matrices.items():
        rows, (single, diagonal, shared) = model.labels(letter), _MEANINGS[letter]
        columns = sources.get(letter, rows if letter == "R" else model.labels("B"))
        for k in range(len(M.names)):
            own = M.param == k
            cells = set(zip(M.row[own].tolist(), M.col[own].tolist(), strict=True))
            text = diagonal if diagonal and all(i == j for i, j in cells) else single
            i, j = min(cells)
            if not ((M.coefficient[own] == 1) & (M.fixed.flat[M.cell[own]] == 0)).all():
                found.append(f"part of {letter}")
            elif len(cells) > 1 and shared:
                found.append(f"{shared}, shared")
            elif letter == "B" and model.lags > 1:
                lag, j = divmod(j, len(model.states))
                text = diagonal if i == j else single
                found.append(f"{text.format(rows[i], columns[j])} at lag {lag + 1}")
            else:
                found.append(text.format(rows[i], columns[j]))
    return found


def step_note(step: str) -> str:
    """A sentence to append on the length of a step, if that is known."""
    return f" A step is {step}." * (step != "1 step")


def cycle_note(metrics: xr.Dataset) -> list[str]:
    """A sentence on the most persistent cycle, unless it is too faint to be seen."""
    period, damping = float(metrics["cycle_period"]), float(metrics["cycle_damping"])
    if damping >= 1:
        return [f"The most persistent cycle takes {period:.1f} steps, and does not fade."]
    if not (left := damping**period) > _FAINTEST_CYCLE:
        return []
    return [
        f"The most persistent cycle takes {period:.1f} steps, and keeps {left:.1%} of its size "
        "from one turn to the next."
    ]


def _stability(fit: Fit | VarFit, *, fixed: bool) -> list[Section]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            metrics = fit.stability()
    except ModelError as reason:
        return [Section("Stability", (str(reason),))]
    if not metrics["is_stationary"] and fixed:
        return [Section("Stability", ("B is fixed and not stable, so there is no Ω.",))]
    rows = {name: (float(metrics[key]), about) for key, (name, about) in METRIC_NAMES.items()}
    table = pd.DataFrame(list(rows.values()), list(rows), ["estimate", "meaning"])
    # No delta-method intervals: they cover too seldom (benchmarks/interval_coverage.py).
    line = f"Smaller means more stable.{step_note(fit._y.step)} For intervals: fit.bootstrap()."
    found = [tabled("Stability", table, line, *cycle_note(metrics))]
    if metrics["is_stationary"]:
        about = "How much the states vary, and vary together, in the long run."
        found.insert(0, _grid("Stationary covariance (Ω)", about, metrics["omega"]))
    return found
