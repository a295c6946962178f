"""A fit as one self-contained page; see `Fit.report`."""

from __future__ import annotations

import os
import warnings
from pathlib import Path
from typing import Any

from marss import arguments
from marss.accessors.evidence import own_bootstrap
from marss.analysis.uncertainty.quick import Quick, has_dynamics, quick_bootstrap
from marss.data.files.writing import write_atomically
from marss.display.report import community, estimates, model, page
from marss.display.text import fits as summary
from marss.errors import DataError, MarssWarning, ModelError, warn
from marss.parallel import check_executor
from marss.results.bootstrap import Bootstrap
from marss.results.factors import FactorFit
from marss.results.selection import Selection
from marss.results.var import VarFit


def write(
    fit: Any, path: Any, bootstrap: Any, seed: Any, executor: Any, selection: Any, title: Any
) -> Path:
    """Check everything that can be checked, then do the work and write the page."""
    target = _destination(path)
    seed = None if seed is None else arguments.count(seed, "seed", 0)
    check_executor(executor)
    if selection is not None and not _chose(selection, fit):
        raise ModelError("selection must be the result of the search that gave this fit.")
    quick, seed_text = _intervals(fit, bootstrap, seed, executor)
    # Cells and parameters keep the intervals of fit.coef(), unless a bootstrap was asked for.
    asked = None if bootstrap is None else quick.bootstrap

    with warnings.catch_warnings():  # what the analyses would warn of is in fit.warnings
        warnings.simplefilter("ignore", MarssWarning)
        residuals, metrics = fit.plot._residuals(0.95), community.metrics(fit, quick)
        cautions = [*fit.warnings, *estimates.cautions(fit, residuals)]
        cautions += [f"Bootstrap: {message}" for message in quick.warnings]
        if selection is not None:
            cautions += selection.warnings
        cautions = list(dict.fromkeys(cautions))
        none = page.paragraph("None: neither the fit nor its residuals gave cause for one.")
        chapters = [
            ("Warnings", page.bullets(cautions, "warnings") if cautions else none),
            ("Model", model.model(fit)),
            ("Data", model.data(fit)),
            ("Search for links", _search(selection)),
            ("Interactions", community.interactions(fit, asked)),
            ("Stationary covariance", community.omega(fit, metrics, quick)),
            ("Stability", community.stability(fit, metrics, quick)),
            ("Through time", estimates.states(fit, asked)),
            ("Parameters", estimates.parameters(fit, asked)),
            ("Diagnostics", estimates.diagnostics(fit, residuals)),
            ("Versions and seed", model.software(seed_text, _replicates(quick))),
        ]
    heading, opening = _opening(fit)
    heading = heading if title is None else str(title)
    write_atomically(target, page.document(heading, opening, chapters))
    return target


def _destination(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise DataError(f"path must name a file, such as 'report.html'; got {path!r}.")
    target = Path(path).expanduser()
    try:
        if target.is_dir() or not target.parent.is_dir():
            raise DataError(f"Cannot write {path}: name a file in a folder that exists.")
        if target.is_file() and target.suffix.lower() not in (".html", ".htm"):
            with target.open("rb") as file:
                if file.read(15) not in (b"", b"<!DOCTYPE html>"):
                    raise DataError(f"{path} is not a web page, and would be lost. Use .html.")
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}.") from error
    return target


def _chose(selection: Any, fit: Any) -> bool:
    best = selection.best if isinstance(selection, Selection) else None
    return best is not None and best._y.to_xarray().equals(fit._y.to_xarray())


def _intervals(fit: Any, bootstrap: Any, seed: int | None, executor: Any) -> tuple[Quick, str]:
    """The replicates, and what to say of their seed."""
    if isinstance(bootstrap, Bootstrap):
        own_bootstrap(fit, bootstrap)
        seed = seed if bootstrap.seed is None else bootstrap.seed
        known = "none was recorded for the bootstrap" if seed is None else str(seed)
        return Quick(bootstrap, bootstrap.warnings), known
    count = 0 if bootstrap is None and not has_dynamics(fit) else bootstrap
    quick = quick_bootstrap(fit, count, seed or 0, executor)
    for message in quick.warnings:
        warn(message)
    if quick.bootstrap is None and seed is None:
        return quick, "none, since nothing was drawn at random for this page"
    return quick, str(seed or 0)


def _replicates(quick: Quick) -> str:
    if (boot := quick.bootstrap) is None:
        return ""
    if quick.approximate:
        return f"The intervals for stability use {boot.n} draws from a normal approximation."
    return "Bootstrap: " + " ".join(boot._sections()[0].lines)


def _search(selection: Any) -> str:
    found = [] if selection is None else selection._sections()
    return "".join(page.section(one) for one in found if one.title != "Warnings")


def _opening(fit: Any) -> tuple[str, tuple[str, ...]]:
    least_squares = isinstance(fit, VarFit)
    title, lines, _ = (summary._least_squares_overview if least_squares else summary._overview)(fit)
    return "Dynamic factor analysis" if isinstance(fit, FactorFit) else title, lines
