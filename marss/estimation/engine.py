"""The compiled likelihood of one problem, with the memory that it works in."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from marss.errors import ModelError
from marss.estimation.layout import aligned
from marss.estimation.problem import Problem
from marss.kernels.lanes import padded
from marss.kernels.likelihood import evaluate
from marss.kernels.system import GRADIENT, LIKELIHOOD, STATES, Equations, Observations, System
from marss.model.given import DIMS
from marss.model.size import require_memory


class Smoothed(NamedTuple):
    """The states' distributions, in companion form. Covariances are (T, m, m)."""

    loglik: float
    predicted: np.ndarray  # given the steps before
    predicted_cov: np.ndarray
    filtered: np.ndarray  # given this step too
    filtered_cov: np.ndarray
    smoothed: np.ndarray  # given all the data
    smoothed_cov: np.ndarray
    lag_one_cov: np.ndarray  # cov(x_t, x_{t-1} | y); zero at the first step if tinitx is 1
    start: np.ndarray  # the state that x0 and V0 describe, given all the data
    start_cov: np.ndarray


class Engine:
    """Evaluates one problem at any θ. It is not thread-safe: each thread makes its own."""

    def __init__(self, problem: Problem, *, states: bool = False) -> None:
        self.problem, self.size = problem, problem.model.n_params
        self.system = _system(problem, states)

    def set_y(self, y: np.ndarray) -> None:
        """Swap in other observations that have the same gaps."""
        self.system.obs.value[:] = y[~np.isnan(self.problem.y)]
        self.problem = self.problem.with_y(y)

    def evaluate(self, theta: np.ndarray, level: int) -> float:
        """Make one pass, leaving its results in `system`."""
        self.system.theta[: self.size] = theta
        return evaluate(self.system, level)

    def loglik(self, theta: np.ndarray) -> float:
        """The log-likelihood; -inf where θ is not valid."""
        return self.evaluate(theta, LIKELIHOOD)

    def score(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its exact gradient; -inf and NaN where θ is not valid."""
        loglik = self.evaluate(theta, GRADIENT)
        gradient = self.system.gradient[: self.size]
        return loglik, gradient.copy() if loglik > -np.inf else np.full(self.size, np.nan)

    def scores(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`score` at each row."""
        logliks, gradients = np.empty(len(thetas)), np.empty(thetas.shape)
        for i, theta in enumerate(thetas):
            logliks[i], gradients[i] = self.score(theta)
        return logliks, gradients

    def values(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """All ten matrices at θ, with x0 and V0 worked out if the start is stationary."""
        model, m = self.problem.model, self.system.m
        values = {letter: model.value(letter, theta) for letter in DIMS}
        if model.stationary:
            self.loglik(theta)
            values["x0"] = self.system.matrices.x0[:m].copy()
            values["V0"] = self.system.matrices.V0[:m, :m].copy()
        return values


def smooth_states(problem: Problem, theta: np.ndarray) -> Smoothed:
    """Filter and smooth at θ."""
    engine = Engine(problem, states=True)
    if engine.evaluate(theta, STATES) == -np.inf:
        raise ModelError(
            "The data are impossible under these parameters: an observation with no variance "
            "differs from what the model says it must be. Give R, Q or V0 some variance."
        )
    s = engine.system
    m = s.m
    return Smoothed(
        s.loglik,
        s.predicted[:, :m],
        s.predicted_cov[:, :m, :m],
        s.filtered[1:, :m],
        s.filtered_cov[1:, :m, :m],
        s.smoothed[1:, :m],
        s.smoothed_cov[1:, :m, :m],
        s.lag_one_cov[:, :m, :m],
        s.smoothed[0, :m],
        s.smoothed_cov[0, :m, :m],
    )


def _observations(problem: Problem, seen: np.ndarray, regime: np.ndarray) -> Observations:
    layout = problem.layout
    step, series = np.divmod(np.flatnonzero(seen), layout.n)
    counts = np.bincount(step, minlength=len(seen))
    first = np.concatenate([[0], np.cumsum(counts)])
    row = source = regime[step] * layout.n + series
    rows, area = layout.shapes["H"][0] * layout.n, 0
    group = example = place = np.zeros(0, np.int64)
    if layout.correlated:
        known: dict[tuple[int, bytes], int] = {}
        keys = zip(regime.tolist(), map(bytes, np.packbits(seen, axis=1)), strict=True)
        group = np.array([known.setdefault(key, len(known)) for key in keys])
        example = np.unique(group, return_index=True)[1]
        sizes = counts[example]
        row = (np.cumsum(sizes) - sizes)[group[step]] + np.arange(len(step)) - first[step]
        rows, area, place = sizes.sum(), (sizes**2).sum(), np.cumsum(sizes**2) - sizes**2
        require_memory(3 * area, "A full R with this many patterns of gaps", "Make R diagonal.")
    return Observations(
        first=first,
        step=step,
        source=source,
        value=problem.y[seen],
        row=row,
        correlated=layout.correlated,
        group=group,
        example=example,
        place=place,
        factors=np.zeros(area),
        outer=np.zeros(area),
        spread=np.zeros(area),
        centred=np.zeros(len(step)),
        loadings=aligned(rows, layout.w),
        noise=np.zeros(rows),
        state=np.zeros(rows, np.int64),
        loadings_score=aligned(rows, layout.w),
    )


def _equations(
    problem: Problem, obs: Observations, state_regime: np.ndarray, busy_regime: np.ndarray
) -> Equations:
    """Count the steps of each equation. `busy_regime` has the steps with an observation."""
    layout, M = problem.layout, problem.model.matrices
    regimes = layout.shapes["H"][0]
    steps = own = np.bincount(busy_regime, minlength=regimes)
    if not layout.correlated:
        steps = steps.repeat(layout.n)
        # A series with only a level and a variance to estimate can leave its gaps out of EM's
        # complete data, which makes EM faster; the others share one set of moments.
        regressed = M["Z"].free.any(axis=(0, 2)) | M["D"].free.any(axis=(0, 2))
        observed = np.bincount(obs.source, minlength=len(steps))
        own = np.where(np.tile(regressed, regimes), steps, observed)
    moves = np.bincount(state_regime[problem.model.tinitx :], minlength=layout.shapes["F"][0])
    count = np.maximum(np.concatenate([moves, own, [1.0]])[layout.used], 1)
    whole = np.maximum(np.concatenate([moves, steps, [1.0]])[layout.used], 1)
    return Equations(count=count, share=count / whole, **layout.equations)


def _system(problem: Problem, states: bool) -> System:
    layout, model, T = problem.layout, problem.model, len(problem.y)
    w, f, h = layout.w, layout.f, layout.h
    ks, ko = layout.shapes["F"][0], layout.shapes["H"][0]
    zero = np.zeros(T, np.int64)
    state_regime, series_regime = zero + layout.state_regime, zero + layout.series_regime
    seen = ~np.isnan(problem.y)
    obs = _observations(problem, seen, series_regime)
    busy, J, kept = obs.first[1:] > obs.first[:-1], len(obs.value), T if states else 0
    state_inputs, series_inputs = aligned(T, f), aligned(T, h)
    state_inputs[:, w], series_inputs[:, w] = 1.0, busy
    state_inputs[:, w + 1 : w + 1 + problem.c.shape[1]] = problem.c
    series_inputs[:, w + 1 : w + 1 + problem.d.shape[1]] = problem.d * busy[:, None]
    moments = aligned(ks * f * f + ko * h * h + 1)
    theta, gradient = np.zeros((2, padded(model.n_params)))
    innovation, variance, inverse, u, u_variance = np.zeros((5, J))
    free_loadings = bool(model.matrices["Z"].names)
    filtered, smoothed = aligned(2, T + 1, w)
    return System(
        m=layout.m,
        covariates=problem.c.shape[1],
        tinitx=model.tinitx,
        stationary=model.stationary,
        free_loadings=free_loadings,
        state_regime=state_regime,
        series_regime=series_regime,
        state_inputs=state_inputs,
        series_inputs=series_inputs,
        obs=obs,
        entries=layout.entries,
        equations=_equations(problem, obs, state_regime, series_regime[busy]),
        theta=theta,
        gradient=gradient,
        matrices=layout.matrices(),
        score=layout.matrices(),
        precision=layout.matrices(),
        moments=moments,
        state_moments=moments[: ks * f * f].reshape(ks, f, f),
        series_moments=moments[ks * f * f : -1].reshape(ko, h, h),
        Ft=aligned(ks, f, w),
        filtered=filtered,
        filtered_cov=aligned(T + 1 if states or free_loadings else 0, w, w),
        carried=aligned(T, w, w),
        gain=aligned(J, w),
        innovation=innovation,
        variance=variance,
        inverse=inverse,
        smoothed=smoothed,
        r=aligned(T, w),
        u=u,
        u_variance=u_variance,
        pulled=aligned(J if layout.correlated else 0, w),
        sums=aligned(3 * ks + ko, w, w),
        predicted=np.zeros((kept, w)),
        predicted_cov=np.zeros((kept, w, w)),
        smoothed_cov=np.zeros((kept + 1, w, w)),
        lag_one_cov=np.zeros((kept, w, w)),
        zeros=aligned(w * w),
        vectors=aligned(4, w),
        squares=aligned(6, w, w),
        scratch=np.zeros(layout.scratch_size),
    )
