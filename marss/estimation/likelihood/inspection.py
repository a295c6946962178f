"""Look at where a search ended: on a boundary, on a ridge, or on the way to infinity."""

from __future__ import annotations

import numpy as np

from marss.estimation.engine import Engine
from marss.estimation.likelihood.climber import Climb
from marss.model.given import COVARIANCES

MOST_CHECKED = 600  # parameters; the check of identification holds a matrix over all pairs
_MOST_SLOPES = 5e7
_FLAT = 1e-9  # an eigenvalue of the information's correlation matrix


def settle_on_boundary(engine: Engine, climb: Climb, move: bool) -> np.ndarray:
    """Mark the parameters of each covariance block that is singular at the maximum.

    A variance is at zero if it is a tiny part of its standard error, and setting it to exactly
    zero costs no likelihood. If `move`, it is left there.
    """
    if climb.on_edge is not None:
        return climb.on_edge
    boundary = np.zeros(engine.size, bool)
    if not len(climb.information):
        return boundary
    coordinates = engine.problem.layout.coordinates
    squares, phi = coordinates.squares, coordinates.phi(climb.theta)
    with np.errstate(invalid="ignore"):  # rounding can leave it negative; NaN is not small
        size = phi[squares] ** 2 * np.sqrt(climb.information[squares])
    for index in squares[size < (1e-2 if move else 0.3)]:
        trial = phi.copy()
        trial[index] = 0.0
        theta = np.where(
            coordinates.plain[: engine.size] == 1, climb.theta, coordinates.theta(trial)
        )
        if -1e-8 <= engine.loglik(theta) - climb.loglik < 1.0:
            boundary[index] = True
            if move:
                phi, climb.theta = trial, theta
    if boundary.any():
        for block in engine.problem.model.blocks:
            boundary[block.params] = boundary[block.params].any()
    return boundary


def is_degenerate(engine: Engine, settled: bool) -> bool:
    """Whether, in the last pass, the model predicted some value all but exactly.

    A search can even look `settled` there, once the variance is lost in rounding. So can a steep
    and very regular trend, which is told apart by how little its steps vary.
    """
    y, variance, model = engine.problem.y, engine.system.variance, engine.problem.model
    series = engine.system.obs.source % y.shape[1]
    spread = np.fmax.reduce(y) - np.fmin.reduce(y)
    exact = (variance > 0) & (variance < (1e-6 * spread[series]) ** 2)
    R = model.matrices["R"]
    if R.diagonal and exact.any():  # a fixed variance, however small, bounds the likelihood
        exact &= ~(R.nonzero & ~R.free).all(axis=0).diagonal()[series]
    if settled and exact.any():
        for i in np.unique(series[exact]):
            seen = np.flatnonzero(~np.isnan(y[:, i]))
            spread[i] = max(np.std(np.diff(y[seen, i]) / np.diff(seen)), 1e-8 * spread[i])
        exact &= variance < (1e-6 * spread[series]) ** 2
    return bool(exact.any()) and any(model.matrices[letter].names for letter in COVARIANCES)


def unidentified(engine: Engine, climb: Climb, boundary: np.ndarray) -> np.ndarray | None:
    """Mark the parameters that can change, alone or together, with no effect on any prediction.

    The likelihood depends on θ only through the innovations and their variances, so this is the
    null space of their Jacobian. Unlike the Hessian's, it does not blur when the search stops a
    little off a curved ridge. None if the model is too large to check, or the slopes overflow.
    """
    system, theta = engine.system, climb.theta
    checked, count = np.flatnonzero(~boundary), len(system.variance)
    flagged = np.zeros(engine.size, bool)
    if len(checked) > MOST_CHECKED or len(checked) * count > _MOST_SLOPES:
        return None
    if not len(checked):
        return flagged
    engine.loglik(theta)
    here = np.concatenate([system.innovation, system.variance])
    weight = np.concatenate([np.sqrt(system.inverse), system.inverse * np.sqrt(0.5)])
    information = climb.information[checked]
    usable = np.isfinite(information) & (information > 0)
    unit = 1 / np.sqrt(np.where(usable, information, 1.0))  # about a standard error
    steps = np.maximum(1e-6 * unit, 64 * np.spacing(np.abs(theta[checked])))
    slopes, trial = np.empty((len(checked), 2 * count)), theta.copy()
    for row, index in enumerate(checked):
        for sign in (1.0, -1.0, 0.0):  # the edge of the valid region may lie on either side
            trial[index] = theta[index] + sign * steps[row]
            if engine.loglik(trial) > -np.inf:
                break
        slopes[row, :count], slopes[row, count:] = system.innovation, system.variance
        steps[row], trial[index] = trial[index] - theta[index], theta[index]
    moved = steps != 0
    checked, slopes, scale = checked[moved], slopes[moved], unit[moved] / steps[moved]
    with np.errstate(over="ignore", invalid="ignore"):
        slopes -= here
        slopes *= weight
        gram = slopes @ slopes.T * np.outer(scale, scale)
    if not np.isfinite(gram).all():
        return None
    norms = np.sqrt(np.maximum(gram.diagonal(), 1e-2))  # so that rounding is not taken for a slope
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    flagged[checked] = (vectors[:, values < _FLAT] ** 2).sum(axis=1) > 1e-5
    return flagged
