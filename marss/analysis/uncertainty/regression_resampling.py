"""Bootstrap a least-squares fit: rebuild each unbroken run with new errors, and regress again."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from marss import arguments
from marss.analysis.dynamics import moments
from marss.analysis.uncertainty.intervals import Draws
from marss.errors import DataError
from marss.estimation import least_squares
from marss.parallel import Streams, repeat

METHODS = ("innovations", "parametric")


@dataclass(frozen=True)
class Packing:
    """The estimates as one vector: the free coefficients, then Q's triangle."""

    free: np.ndarray
    free_Q: np.ndarray  # lower triangular
    lags: int

    def pack(self, solution: least_squares.Solution) -> np.ndarray:
        Q = solution.error_covariance(unbiased=True)
        cells = least_squares.free_cells(self.free, self.lags)
        return np.concatenate([solution.coefficients[cells], Q[self.free_Q]])

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B (r, p, m, m) and Q (r, m, m) from r such vectors."""
        coefficients = np.zeros((len(values), *self.free.shape))
        i, j = least_squares.free_cells(self.free, self.lags)
        Q = np.zeros((len(values), *self.free_Q.shape))
        coefficients[:, i, j], Q[:, self.free_Q] = np.split(values, [self.free.sum()], 1)
        B = least_squares.split(coefficients, self.lags)[0]
        return B if self.lags else 0 * Q[:, None], Q + moments.transpose(np.tril(Q, -1))


@dataclass(frozen=True)
class Replicate:
    """Replicate i's estimates; NaN if its regression fails."""

    data: least_squares.Regression
    solution: least_squares.Solution
    Q: np.ndarray
    packing: Packing
    streams: Streams
    method: str

    def __call__(self, index: int) -> np.ndarray:
        rng, errors = self.streams[index], self.solution.residuals
        if self.method == "parametric":
            errors = rng.standard_normal(errors.shape) @ moments.shock_matrix(self.Q).T
        else:
            # Residuals are smaller than the errors behind them.
            errors = rng.choice(errors, len(errors)) * np.sqrt(
                len(errors) / self.solution.residual_df
            )
        with np.errstate(all="ignore"):
            data = least_squares.resample(self.data, self.solution, errors)
            try:
                return self.packing.pack(least_squares.solve(data, self.solution.free[:, :-1]))
            except (DataError, np.linalg.LinAlgError):
                return np.nan * self.packing.pack(self.solution)


def draws(
    data: least_squares.Regression,
    solution: least_squares.Solution,
    free_Q: np.ndarray,
    names: list[str],
    n: int,
    seed: Any,
    executor: Any,
    method: str,
) -> tuple[Draws, Packing]:
    """n replicates of the coefficients, which `names` names, and of Q."""
    packing = Packing(solution.free, np.tril(free_Q), data.lags)
    estimate, cells = packing.pack(solution), np.argwhere(packing.free_Q)
    arguments.require_room(n * len(estimate), "replicates")
    Q = packing(estimate[None])[1][0]
    work = Replicate(data, solution, Q, packing, Streams(seed), method)
    values = np.array(list(repeat(work, range(n), executor=executor, label="bootstrap")))
    labels = (*names, *(f"Q.({data.names[i]},{data.names[j]})" for i, j in cells))
    return Draws(labels, estimate, values, np.isfinite(values).all(axis=1)), packing
