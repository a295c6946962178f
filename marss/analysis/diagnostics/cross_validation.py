"""Predict values that the fit did not see, and score the predictions.

A value is held out by making it a gap, so covariates and matrices that change with time keep
their places. Each refit starts from its own data, never from the estimates of the whole.
"""

from __future__ import annotations

from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from marss.analysis.prediction.states import imputed, with_interval
from marss.data.table import Table, require_variation
from marss.errors import DataError, ModelError, warn
from marss.estimation.engine import smooth_states
from marss.estimation.likelihood.maximise import maximise
from marss.estimation.problem import Problem
from marss.parallel import Streams, repeat

SCORES = ("n", "rmse", "mae", "bias", "mase", "coverage", "crps", "log_score")


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation:
    """The result of `Fit.cross_validate`.

    Attributes
    ----------
    scores : pandas.DataFrame
        A row for each series and one for "all", at each horizon if the origin rolled. `n` counts
        the values scored; `bias` is the mean of predicted less observed; `mase` is `mae` over the
        series' mean absolute change in a step; `coverage` is the share inside their intervals;
        `crps` and `log_score` (minus the mean log density) judge the whole predicted
        distribution. For `rmse`, `mae`, `mase`, `crps` and `log_score`, smaller is better.
    predictions : xarray.Dataset
        `observed`, `estimate`, `se`, `lower` and `upper`, over (time, series) with each value's
        `fold`, or over (horizon, time, series), where `time` is the step predicted.
    folds : pandas.DataFrame
        For each fold or origin: `converged`, `identified`, and the `error` that stopped it, if any.
    """

    scores: pd.DataFrame
    predictions: xr.Dataset
    folds: pd.DataFrame

    def __repr__(self) -> str:
        what = "origins" if "horizon" in self.predictions.dims else "folds of held-out values"
        table = self.scores.to_string(float_format="{:.4g}".format)
        return "\n".join([f"Cross-validation over {len(self.folds)} {what}", table, *_notes(self)])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


class _Outcome(NamedTuple):
    mean: Any
    variance: Any
    converged: bool
    identified: bool
    error: str


@dataclass(frozen=True, eq=False)
class _Predictor:
    """Hides one fold (with `fold`) or all that follows an origin, and predicts it."""

    problem: Problem
    theta: np.ndarray | None  # None to estimate it again
    fold: np.ndarray | None = None
    horizon: int = 0

    def __call__(self, index: int) -> _Outcome:
        hidden: Any = slice(index, None) if self.fold is None else self.fold == index
        wanted = slice(index, index + self.horizon) if self.fold is None else hidden
        y = self.problem.y.copy()
        y[hidden] = np.nan
        problem, theta, converged, identified = self.problem.with_y(y), self.theta, True, True
        try:
            if theta is None:
                require_variation(Table(y, pd.RangeIndex(len(y)), problem.model.series))
                solution = maximise(problem)
                theta, converged = solution.theta, solution.converged
                identified = solution.unidentified is None or not solution.unidentified.any()
            with np.errstate(over="ignore", invalid="ignore"):
                mean, variance = imputed(problem, theta, smooth_states(problem, theta))
        except (DataError, ModelError, np.linalg.LinAlgError) as error:
            return _Outcome(np.nan, np.nan, False, False, str(error))
        return _Outcome(mean[wanted].copy(), variance[wanted].copy(), converged, identified, "")


def by_cells(
    problem: Problem,
    theta: np.ndarray | None,
    y: Table,
    folds: int,
    level: float,
    streams: Streams,
    executor: Any,
) -> CrossValidation:
    """Deal each series' values at random into folds, and predict each fold from the others."""
    seen, rng = ~np.isnan(y.values), streams[0]
    if folds > seen.sum():
        raise ModelError(f"folds is {folds}, but there are only {seen.sum()} observed values.")
    fold, dealt = np.full(seen.shape, -1), 0
    for column, rows in enumerate(map(np.flatnonzero, seen.T)):
        fold[rng.permutation(rows), column] = (dealt + np.arange(len(rows))) % folds
        dealt += len(rows)
    predictor = _Predictor(problem, theta, fold)
    outcomes = list(repeat(predictor, range(folds), executor=executor, label="folds"))
    mean, variance = np.full((2, *seen.shape), np.nan)
    for index, outcome in enumerate(outcomes):
        mean[fold == index], variance[fold == index] = outcome.mean, outcome.variance
    predictions = _labelled(mean, variance, y, level).assign(fold=(("time", "series"), fold))
    return _finished(_scores(predictions), predictions, outcomes, pd.RangeIndex(folds, name="fold"))


