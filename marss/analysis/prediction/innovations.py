"""The filter in innovation form, a whole step at a time.

    v_t = y_t - Z x_{t|t-1} - A - D d_t        F_t = Z P_{t|t-1} Z' + R = L_t L_t'

over the series observed at step t. The standardised innovations are e_t = L_t⁻¹ v_t.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from marss.estimation.coordinates import semidefinite_root
from marss.estimation.engine import Engine, Smoothed
from marss.estimation.problem import Problem


class Step(NamedTuple):
    """One step's update. A value that the model made certain carries no news, and is left out."""

    rows: np.ndarray  # (k,) the series that carry news
    root: np.ndarray  # (n, k) their columns of L; zero in the rows of missing series
    whiten: np.ndarray  # (k, k) L⁻¹
    standardised: np.ndarray  # (k,) e
    gain: np.ndarray  # (m, k) P Z' L⁻ᵀ, which takes e to the change in the states


def at_step(M: np.ndarray, t: int, ndim: int = 2) -> np.ndarray:
    """A matrix (or with ndim 1, a vector) at step t, whether or not it changes with time."""
    return M[t] if M.ndim > ndim else M


def innovation_steps(problem: Problem, theta: np.ndarray, states: Smoothed) -> Iterator[Step]:
    """Each step in turn, from the filter's predictions at θ."""
    engine = Engine(problem)
    values = engine.values(theta)
    engine.loglik(theta)
    seen = ~np.isnan(problem.y)
    news = seen.copy()
    news[seen] = engine.system.variance > 0
    for t, y in enumerate(problem.y):
        rows, Z, P = np.flatnonzero(news[t]), at_step(values["Z"], t), states.predicted_cov[t]
        F = Z[rows] @ P @ Z.T + at_step(values["R"], t)[rows]
        L = semidefinite_root(F[:, rows])
        kept = L.diagonal() > 0
        rows, F, L = rows[kept], F[kept], L[np.ix_(kept, kept)]
        whiten = dtrtri(L, lower=1)[0] if len(rows) else L
        level = at_step(values["A"], t, 1) + at_step(values["D"], t) @ problem.d[t]
        v = (y - level - Z @ states.predicted[t])[rows]
        root = (whiten @ F).T * seen[t, :, None]
        yield Step(rows, root, whiten, whiten @ v, P @ (whiten @ Z[rows]).T)
