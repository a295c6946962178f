"""The chapters on B and Q: the interactions, Ω and stability."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from marss.accessors import evidence
from marss.analysis.dynamics.stability import METRICS
from marss.analysis.uncertainty.quick import Quick, has_dynamics
from marss.display.plots.community import MOST_IN_A_MATRIX
from marss.display.report import page
from marss.display.text.fits import METRIC_NAMES, cycle_note, step_note
from marss.display.text.sections import number
from marss.errors import ModelError
from marss.results.bootstrap import Bootstrap

_MOST_TABLED = 60  # states
_MOST_OPEN = 16


def _why_not(fit: Any) -> str:
    try:
        d = fit._dynamics()
    except ModelError as reason:
        return page.paragraph(str(reason))
    if len(d.B) == 1 and np.array_equal(d.B[0], np.eye(len(d.Q))):
        return page.paragraph(
            "B is fixed as the identity, so the states are random walks: they do not act on each",
            "other, and do not return to a mean. There is no Ω, and no stability to measure.",
        )
    return page.paragraph("B is fixed and not stable, so there is no Ω, and no stability.")


def _between(lower: float, upper: float) -> str:
    if np.isnan(lower) or np.isnan(upper):
        return "no interval"
    return f"{number(lower)} to {number(upper)}".replace("inf", "∞")


def _matrix(names: Any, cells: Any) -> str:
    if len(names) > _MOST_TABLED:
        return page.aside(f"With {len(names)} states, the table is left out.")
    body = ((name, *(cells(i, j) for j in range(len(names)))) for i, name in enumerate(names))
    table = page.table([("", *names), *body], matrix=True)
    return table if len(names) <= _MOST_OPEN else page.folded("The table", table)


def _cell(estimate: float, lower: float, upper: float, narrow: bool) -> str:
    limits = _between(lower, upper)
    return f"{number(estimate)}\n({limits.replace(' to ', ',' + chr(10)) if narrow else limits})"


def interactions(fit: Any, boot: Bootstrap | None) -> str:
    """B as a heat map, a food web and a table; with `boot`, its intervals."""
    if not has_dynamics(fit):
        return _why_not(fit)
    B = evidence.interactions(boot or fit, 0.95)
    names, source = list(B["state"].values), "the bootstrap" if boot else "the standard errors"
    plot = fit.plot
    parts = [
        page.paragraph(
            "B holds the effect of each column on each row, as many steps later as its lag."
            if B.sizes["lag"] > 1
            else "B holds the effect of each column on each row, one step later. On the diagonal, "
            "a value near 1 means weak self-regulation and one near 0 means strong.",
            f"The 95% intervals are from {source}, and each holds for its cell taken alone.",
        ),
        page.figure(
            partial(plot.interactions, bootstrap=boot),
            "Interactions",
            "Blue effects are positive and orange ones negative.",
        ),
    ]
    if 1 < len(names) <= MOST_IN_A_MATRIX:
        caption = "An arrow points to the species that is raised, and a bar to the one held down."
        parts.append(page.figure(partial(plot.network, bootstrap=boot), "Food web", caption))
    for k in range(B.sizes["lag"]):
        parts.append(f"<h3>B{f' at lag {k + 1}' * (B.sizes['lag'] > 1)}, with 95% intervals</h3>")
        parts.append(_matrix(names, partial(_effect, {key: B[key].values[k] for key in B})))
    return "".join(parts)


def _effect(B: dict[Any, np.ndarray], i: int, j: int) -> str:
    estimate, lower, upper = (B[key][i, j] for key in ("estimate", "lower", "upper"))
    if not B["free"][i, j]:
        return f"{number(estimate)}\n(fixed)" if estimate else "·"
    return _cell(estimate, lower, upper, len(B["free"]) > 6)


def metrics(fit: Any, quick: Quick) -> xr.Dataset | None:
    """The metrics and Ω along `statistic`, NaN where there is no interval."""
    if not has_dynamics(fit):
        return None
    point = fit.stability()
    if quick.bootstrap is None:
        found = point[[*METRICS, "omega"]].expand_dims(statistic=["estimate"])
    else:
        found = quick.bootstrap.stability()
    others = point[["is_stationary", "cycle_period", "cycle_damping"]]
    found = found.reindex(statistic=["estimate", "lower", "upper"])
    return found.assign(others).assign_attrs(step=point.attrs["step"])


def omega(fit: Any, found: xr.Dataset | None, quick: Quick) -> str:
    """Ω as a table and beside Q."""
    if found is None:
        return ""
    if not found["is_stationary"]:
        return page.paragraph(
            "B is not stable, so the variance grows without limit: there is no Ω."
        )
    values, names = found["omega"].values, list(found["state"].values)

    def cell(i: int, j: int) -> str:
        estimate, lower, upper = values[:, i, j]
        shown = _cell(estimate, lower, upper, len(names) > 6)
        return "" if j > i else shown if quick.bootstrap else number(estimate)

    parts = [
        page.paragraph(
            "Ω is how much the states vary, and vary together, in the long run with any covariates",
            "held steady. It is the noise of one step, Q, built up by the interactions.",
            f"In brackets are {_kind(quick)}." * bool(quick.bootstrap),
        ),
        _matrix(names, cell),
    ]
    if len(names) <= MOST_IN_A_MATRIX:
        caption = "The more Ω exceeds Q, the more the interactions amplify the noise."
        parts.append(page.figure(fit.plot.stationary, "Ω beside Q", caption))
    return "".join(parts)


def _kind(quick: Quick) -> str:
    return "approximate 95% intervals" if quick.approximate else "95% bootstrap intervals"


def _share(value: float) -> str:
    return (
        f"{value:,.0%}"
        if 0.1 <= value < 0.99 or value > 2
        else f"{100 * value:.{2 + (value > 0.1)}g}%"
    )


def _meaning(key: str, value: float, found: xr.Dataset) -> str:
    """What this value of a metric says."""
    if not np.isfinite(value):
        return (
            "It does not exist here"
            + ", because B is not stable" * (not found["is_stationary"])
            + "."
        )
    if not found["is_stationary"] and key != "reactivity_worst_case":
        if key.startswith("return_rate"):
            return "It is not below 1, so disturbances do not die out."
        return "It is a share of Ω only if B is stable, which it is not."
    change = f"{'grows' if value > 0 else 'shrinks'} by {_share(abs(value))}"
    return {
        "return_rate_mean": "The slowest disturbance to fade keeps "
        f"{_share(value)} of its size from one step to the next.",
        "return_rate_variance": "The variance returns faster than the mean: a change in it keeps "
        f"{_share(value)} of its size from one step to the next.",
        "return_time": f"That disturbance takes {value:.3g} steps to fall to 37% of its size.",
        "interaction_variance": "Interactions, including each species' effect on itself, account "
        f"for {_share(value)} of the volume of Ω.",
        "interaction_variance_scaled": f"Per species that is {_share(value)}, which can be "
        "compared between communities of different sizes.",
        "reactivity": f"On average, the squared distance from the mean {change} in one step, "
        "before new noise is added.",
        "reactivity_worst_case": f"For the worst disturbance, that squared distance {change} in "
        "the first step.",
    }[key]


def stability(fit: Any, found: xr.Dataset | None, quick: Quick) -> str:
    """Each metric with its interval and meaning, the eigenvalues, and the responses to shocks."""
    if found is None:
        return ""
    boot, rows = quick.bootstrap, [("", "estimate", "95% interval", "what it means")]
    for key, (name, _) in METRIC_NAMES.items():
        estimate, lower, upper = found[key].values
        rows.append(
            (name, number(estimate), _between(lower, upper), _meaning(key, estimate, found))
        )
    lines = [f"For each metric, smaller means more stable.{step_note(found.attrs['step'])}"]
    if boot:
        lines.append(f"These are {_kind(quick)}, from {boot.n - boot.n_failed} {_noun(quick)}.")
    lines += cycle_note(found)
    # Draws from the normal approximation are too rough to be drawn as if they were replicates.
    drawn = None if quick.approximate else boot
    about = "B is stable if all lie inside the circle. A pair off the real axis is a cycle."
    parts = [page.paragraph(*lines), page.table(rows)]
    parts.append(page.figure(partial(fit.plot.eigenvalues, bootstrap=drawn), "Eigenvalues", about))
    if found.sizes["state"] <= _MOST_OPEN:
        about = "What follows when one state (the column) is pushed up by one unit."
        draw = partial(fit.plot.impulse_response, bootstrap=drawn)
        parts.append(page.figure(draw, "Responses to a shock", about))
    return "".join(parts)


def _noun(quick: Quick) -> str:
    return "draws of the parameters" if quick.approximate else "replicates"
