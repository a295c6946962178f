"""Move states that lie far from zero towards it, where that leaves the model the same.

Counts near 1e9 that vary by 1 lose their digits in x'x. If the model has a free U or x0 to absorb
a shift μ, then x - μ follows the same model with U - (I - B) μ and x0 - μ.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from marss.estimation.problem import Problem

_FAR = 100.0  # ranges from zero


def centre(problem: Problem) -> tuple[Problem, Callable[[np.ndarray, float], np.ndarray]]:
    """The problem to solve, and a function that takes θ out of it (sign 1) or into it (-1)."""
    model, M = problem.model, problem.model.matrices
    same = problem, lambda theta, sign: theta
    if not (M["U"].names or M["x0"].names) or M["Z"].names or any(M[k].varies for k in "BUZ"):
        return same
    low, high = np.fmin.reduce(problem.y), np.fmax.reduce(problem.y)
    anchored = (M["A"].own[0, :, 0] < 0) & (high > low)
    middle = (low + high) / 2 - M["A"].fixed[0, :, 0]
    m, Z = len(model.states), M["Z"].fixed[0]
    level = np.zeros(m)
    for i in np.flatnonzero(anchored & (np.abs(middle) > _FAR * (high - low))):
        if len(sees := np.flatnonzero(Z[i])) == 1:
            level[sees] = middle[i] / Z[i, sees]
    level = np.tile(level, model.lags)
    U, x0 = M["U"].own[0, :, 0], M["x0"].own[0, :, 0]
    moved = (M["B"].free[0] @ (level != 0)) | (M["B"].fixed[0] @ level != level)
    if (
        not level.any()
        or (U[moved] < 0).any()
        or not (model.stationary or (x0[level != 0] >= 0).all())
    ):
        return same

    def shift(theta: np.ndarray, sign: float) -> np.ndarray:
        theta = theta.copy()
        drift = level - model.value("B", theta) @ level
        theta[model.slices["U"]][U[moved]] += sign * drift[moved]
        theta[model.slices["x0"]][x0[x0 >= 0]] += sign * level[x0 >= 0]
        return theta

    return problem.with_y(problem.y - Z @ level), shift
