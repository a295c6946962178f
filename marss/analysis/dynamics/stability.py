"""The stability of a community (Ives et al. 2003), from its B and Q."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from marss import arguments
from marss.analysis.dynamics import moments
from marss.analysis.dynamics.sensitivity import sensitivities
from marss.errors import ModelError, warn

METRICS = {
    "return_rate_mean": "return rate of the mean: the largest modulus of an eigenvalue of B",
    "return_rate_variance": "return rate of the variance",
    "return_time": "steps for a disturbance to shrink by a factor of e",
    "interaction_variance": "share of the stationary volume due to interactions",
    "interaction_variance_scaled": "share of the stationary volume due to interactions, per state",
    "reactivity": "average reactivity, -tr(Q) / tr(Ω)",
    "reactivity_worst_case": "worst-case reactivity: the largest eigenvalue of B'B, less 1",
}
_OTHERS = {
    "omega": (("state", "state_2"), "stationary covariance Ω"),
    "correlation": (("state", "state_2"), "stationary correlation"),
    "eigenvalues": (("mode",), "eigenvalues of B, largest modulus first"),
    "damping": (("mode",), "share of a mode's amplitude left after one step"),
    "period": (("mode",), "steps in one oscillation of a mode; NaN if it does not oscillate"),
    "is_stationary": ((), "whether every eigenvalue lies inside the unit circle"),
    "cycle_period": ((), "period in steps of the most persistent cycle; NaN if there is none"),
    "cycle_damping": ((), "share of that cycle's amplitude left after one step"),
}
# Rounding turns a repeated real eigenvalue into a complex pair with a tiny angle.
_LEAST_ANGLE = 1e-4


def stability(B: Any, Q: Any, *, U: Any = None, C: Any = None, states: Any = None) -> xr.Dataset:
    """The stability of x_t = B x_{t-1} + U + C c_t + w_t, with w_t ~ N(0, Q).

    The stationary covariance solves Ω = B Ω B' + Q, by a balanced Schur method. The metrics are
    those of Ives et al. (2003); for each, smaller means more stable.

    Parameters
    ----------
    B : array-like, DataFrame or DataArray
        (m, m), where B[i, j] is the effect of state j on state i; or (p, m, m) for p lags.
    Q : array-like, DataFrame or DataArray
        (m, m) process covariance. Labelled matrices are aligned by name.
    U : array-like, optional
        (m,) intercepts. The default is zero.
    C : array-like, optional
        (m, k) effects of covariates.
    states : names or positions, optional
        A sub-community. The other states are held at their means.

    Returns
    -------
    xarray.Dataset
        `omega`, `correlation`, `stationary_mean` (with covariates at zero), `is_stationary`,
        `eigenvalues` with their `damping` and `period`, `cycle_period`, `cycle_damping`,
        `return_rate_mean`, `return_rate_variance`, `return_time`, `interaction_variance`,
        `interaction_variance_scaled`, `reactivity`, `reactivity_worst_case`, the `sensitivity` of
        each of these seven to each cell of B, and, given C, `long_run_response`, (I - B)^-1 C.
        Where B is not stable, what needs a stationary distribution is NaN, with a warning.
    """
    B, b_labels = arguments.labelled(B, "B")
    if B.size == 1:
        B, b_labels = B.reshape(1, 1), [None, None, *b_labels][-2:]
    if B.ndim not in (2, 3) or B.shape[-1] != B.shape[-2] or B.size == 0:
        raise ModelError(f"B must be square, (m, m), or (lags, m, m); its shape is {B.shape}.")
    m = B.shape[-1]
    Q, q_labels = _with_shape(Q, "Q", (m, m))
    U, u_labels = _with_shape(np.zeros(m) if U is None else U, "U", (m, 1))
    C, c_labels = _with_shape(np.zeros((m, 0)) if C is None else C, "C", (m, None))
    given = [*b_labels[-2:], *q_labels, u_labels[0], c_labels[0]]
    names = next((labels for labels in given if labels), [f"X{i + 1}" for i in range(m)])
    if len(set(names)) < m:
        raise ModelError(f"The states need distinct names; they are {names}.")
    for axis in (-2, -1):
        B = arguments.align(B, axis, b_labels[axis], names, "B")
        Q = arguments.align(Q, axis, q_labels[axis], names, "Q")
    arguments.require_covariance(Q, names)
    return stability_dataset(
        B.reshape(-1, m, m),
        (Q + Q.T) / 2,
        names,
        U=arguments.align(U, 0, u_labels[0], names, "U")[:, 0],
        C=arguments.align(C, 0, c_labels[0], names, "C"),
        covariates=c_labels[1] or (),
        states=states,
    )


def _with_shape(
    value: Any, what: str, shape: tuple[int, int | None]
) -> tuple[np.ndarray, list[list[str] | None]]:
    array, labels = arguments.labelled(value, what)
    given = array.shape
    if array.ndim < 2:
        array, labels = array.reshape(-1, 1), [*labels, None, None][:2]
    if array.ndim != 2 or len(array) != shape[0] or shape[1] not in (None, array.shape[1]):
        wanted = f"({shape[0]}, {shape[1] or 'covariates'})"
        raise ModelError(f"{what} must have shape {wanted} to match B; its shape is {given}.")
    return array, labels


def stability_arrays(B: np.ndarray, Q: np.ndarray, keep: Any = None) -> dict[str, np.ndarray]:
    """The metrics for B (..., p, m, m) and Q (..., m, m), silently; NaN where undefined.

    `keep` holds the positions of a sub-community.
    """
    Q = np.broadcast_to(Q, B.shape[:-3] + B.shape[-2:])
    if keep is not None:
        B, Q = B[..., keep, :][..., keep], Q[..., keep, :][..., keep]
    p, m = B.shape[-3:-1]
    F = moments.companion(B)
    values = moments.eigenvalues(F)
    damping, angle = np.abs(values), np.abs(np.angle(values))
    rate = damping[..., 0]
    stable = rate < moments.UNIT_ROOT
    stacked = moments.stacked_covariance(F, Q, stable)
    omega = stacked[..., :m, :m]
    variance = moments.diagonal(omega)
    oscillates = (angle > _LEAST_ANGLE) & (damping > 1e-8 * rate[..., None])
    cycles = oscillates & (angle < np.pi - _LEAST_ANGLE)
    first_cycle = np.argmax(cycles, axis=-1)[..., None]
    first_lag = np.where(np.isnan(rate)[..., None, None], 0, B[..., 0, :, :])
    largest_gain = np.linalg.svd(first_lag, compute_uv=False)[..., 0]

    def of_cycle(by_mode: np.ndarray) -> np.ndarray:
        return np.take_along_axis(np.where(cycles, by_mode, np.nan), first_cycle, -1)[..., 0]

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        period = np.where(oscillates, 2 * np.pi / angle, np.nan)
        correlation = moments.correlation(omega, variance)
        if p == 1:
            log_share = 2 * np.log(damping).sum(axis=-1)
        else:
            # det(Ω - Q) / det(Ω), which is det(B)^2 when there is one lag.
            explained = (F @ stacked @ moments.transpose(F))[..., :m, :m]
            log_share = (
                np.linalg.slogdet(moments.correlation(explained, variance))[1]
                - np.linalg.slogdet(correlation)[1]
            )
        results = {
            "omega": omega,
            "correlation": correlation,
            "eigenvalues": values,
            "damping": damping,
            "period": period,
            "is_stationary": stable,
            "cycle_period": of_cycle(period),
            "cycle_damping": of_cycle(damping),
            "return_rate_mean": rate,
            "return_rate_variance": rate**2,
            "return_time": np.where(stable, -1 / np.log(rate), np.nan),
            "interaction_variance": np.exp(log_share),
            "interaction_variance_scaled": np.exp(log_share / m),
            "reactivity": -moments.diagonal(Q).sum(axis=-1) / variance.sum(axis=-1),
            "reactivity_worst_case": np.where(np.isnan(rate), np.nan, largest_gain**2 - 1),
        }
    return {name: np.asarray(result) for name, result in results.items()}


def stability_dataset(
    B: np.ndarray,
    Q: np.ndarray,
    names: Sequence[str],
    *,
    U: np.ndarray | None = None,
    C: np.ndarray | None = None,
    covariates: Sequence[str] = (),
    states: Any = None,
) -> xr.Dataset:
    """The labelled metrics for one B (p, m, m) and Q (m, m). Warns if B is not stable."""
    names = list(names)
    keep = np.arange(len(names)) if states is None else arguments.positions(states, names, "states")
    kept = [names[i] for i in keep]
    mean = _stationary_mean(B, np.zeros(len(names)) if U is None else np.ravel(U), keep)
    B, Q = B[:, keep][:, :, keep], Q[np.ix_(keep, keep)]
    arrays = stability_arrays(B, Q)
    slopes, notes = sensitivities(B, Q, arrays)
    stable = bool(arrays["is_stationary"])
    if not stable:
        notes.insert(0, instability(float(arrays["return_rate_mean"])))
        warn(notes[0])
    elif np.isnan(arrays["omega"]).any():
        notes.insert(0, "Ω is too large to compute, so it is NaN. Rescale the states.")
        warn(notes[0])
    elif np.isnan(mean).any():
        notes.append(
            "stationary_mean is NaN, because U or C changes with time, or a state left out of "
            "`states` has no mean"
        )

    table: dict[str, tuple[Any, Any, str]] = {
        name: (dims, arrays[name], about) for name, (dims, about) in _OTHERS.items()
    }
    table |= {name: ((), arrays[name], about) for name, about in METRICS.items()}
    table["stationary_mean"] = ("state", mean, "stationary mean of the states")
    table["sensitivity"] = (
        ("metric", "lag", "state", "source"),
        np.stack([slopes[name] for name in METRICS]),
        "change in a metric per unit change in a cell of B",
    )
    coords: dict[str, Any] = {"state": kept, "state_2": kept, "source": kept}
    coords |= {"metric": list(METRICS), "lag": np.arange(1, len(B) + 1)}
    if C is not None and C.size:
        table["long_run_response"] = (
            ("state", "covariate"),
            _equilibrium(B, C[keep]) if stable else np.full(C[keep].shape, np.nan),
            "shift of the stationary mean per unit of sustained change in a covariate",
        )
        coords["covariate"] = list(covariates) or [f"c{k + 1}" for k in range(C.shape[1])]
    result = xr.Dataset(
        {name: (dims, data, {"long_name": about}) for name, (dims, data, about) in table.items()},
        coords,
        {"notes": "\n".join(notes)} if notes else {},
    )
    return result.squeeze("lag", drop=True) if len(B) == 1 else result


def instability(rate: float) -> str:
    modulus = f"{rate:.10g}" if abs(rate - 1) < 1e-3 else f"{rate:.4g}"
    return (
        f"B is not stable: its largest eigenvalue has modulus {modulus}, which is not below 1. "
        "Disturbances do not die out, so there is no stationary distribution: Ω and what depends "
        "on it are NaN."
    )


def _equilibrium(B: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    return moments.solve(np.eye(B.shape[-1]) - B.sum(axis=0), inputs)


def _stationary_mean(B: np.ndarray, U: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """(I - ΣB)^-1 U for the kept states, which needs only the states that act on them."""
    links = (B != 0).any(axis=0)
    needed = np.isin(np.arange(len(U)), keep)
    for _ in range(len(U)):
        needed |= links[needed].any(axis=0)
    mean = np.full(len(U), np.nan)
    part = B[:, needed][:, :, needed]
    if moments.is_stable(part) and moments.is_stable(B[:, keep][:, :, keep]):
        mean[needed] = _equilibrium(part, U[needed, None])[:, 0]
    return mean[keep]
