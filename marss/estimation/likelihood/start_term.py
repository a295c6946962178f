"""The term of a diffuse likelihood that the start alone makes, -½ Σ log F_inf.

It measures how strongly the first values see the diffuse states, through Z and any steps of B. If
those are estimated it rewards seeing them faintly, and without limit.
"""

from __future__ import annotations

import numpy as np

from marss.estimation.engine import Engine
from marss.estimation.problem import Problem

_FAINT = 1e8  # the start's variance given the data, as a multiple of its narrow part


def start_term(problem: Problem, theta: np.ndarray) -> float:
    """The term at θ."""
    engine = Engine(problem)
    engine.loglik(theta)
    return -engine.system.wide.volume


def moved_by(problem: Problem, theta: np.ndarray) -> list[str]:
    """Those of B and Z whose estimates the term depends on."""
    model, found = problem.model, []
    for letter in "BZ" if model.diffuse else "":
        trial, own = theta.copy(), model.positions[letter]
        trial[own] *= 1 + 1e-3 * np.sqrt(2.0 + np.arange(len(own)))
        if len(own) and abs(start_term(problem, trial) - start_term(problem, theta)) > 1e-9:
            found.append(letter)
    return found


def loses_sight(engine: Engine, settled: bool) -> bool:
    """Whether the last pass was at estimates that all but hide a diffuse state from the data.

    Rounding can make a search look `settled` next to a singular B.
    """
    wide = engine.system.wide
    if engine.split is None:
        return False
    seen, narrow = np.flatnonzero(wide.prior[: wide.rank] == 0), engine.split.narrow.diagonal()
    usual = (wide.basis[seen, :, : len(narrow)] ** 2 @ narrow).sum(axis=1)
    if not (_FAINT * wide.weights[seen] * usual < 1).any():
        return False
    letters = moved_by(engine.problem, engine.system.theta[: engine.size].copy())
    return "B" in letters or ("Z" in letters and not settled)
