"""The compiled likelihood of one problem, with the memory that it works in."""

from __future__ import annotations

from functools import cache

import numpy as np

from marss.errors import ModelError, listed
from marss.estimation.layout import aligned
from marss.estimation.problem import Problem
from marss.estimation.smoothed import Smoothed as Smoothed
from marss.estimation.smoothed import read_states
from marss.estimation.wide import TO_FIT, TO_SMOOTH, Split, split_start
from marss.kernels.internals import numba_internals
from marss.kernels.lanes import padded
from marss.kernels.likelihood import evaluate, evaluate_address
from marss.kernels.system import GRADIENT, LIKELIHOOD, STATES, Equations, Observations, System, Wide
from marss.kernels.wide import evaluate_wide
from marss.model.given import DIMS
from marss.model.size import require_memory


class Engine:
    """Evaluates one problem at any θ. It is not thread-safe: each thread makes its own."""

    def __init__(
        self, problem: Problem, *, states: bool = False, split: Split | None = None
    ) -> None:
        self.problem, self.size = problem, problem.model.n_params
        self.split = split or split_start(problem, TO_SMOOTH if states else TO_FIT)
        self.system = _system(problem, states, self.split)
        self._evaluate = evaluate if self.split is None else evaluate_wide

    @property
    def address(self) -> int:
        """What other kernels give to `evaluate_at`, with `system`."""
        with numba_internals():
            return evaluate_address(self._evaluate)

    def set_y(self, y: np.ndarray) -> None:
        """Swap in other observations that have the same gaps."""
        self.system.obs.value[:] = y[~np.isnan(self.problem.y)]
        self.problem = self.problem.with_y(y)

    def evaluate(self, theta: np.ndarray, level: int) -> float:
        """Make one pass, leaving its results in `system`."""
        self.system.theta[: self.size] = theta
        return self._evaluate(self.system, level)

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
        """All ten matrices at θ, with x0 and V0 worked out if the start is stationary.

        A diffuse state has an infinite V0, and for x0 its estimate at the first row.
        """
        model, m = self.problem.model, self.system.m
        values = {letter: model.value(letter, theta) for letter in DIMS}
        if model.stationary:
            self.loglik(theta)
            values["x0"] = self.system.matrices.x0[:m].copy()
            values["V0"] = self.system.matrices.V0[:m, :m].copy()
        elif model.diffuse:
            self.evaluate(theta, GRADIENT)
            rows, targets = list(model.diffuse), [k for _, k in model.diffuse_places]
            values["x0"][rows], values["V0"][rows, rows] = self.system.smoothed[1, targets], np.inf
        return values

    def undetermined(self) -> str:
        """Why the last pass left a diffuse state with an infinite variance; empty if it did not."""
        wide, model = self.system.wide, self.problem.model
        if wide.rank == len(wide.prior):
            return ""
        states = np.flatnonzero(wide.basis[wide.rank :].any(axis=(0, 1)))
        return (
            f"The data do not determine the diffuse start of "
            f"{listed(repr(model.labels('x0')[k]) for k in states)}: no observation sees it, or "
            "none tells those states apart. Give one of them a start in x0, such as 0."
        )


def smooth_states(problem: Problem, theta: np.ndarray) -> Smoothed:
    """Filter and smooth at θ."""
    engine = Engine(problem, states=True)
    if engine.evaluate(theta, STATES) == -np.inf:
        raise ModelError(
            "The data are impossible under these parameters: an observation with no variance "
            "differs from what the model says it must be. Give R, Q or V0 some variance."
        )
    if reason := engine.undetermined():
        raise ModelError(reason)
    return read_states(engine.system, ~np.isnan(problem.y))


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


def _wide(split: Split, T: int, J: int, w: int, states: bool) -> Wide:
    d, rows, m = split.shifts.shape
    kept, columns = (2 * T, d) if states else (0, 1)
    require_memory((kept * d + columns * T) * w, "A start this wide", "Use fewer states or steps.")
    shifts, basis = aligned(2, d, rows, w)
    shifts[:, :, :m] = split.shifts
    return Wide(
        evaluate=evaluate_address(evaluate) if d else 0,
        shifts=shifts,
        prior=split.prior,
        basis=basis,
        X=aligned(d, w),
        triangle=np.zeros((d, d + 1)),
        weights=np.zeros(d),
        e=np.zeros(d),
        delta=np.zeros(d),
        shift=aligned(rows, w),
        innovation=np.zeros(J),
        inverse=np.zeros(J),
        paths=aligned(columns, T + 1, w),
        pulls=np.zeros((columns, J)),
        means=aligned(kept, w),
        roots=aligned(kept, d, w),
        ranks=np.zeros(kept, np.int64),
        gain=aligned(J if states else 0, w),
    )


@cache
def _nothing_wide() -> Wide:
    return _wide(Split(np.zeros((0, 0)), np.zeros((0, 0, 0)), np.zeros(0)), 0, 0, 0, False)


def _system(problem: Problem, states: bool, split: Split | None) -> System:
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
        entries=layout.entries if split is None else layout.entries_with(split.narrow),
        wide=_nothing_wide() if split is None else _wide(split, T, J, w, states),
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
