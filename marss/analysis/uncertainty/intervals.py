"""Intervals from replicates of an estimate.

With z the normal quantile of the level, and z0 that of the share of replicates below the estimate,
the limits are the replicates' quantiles at

    percentile        Φ(-z)                  Φ(z)
    bias-corrected    Φ(2 z0 - z)            Φ(2 z0 + z)
    widened           Φ(min(z0, 0) - z)      Φ(max(z0, 0) + z)
    spanning          Φ(min(2 z0, 0) - z)    Φ(max(2 z0, 0) + z)

The last two stretch the percentile interval on the side where the bias suggests that the truth
lies: half way to the bias-corrected limit, and all the way. They cover best for the parameters and
for the stability metrics, in that order (benchmarks/interval_coverage.py). All four stay within a
quantity's range, and give the same answer on any scale.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from marss import arguments
from marss.analysis.dynamics.moments import diagonal
from marss.analysis.dynamics.stability import METRICS, stability_arrays

INTERVALS = ("widened", "spanning", "percentile", "bias-corrected")
STATISTICS = ("estimate", "se", "lower", "upper", "bias")

# Parameters (r, k) to B (r, lags, m, m) and Q (r, m, m).
Matrices = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Draws:
    """The estimates from the real data and from each replicate."""

    names: tuple[str, ...]
    estimate: np.ndarray  # (k,)
    values: np.ndarray  # (n, k)
    ok: np.ndarray  # (n,) bool; False where the refit failed
    unknown: np.ndarray | None = None  # (k,) bool: not identified
    aicb: float = np.nan
    aicb_note: str = ""  # why it cannot be trusted
    notes: tuple[str, ...] = ()  # what calls for care
    seed: int | None = None  # a whole number that makes these replicates again
    n_boundary: int = 0  # replicates with a zero variance or a singular covariance
    always_stable: bool = False  # whether the estimator cannot return an unstable B


def summarise(
    estimate: np.ndarray, replicates: np.ndarray, level: float = 0.95, interval: str = "widened"
) -> dict[str, np.ndarray]:
    """The STATISTICS of an estimate (...), from its replicates (n, ...).

    A replicate that is NaN could lie anywhere, so it counts against both limits. `se` and `bias`
    come from the finite ones. An estimate that is not finite has no interval.
    """
    z = ndtri((1 + arguments.probability(level)) / 2)
    interval = arguments.choice(interval, INTERVALS, "interval")
    estimate = np.array(estimate, float)
    if len(replicates) < 2:
        return {k: estimate if k == "estimate" else estimate * np.nan for k in STATISTICS}
    undefined, finite = np.isnan(replicates), np.isfinite(replicates)
    with np.errstate(all="ignore"):
        deviation = np.where(finite, replicates - estimate, 0.0)
        count, ranked = finite.sum(axis=0), (~undefined).sum(axis=0)
        bias = deviation.sum(axis=0) / count
        se = np.sqrt((finite * (deviation - bias) ** 2).sum(axis=0) / (count - 1))
        below = (replicates < estimate).sum(axis=0) + (replicates == estimate).sum(axis=0) / 2
        z0 = ndtri((below + 0.5) / (ranked + 1))
        down, up = {
            "widened": (np.minimum(z0, 0), np.maximum(z0, 0)),
            "spanning": (np.minimum(2 * z0, 0), np.maximum(2 * z0, 0)),
            "percentile": (0 * z0, 0 * z0),
            "bias-corrected": (2 * z0, 2 * z0),
        }[interval]
        lower = _lower_limit(replicates, ndtr(down - z))
        upper = 0.0 - _lower_limit(-replicates, ndtr(-up - z))
    found = {"se": se, "lower": lower, "upper": upper, "bias": bias}
    known = np.isfinite(estimate)
    return {"estimate": estimate} | {k: np.where(known, v, np.nan) for k, v in found.items()}


def _lower_limit(replicates: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The (n + 1)·share-th smallest, which is exceeded with probability 1 - share."""
    n, ordered = len(replicates), np.sort(np.where(np.isnan(replicates), -np.inf, replicates), 0)
    position = np.clip((n + 1) * share - 1, 0, n - 1)
    index = np.minimum(position.astype(int), n - 2)
    low, high = (np.take_along_axis(ordered, np.asarray(index + k)[None], 0)[0] for k in (0, 1))
    return np.where(np.isfinite(high - low), low + (position - index) * (high - low), low)


def ranked_stability(B: np.ndarray, Q: np.ndarray, keep: np.ndarray | None = None) -> dict:
    """The metrics, Ω and its correlations for a batch, in a form that can be put in order.

    An unstable B has no Ω, but it is less stable than any stable one. So it takes the limits that
    are approached at the edge: an infinite return time and variance, and a reactivity of 0.
    """
    arrays = stability_arrays(B, Q, keep)
    unstable = ~arrays["is_stationary"]
    arrays["return_time"] = np.where(unstable, np.inf, arrays["return_time"])
    arrays["reactivity"] = np.where(unstable, 0.0, arrays["reactivity"])
    on = np.eye(diagonal(arrays["omega"]).shape[-1], dtype=bool)
    arrays["omega"] = np.where(unstable[..., None, None] & on, np.inf, arrays["omega"])
    return {name: arrays[name] for name in (*METRICS, "omega", "correlation", "is_stationary")}
