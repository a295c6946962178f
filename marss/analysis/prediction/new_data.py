"""A fitted model carried to other data: the same matrices, now fixed."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import numpy as np

from marss import arguments
from marss.analysis.estimates import Estimates
from marss.analysis.prediction.disturbances import spread_of
from marss.analysis.prediction.future import LETTERS, columns_for, future_at
from marss.data.table import Table, Tables, add_notes, as_table, future_times
from marss.data.time.grid import show
from marss.data.transforms.record import samples, season_of
from marss.errors import DataError, DataWarning, warn
from marss.model.spec import Model
from marss.model.values import by_lag

STARTS = ("new", "same", "continue")


def matching(data: Any, y: Table, start: str) -> Table:
    """New observations with the fit's series in the fit's order, checked against its time step."""
    new = as_table(data)
    new = replace(new, values=np.ascontiguousarray(columns_for(y.names, new, "y")), names=y.names)
    timed = new._labelled and new.time.name is not None
    if start == "continue":
        time = future_times(y, len(new.time))
        if not new.time.equals(time) and (timed or new.time[0] != 0):
            raise DataError(
                f'With start="continue", y must begin at {show(time[0])}, the step after the '
                f"fitted data, and go on in steps of {y.step}; it runs from {show(new.time[0])} "
                f"to {show(new.time[-1])}. Add any steps between as rows of NaN."
            )
        new = replace(new, time=time, attrs=new.attrs | {"step": y.step})
    elif len(new.time) > 1 and new.step != y.step and "1 step" not in (new.step, y.step):
        raise DataError(
            f"The model was fitted to steps of {y.step}, and its matrices do not hold for the "
            f"steps of {new.step} in y. Put y on the same step, with NaN in the gaps."
        )
    ours, theirs = _recipe(new, y.names), _recipe(y, y.names)
    if ours and ours == theirs[: len(ours)] and not any(log for log, _ in theirs[len(ours) :]):
        return _centred_like(new, y)
    if ours != theirs:
        warn(
            "y does not carry the same transform from marss.prepare as the fitted data. If its "
            "logs, centre or scale differ, the results are wrong: prepare all the data together, "
            "and then split them.",
            DataWarning,
        )
    return new


def _centred_like(new: Table, y: Table) -> Table:
    """Make the later passes of `prepare` that the fitted data had, such as dfa's z-scores."""
    passes, values = json.loads(new.attrs["transform"]), new.values
    later = json.loads(y.attrs["transform"])[len(passes) :]
    for done in later:
        each = [done["series"][name] for name in y.names]
        season, mean, scale = (np.array([s[k] for s in each]) for k in ("season", "mean", "scale"))
        if done["cycle"]:
            values = values - season.T[season_of(new.time, done["cycle"])]
        values = (values - mean) / scale
        for one, column in zip(each, values.T, strict=True):
            one["samples"] = samples(column, new.time)
    attrs = new.attrs | {"transform": json.dumps(passes + later)}
    if later:
        add_notes(attrs, ["Centred and scaled as the fitted data were."])
    return replace(new, values=values, attrs=attrs)


def _recipe(table: Table, names: tuple[str, ...]) -> list[Any]:
    """What `prepare` did to these series, without its samples of their values."""
    return [
        (done["log"], [done["series"].get(name, {}) | {"samples": None} for name in names])
        for done in json.loads(table.attrs.get("transform", "[]"))
    ]


def carried(
    est: Estimates, model: Model, data: Any, c: Any, d: Any, start: Any, matrices: Any
) -> tuple[Model, Tables]:
    """The model with numbers for its parameters, and the new y, c and d."""
    compiled, theta, old = est.model, est.theta, est.y
    start = arguments.choice(start, STARTS, "start")
    y = matching(data, old, start)
    own = {k: compiled.value(k, theta) for k in LETTERS if compiled.matrices[k].varies}
    if y.time.equals(old.time) and (matrices is None or isinstance(matrices, dict)):
        matrices = own | (matrices or {})
        for letter in own.keys() & set("UCQZ"):
            if matrices[letter] is own[letter]:
                matrices[letter] = _without_lags(letter, own[letter], len(compiled.states))
    future = future_at(y, compiled, theta, c, d, matrices)
    m, values = len(compiled.states), future.values(theta)
    given: dict[str, Any] = {k: _without_lags(k, v, m) for k, v in values.items() if v.size}
    if compiled.lags > 1:
        given["B"] = by_lag(values["B"], m)
    if start == "continue":
        smoothed = est.smoothed
        root = spread_of(smoothed.filtered_cov[-1], smoothed.predicted_cov[-1])
        given |= {"x0": smoothed.filtered[-1], "V0": root @ root.T}
    elif compiled.stationary:
        given["x0"] = "stationary"
    else:
        given |= {letter: compiled.value(letter, theta) for letter in ("x0", "V0")}
        if start == "new":
            given["x0"] = model._given.get("x0", "unequal")
    tinitx = 0 if start == "continue" else compiled.tinitx
    fixed = Model(**given, tinitx=tinitx, lags=compiled.lags, states=compiled.states)
    c, d = (
        Table(np.ascontiguousarray(values), y.time, names, {"step": y.step}) if names else None
        for values, names in ((future.c, compiled.covariates), (future.d, compiled.d_covariates))
    )
    return fixed, (y, c, d)


def _without_lags(letter: str, value: np.ndarray, m: int) -> np.ndarray:
    """The part of a companion-form matrix that the user states."""
    if letter in "UZQ":
        value = value[..., :m]
    return value[..., :m, :] if letter in "CQ" else value
