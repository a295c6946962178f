"""Whether covariates sit ill with a stationary start."""

from __future__ import annotations

import numpy as np

from marss.analysis.cautions import listed
from marss.estimation.problem import Problem

_FAR = 2.0  # standard deviations between a covariate's mean and zero


def uncentred(problem: Problem) -> tuple[str, ...]:
    """A warning for covariates in c that are far from zero, where a stationary start puts them.

    The fit then explains the leap from zero to their first values, which can move C by many
    standard errors however long the series is.
    """
    model, c = problem.model, problem.c
    if not (model.stationary and c.size):
        return ()
    acting = model.matrices["C"].nonzero.any(axis=(0, 1))
    far = np.flatnonzero(acting & (np.abs(c.mean(axis=0)) > _FAR * c.std(axis=0)))
    if not len(far):
        return ()
    return (
        f"These covariates are far from zero: {listed((model.covariates[k] for k in far), 6)}. A "
        "stationary start takes them to have been zero before the first step, which can bias C "
        'and B badly. Centre them, with marss.prepare(c, log=False, center="mean").',
    )
