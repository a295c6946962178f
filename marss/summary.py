"""A fit in words and tables, as plain text or as HTML."""

from __future__ import annotations

import html
import textwrap
import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from marss.analysis.cautions import listed
from marss.data.grid import count, show
from marss.errors import FitWarning, ModelError
from marss.uncertainty import missing_errors

if TYPE_CHECKING:
    from marss.model.compiled import Compiled
    from marss.results import Fit

_WIDTH = 100
_LARGEST_GRID = 15  # rows of a matrix that is shown whole
_MOST_ROWS = 60
# Printing a fit must be quick, so beyond these it leaves the standard errors to fit.coef().
_MOST_PARAMETERS = 300
_MOST_WORK = 3e9  # multiply-adds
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


class Section(NamedTuple):
    """A title, sentences, and a table whose first row and column are headings."""

    title: str
    lines: tuple[str, ...] = ()
    table: tuple[tuple[str, ...], ...] = ()


def number(value: float) -> str:
    """Three decimals, or three significant figures for the very small and the very large."""
    if not np.isfinite(value):
        return "n/a" if np.isnan(value) else str(value)
    return f"{value + 0.0:.3f}" if 1e-3 <= abs(value) < 1e6 else f"{value + 0.0:.3g}"


def sections(fit: Fit) -> list[Section]:
    """Everything that the summary says, warnings first."""
    found = [_overview(fit)]
    if fit.warnings:
        found.append(Section("Warnings", tuple(f"! {message}" for message in fit.warnings)))
    if fit._y.notes:
        found.append(Section("Data", fit._y.notes))
    return [*found, *_matrices(fit), *_intervals(fit), *_stability(fit)]


def _overview(fit: Fit) -> Section:
    y, model, solution = fit._y, fit._problem.model, fit._solution
    missing = 1 - fit.n_obs / y.values.size
    verdict = "Converged" if fit.converged else "Did NOT converge"
    lines = [
        f"{len(y.names)} series ({listed(y.names, 6)}), {count(len(model.states), 'state')}; "
        f"{len(y.time)} steps of {y.step}, {show(y.time[0])} to {show(y.time[-1])}; "
        f"{fit.n_obs} observations ({missing:.0%} missing).",
        f"{verdict} after {count(len(solution.history) - 1, 'iteration')}; "
        f"{count(fit.n_params, 'parameter')} estimated.",
        f"Log-likelihood {fit.loglik:.3f}, AIC {fit.aic:.2f}, AICc {fit.aicc:.2f}, "
        f"BIC {fit.bic:.2f}.",
    ]
    if solution.unidentified is None and not solution.degenerate:
        lines.append("The model is too large to check that every parameter is identified.")
    return Section("State-space fit", tuple(lines))


def _grid(title: str, about: str, matrix: xr.DataArray, blank: np.ndarray | None = None) -> Section:
    values, (rows, cols) = matrix.values, (matrix[dim].values for dim in matrix.dims)
    if max(values.shape) > _LARGEST_GRID:
        return Section(title, (f"{len(rows)} x {len(cols)}: too large to show here.",))
    cells = [[number(value) for value in row] for row in values]
    for i, j in np.argwhere(blank) if blank is not None else ():
        cells[i][j] = "."
    body = [(str(name), *row) for name, row in zip(rows, cells, strict=True)]
    return Section(title, (about,) if about else (), (("", *map(str, cols)), *body))


def _matrices(fit: Fit) -> list[Section]:
    model, params, found = fit._problem.model, fit._params, []
    M, m = model.matrices, len(model.states)
    if not M["B"].varies and (M["B"].names or not np.array_equal(M["B"].fixed[0], np.eye(m))):
        about = "The effect of each column on each row, {} later; a dot is fixed at 0."
        for k in range(model.lags):
            title = "Interactions (B)" + f" at lag {k + 1}" * (model.lags > 1)
            B = params["B"][k] if model.lags > 1 else params["B"]
            blank = ~M["B"].nonzero[0, :m, k * m : (k + 1) * m]
            found.append(
                _grid(title, about.format(f"{k + 1} steps" if k else "one step"), B, blank)
            )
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
            columns[heading] = values.diagonal() if values.ndim == 2 else values
    if not columns:
        return Section(title)
    body = [(name, *(number(v[i]) for v in columns.values())) for i, name in enumerate(names)]
    return shortened(Section(title, (), (("", *columns), *body)), "fit.params")


