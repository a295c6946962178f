"""Cov(θ̂) as the inverse of the information, and Wald intervals from it.

The observed information is minus the Hessian of the log-likelihood, by central differences of the
exact gradient. Every step and threshold is a share of a parameter's own rough standard error, so
nothing depends on the units of the data.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from marss import arguments
from marss.analysis.uncertainty.harvey import harvey_information
from marss.errors import ModelError, listed
from marss.estimation.engine import Engine
from marss.estimation.likelihood.centring import centre
from marss.estimation.likelihood.climber import rough_errors
from marss.estimation.likelihood.maximise import Solution
from marss.estimation.problem import Problem
from marss.model.compiled import Compiled

KINDS = ("observed", "harvey")
BOUNDARY, UNIDENTIFIED, NO_MAXIMUM = "boundary", "not identified", "not at a maximum"
UNCONVERGED, NEAR_ZERO = "not converged", "near zero"

_STEP = 1e-4  # of a standard error
_FLAT = 1e-9  # an eigenvalue of the information, scaled to a unit diagonal
_BENT = -1e-4  # one that is too negative to be rounding on a ridge


class Covariance(NamedTuple):
    """Cov(θ̂), NaN in the row and column of a parameter that has none, and a note for each."""

    matrix: np.ndarray
    notes: np.ndarray


def variance_floors(model: Compiled) -> np.ndarray:
    """The least value of each parameter that is a variance; -inf for the others."""
    floor = np.full(model.n_params, -np.inf)
    for block in model.blocks:
        floor[block.variances] = block.floor
    return floor


class _Chart:
    """Moves δ from the estimates, in which a covariance is L L' and so stays valid.

    Where a covariance is singular its rank is held, and the rest of it may still move.
    """

    def __init__(self, problem: Problem, theta: np.ndarray, boundary: np.ndarray) -> None:
        coordinates = problem.layout.coordinates
        self.origin, self.phi, self.size = theta, coordinates.phi(theta), len(theta)
        self.terms, self.weight = coordinates.terms.T, coordinates.weight
        self.plain = ~np.isin(np.arange(self.size), self.terms[0])
        self.held = boundary & (self.phi == 0)
        for block in problem.model.blocks:
            if block.kind == "variance":
                self.held[block.params] |= boundary[block.params]

    def theta(self, delta: np.ndarray) -> np.ndarray:
        (a, b, c), phi = self.terms, self.phi
        change = self.weight * (delta[b] * (phi[c] + delta[c]) + phi[b] * delta[c])
        return self.origin + (self.plain * delta + np.bincount(a, change, self.size))

    def pull(self, delta: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Carry a gradient in θ back to δ."""
        (a, b, c), phi = self.terms, self.phi + delta
        slope = self.weight * gradient[a]
        through = np.bincount(b, slope * phi[c], self.size)
        return self.plain * gradient + through + np.bincount(c, slope * phi[b], self.size)

    def jacobian(self) -> sparse.csr_array:
        """dθ/dδ at the estimates."""
        (a, b, c), own = self.terms, np.flatnonzero(self.plain)
        values = [np.ones(len(own)), self.weight * self.phi[c], self.weight * self.phi[b]]
        cells = np.concatenate([own, a, a]), np.concatenate([own, b, c])
        return sparse.csr_array((np.concatenate(values), cells), (self.size, self.size))


def covariance(problem: Problem, solution: Solution, kind: str = "observed") -> Covariance:
    """Invert the information.

    On a boundary the likelihood has no peak to measure, so the observed information takes a zero
    variance as known. Harvey's needs no peak, and keeps every parameter.
    """
    size = problem.model.n_params
    arguments.require_room(6 * size * size, "parameters, or use fit.bootstrap() or fit.profile()")
    notes = np.full(size, "" if solution.converged else UNCONVERGED, object)
    if (
        solution.degenerate
        or np.isnan(solution.gap)
        or not size
        or not np.isfinite(solution.loglik)
    ):
        return Covariance(np.full((size, size), np.nan), np.full(size, NO_MAXIMUM, object))
    problem, shift = centre(problem)
    theta = shift(solution.theta, -1.0)
    rough = rough_errors(problem, theta)
    if kind == "harvey":
        with np.errstate(over="ignore", invalid="ignore"):
            information = harvey_information(problem, theta)
        if not np.isfinite(information).all():
            raise ModelError(
                "Harvey's information overflows, as it can where B is far from stable. Use "
                'information="observed".'
            )
        values, vectors = _modes(information, rough)
        edge = np.zeros(size, bool)
    else:
        values, vectors, edge = _observed_modes(problem, theta, rough, solution.boundary)
    if not np.array_equal(theta, solution.theta):
        vectors = _shift_jacobian(shift, theta, rough) @ vectors
    good = values > _FLAT
    matrix = (vectors[:, good] / values[good]) @ vectors[:, good].T
    # A direction with no curvature spoils the parameters whose variance it would add to.
    spoilt = vectors[:, ~good] ** 2 / np.maximum(np.abs(values[~good]), _FLAT)
    bent, tolerated = values[~good] < _BENT, 0.01 * matrix.diagonal()
    notes[spoilt[:, ~bent].sum(axis=1) > tolerated] = UNIDENTIFIED
    notes[spoilt[:, bent].sum(axis=1) > tolerated] = NO_MAXIMUM
    if solution.unidentified is not None:
        notes[solution.unidentified] = UNIDENTIFIED
    notes[solution.boundary | edge | ~(matrix.diagonal() > 0) & (notes == "")] = BOUNDARY
    unknown = (notes != "") & (notes != UNCONVERGED)
    matrix[unknown] = matrix[:, unknown] = np.nan
    return Covariance(matrix, notes)