def by_origin(
    problem: Problem,
    theta: np.ndarray | None,
    y: Table,
    horizon: int,
    initial: int | None,
    stride: int,
    level: float,
    executor: Any,
) -> CrossValidation:
    """Fit the first `initial` steps and forecast; add `stride` steps, and do so again."""
    T = len(y.time)
    initial = (T + 1) // 2 if initial is None else initial
    if initial + horizon > T:
        raise ModelError(
            f"initial ({initial}) and horizon ({horizon}) together exceed the {T} steps of the "
            "data, so the furthest forecast has nothing to meet. Lower one of them."
        )
    origins = range(initial, T, stride)
    predictor = _Predictor(problem, theta, horizon=horizon)
    outcomes = list(repeat(predictor, origins, executor=executor, label="origins"))
    mean, variance = np.full((2, horizon, *y.values.shape), np.nan)
    for origin, outcome in zip(origins, outcomes, strict=True):
        lead = np.arange(min(horizon, T - origin))
        mean[lead, origin + lead], variance[lead, origin + lead] = outcome.mean, outcome.variance
    leads = pd.Index(np.arange(1, horizon + 1), name="horizon")
    each = [_labelled(*moments, y, level) for moments in zip(mean, variance, strict=True)]
    scores = pd.concat([_scores(one) for one in each], keys=leads)
    predictions = xr.concat(each, leads, data_vars=["estimate", "se", "lower", "upper"])
    last_seen = y.time[initial - 1 : T - 1 : stride].rename("origin")
    return _finished(scores, predictions.isel(time=slice(initial, None)), outcomes, last_seen)


def _labelled(mean: np.ndarray, variance: np.ndarray, y: Table, level: float) -> xr.Dataset:
    result = with_interval(mean, variance, y.time, "series", y.names, level)
    return result.assign(observed=(("time", "series"), y.values.copy()))


def _scores(predictions: xr.Dataset) -> pd.DataFrame:
    y, mean, se, lower, upper = (
        predictions[name].to_numpy() for name in ("observed", "estimate", "se", "lower", "upper")
    )
    error = mean - y
    scored = ~np.isnan(error)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        change = np.abs(np.diff(y, axis=0))
        change = np.nansum(change, axis=0) / (~np.isnan(change)).sum(axis=0)
        z = error / se
        density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        crps = error * (2 * ndtr(z) - 1) + se * (2 * density - 1 / np.sqrt(np.pi))
        cells = np.array(
            [
                error**2,
                np.abs(error),
                error,
                np.abs(error) / change,
                (lower <= y) & (y <= upper),
                np.where(se > 0, crps, np.abs(error)),
                np.log(2 * np.pi) / 2 + np.log(se) + z**2 / 2,
            ]
        )
        sums = np.vstack([scored.sum(axis=0), np.where(scored, cells, 0.0).sum(axis=1)])
        sums = np.column_stack([sums, sums.sum(axis=1)])
        sums[1:] /= sums[0]
    sums[1] **= 0.5
    names = predictions["series"].to_numpy().tolist()
    index = pd.Index([*names, "all series" if "all" in names else "all"], name="series")
    return pd.DataFrame(sums.T, index, list(SCORES)).astype({"n": int})


def _finished(
    scores: pd.DataFrame, predictions: xr.Dataset, outcomes: list[_Outcome], index: pd.Index
) -> CrossValidation:
    folds = pd.DataFrame([outcome[2:] for outcome in outcomes], index, list(_Outcome._fields[2:]))
    if all(outcome.error for outcome in outcomes):
        raise DataError(
            f"Every refit failed, with too little left to fit. Hold out less, or give refit=False. "
            f"The last said: {outcomes[-1].error}"
        )
    result = CrossValidation(scores, predictions, folds)
    for note in _notes(result):
        warn(note)
    return result


def _notes(result: CrossValidation) -> list[str]:
    folds, notes = result.folds, []
    failed = folds["error"] != ""
    if failed.any():
        notes.append(
            f"{failed.sum()} of {len(folds)} refits failed, and their values are not scored (see "
            f".folds). The first said: {folds['error'][failed].iloc[0]}"
        )
    faults = {
        "converged": "did not converge",
        "identified": "had parameters that are not identified",
    }
    for column, fault in faults.items():
        if number := int((~folds[column] & ~failed).sum()):
            notes.append(
                f"{number} of {len(folds)} refits {fault}. They are still scored (see .folds)."
            )
    return notes