def _intervals(fit: Fit) -> list[Section]:
    problem, size, title = fit._problem, fit.n_params, "Parameters, with 95% intervals"
    if not size:
        return []
    w, widest = problem.layout.w, problem.layout.n * problem.layout.correlated
    one_pass = (6 * w * len(problem.y) + 3 * fit.n_obs) * w**2 + fit.n_obs * widest**2
    if size > _MOST_PARAMETERS or 2 * size * one_pass > _MOST_WORK:
        return [Section(title, ("In a model this large they take a while: call fit.coef().",))]
    table = fit._coef()
    rows = [
        (str(name), *map(number, values), note.upper() + ": " * bool(note) + meaning)
        for (name, *values, note), meaning in zip(
            table.itertuples(), _meanings(problem.model), strict=True
        )
    ]
    lines = ("From the curvature of the likelihood; approximate, in a short series especially.",)
    heading = ("", "estimate", "se", "lower", "upper", "meaning")
    section = Section(title, (*lines, *missing_errors(table)), (heading, *rows))
    return [shortened(section, "fit.coef()")]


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
            else:
                found.append(text.format(rows[i], columns[j]))
    return found


def shortened(section: Section, source: str) -> Section:
    """The section with a long table cut short, and a note on where the rest is."""
    if len(section.table) <= _MOST_ROWS + 1:
        return section
    note = f"The first {_MOST_ROWS} of {len(section.table) - 1} rows; {source} has them all."
    return Section(section.title, (*section.lines, note), section.table[: _MOST_ROWS + 1])


def _stability(fit: Fit) -> list[Section]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            metrics = fit.stability()
    except ModelError as reason:
        return [Section("Stability", (str(reason),))]
    if not metrics["is_stationary"] and not fit._problem.model.matrices["B"].names:
        return [Section("Stability", ("B is fixed and not stable, so there is no Ω.",))]
    rows = [
        (name, number(float(metrics[key])), about) for key, (name, about) in METRIC_NAMES.items()
    ]
    # No delta-method intervals: they cover too seldom (benchmarks/interval_coverage.py).
    lines = [f"Smaller means more stable. A step is {fit._y.step}. For intervals: fit.bootstrap()."]
    if np.isfinite(period := float(metrics["cycle_period"])):
        lines.append(
            f"The most persistent cycle takes {period:.1f} steps, and keeps "
            f"{float(metrics['cycle_damping']):.0%} of its size from one step to the next."
        )
    found = [Section("Stability", tuple(lines), (("", "estimate", "meaning"), *rows))]
    if metrics["is_stationary"]:
        about = "How much the states vary, and vary together, in the long run."
        found.insert(0, _grid("Stationary covariance (Ω)", about, metrics["omega"]))
    return found


def _printable(text: str) -> str:
    """Users' names may hold control characters, which must not reach a terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def _text_table(table: tuple[tuple[str, ...], ...]) -> list[str]:
    """Numbers to the right and words to the left; a wide table continues below."""
    columns = []
    for j, texts in enumerate(zip(*table, strict=True)):
        cells = [_printable(cell) for cell in texts]
        width, words = max(map(len, cells)), j == 0 or cells[0] in ("meaning", "note")
        columns.append([cell.ljust(width) if words else cell.rjust(width) for cell in cells])
    parts = [list(columns[0])]
    for column in columns[1:]:
        used = len(parts[-1][0])
        if used > len(columns[0][0]) and used + len(column[0]) + 4 > _WIDTH + 30:
            parts.append(list(columns[0]))
        parts[-1] = [f"{left}  {cell}" for left, cell in zip(parts[-1], column, strict=True)]
    return [f"  {line}".rstrip() for part in parts for line in part]


def to_text(found: list[Section]) -> str:
    """The sections for a terminal."""
    blocks = []
    for title, lines, table in found:
        block = [title]
        for line in map(_printable, lines):
            rest = "    " if line.startswith("! ") else "  "
            block += textwrap.wrap(line, _WIDTH, initial_indent="  ", subsequent_indent=rest)
        blocks.append("\n".join(block + (_text_table(table) if table else [])))
    return "\n\n".join(blocks)


def to_html(found: list[Section]) -> str:
    """The sections for a notebook. Every piece of text is escaped."""
    parts = []
    for title, lines, table in found:
        parts.append(f"<h4>{html.escape(title)}</h4>")
        parts += [f"<p>{html.escape(line)}</p>" for line in lines]
        rows = (
            "".join(
                f"<td>{html.escape(cell)}</td>" if i and j else f"<th>{html.escape(cell)}</th>"
                for j, cell in enumerate(row)
            )
            for i, row in enumerate(table)
        )
        if table:
            parts.append(f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>")
    return f'<div class="marss-summary tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