def _observed_modes(
    problem: Problem, theta: np.ndarray, rough: np.ndarray, boundary: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`_modes` of the observed information, and the parameters at the edge of what is valid."""
    chart = _Chart(problem, theta, boundary)
    J, squares = chart.jacobian(), problem.layout.coordinates.squares
    weight = J.multiply(J).T @ rough**-2.0
    # The square root of a variance near zero has no slope, and an error of about √se.
    weight[squares] += 1 / rough[squares]
    unit = 1 / np.sqrt(np.where(weight > 0, weight, 1.0))
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        information, edge = _observed(Engine(problem), chart, unit, boundary)
    moving = np.flatnonzero(~chart.held & ~edge)
    values, vectors = _modes(information[np.ix_(moving, moving)], unit[moving])
    return values, J[:, moving] @ vectors, edge


def _observed(
    engine: Engine, chart: _Chart, unit: np.ndarray, boundary: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Minus the Hessian in δ, and which coordinates cannot move both ways and stay valid."""
    size = chart.size
    information, edge = np.zeros((size, size)), np.zeros(size, bool)
    # Off a boundary, the gradient that the search left must not count as curvature.
    leftover = np.where(boundary, 0.0, engine.score(chart.origin)[1])

    def slope(index: int, step: float) -> np.ndarray:
        delta = np.zeros(size)
        delta[index] = step
        return chart.pull(delta, engine.score(chart.theta(delta))[1] - leftover)

    for i in np.flatnonzero(~chart.held).tolist():
        here = abs(chart.origin[i] if chart.plain[i] else chart.phi[i])
        step = _STEP * unit[i]
        for _ in range(4):
            step = (here + max(step, 16 * np.spacing(here))) - here
            information[i] = (slope(i, -step) - slope(i, step)) / (2 * step)
            reach = step * np.sqrt(np.abs(information[i, i]))  # in true standard errors
            if reach < 10 * _STEP:
                break
            step *= 0.1 if np.isnan(reach) else _STEP / reach
        edge[i] = not np.isfinite(information[i]).all()
    return (information + information.T) / 2, edge


def _modes(information: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues at a unit diagonal, with the eigenvectors back in the parameters' units."""
    # The floor keeps the rounding in a parameter that does nothing from being scaled up.
    scale = unit / np.sqrt(np.maximum(np.abs(information.diagonal()) * unit**2, 1e-2))
    values, vectors = np.linalg.eigh(information * scale * scale[:, None])
    return values, vectors * scale[:, None]


def _shift_jacobian(
    shift: Callable[[np.ndarray, float], np.ndarray], theta: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """The slope of the map out of the centred problem. It is affine, so long steps are exact."""
    origin = shift(theta, 1.0)
    jacobian = np.array([shift(theta + move, 1.0) - origin for move in np.diag(steps)]).T / steps
    np.fill_diagonal(jacobian, 1.0)
    return jacobian


def wald_limits(
    estimate: np.ndarray, se: np.ndarray, floor: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """estimate ± z·se; on the log scale for a variance, which is whatever has a finite floor.

    The log scale sends the upper limit of a variance near zero to absurd heights, so that limit
    is held to estimate + 2 z·se.
    """
    reach, is_variance = ndtri((1 + level) / 2) * se, np.isfinite(floor)
    with np.errstate(all="ignore"):
        height = estimate - floor
        factor = np.exp(np.minimum(reach / height, 30.0))
        lower, upper = floor + height / factor, floor + height * factor
    return (
        np.where(is_variance, lower, estimate - reach),
        np.where(is_variance, np.minimum(upper, estimate + 2 * reach), estimate + reach),
    )


def missing_errors(table: pd.DataFrame, kind: str = "observed") -> list[str]:
    """Sentences on the rows of `coef` whose errors are missing or cannot be trusted."""
    held = " The other intervals take that as known, so may be too narrow; fit.profile() does not."
    sentences = {
        UNCONVERGED: "The fit did not converge, so its standard errors are not reliable.",
        BOUNDARY: "No standard error for {} (on a boundary)." + held * (kind == "observed"),
        UNIDENTIFIED: "No standard error for {} (not identified by these data).",
        NO_MAXIMUM: "No standard error for {} (the likelihood has no peak there).",
    }
    found = ((text, table.index[table["note"] == note]) for note, text in sentences.items())
    return [text.format(listed(names, 6)) for text, names in found if len(names)]
