"""A bootstrap in words and tables."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from marss.analysis.dynamics import moments
from marss.analysis.uncertainty.intervals import STATISTICS
from marss.display.text.fits import METRIC_NAMES, step_note
from marss.display.text.sections import Section, shortened, tabled, warned

if TYPE_CHECKING:
    from marss.results.bootstrap import Bootstrap


def sections(boot: Bootstrap) -> list[Section]:
    """Everything that the summary of a bootstrap says, warnings first."""
    table = shortened(
        tabled("Parameters, with 95% bootstrap intervals", boot.coef()), "boot.coef()"
    )
    return [_overview(boot), *warned(boot.warnings), table, *_stability(boot)]


def _overview(boot: Bootstrap) -> Section:
    lines = [f"{boot.n} replicates ({boot.method}); {boot.n_failed} failed."]
    if boot.n_boundary:
        lines[0] += f" In {boot.n_boundary}, a variance went to zero."
    if np.isfinite(boot.share_stable) and boot._estimates_B:
        forced = ", as a stationary start requires" * boot._draws.always_stable
        lines.append(f"{boot.share_stable:.1%} of those fitted are stable{forced}.")
    if not np.isnan(boot._draws.aicb):
        lines.append(f"AICb {boot._draws.aicb:.2f}. {boot._draws.aicb_note}".strip())
    lines.append("The bias is the replicates' mean less the estimate; the intervals allow for it.")
    return Section("Bootstrap", tuple(lines))


def _table(title: str, rows: Iterable[tuple[str, np.ndarray]], *lines: str) -> Section:
    names, values = zip(*rows, strict=True)
    return tabled(title, pd.DataFrame(list(values), list(names), list(STATISTICS)), *lines)


def _stability(boot: Bootstrap) -> list[Section]:
    d = boot._dynamics_or_reason
    if isinstance(d, str):
        return [Section("Stability", (d,))]
    stable = bool(moments.is_stable(d.B))
    if not stable and not boot._estimates_B:
        return [Section("Stability", ("B is fixed and not stable, so there is no Ω.",))]
    result = boot._stability(None, 0.95, "spanning")
    about = f"Smaller means more stable.{step_note(d.step)}"
    rows = ((name, result[key].values) for key, (name, _) in METRIC_NAMES.items())
    found = [_table("Stability, with 95% bootstrap intervals", rows, about)]
    if stable:
        omega, names = result["omega"].values, d.names
        pairs = combinations_with_replacement(range(len(names)), 2)
        cells = (
            (names[i] if i == j else f"{names[i]} with {names[j]}", omega[:, i, j])
            for i, j in sorted(pairs, key=lambda pair: pair[0] != pair[1])
        )
        title = "Stationary covariance (Ω), with 95% bootstrap intervals"
        found.insert(0, shortened(_table(title, cells), "boot.stability()"))
    return found
