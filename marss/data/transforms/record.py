"""The record of what `prepare` did to each series, and how to undo it.

One pass takes y to z = (g(y) - season(t) - mean) / scale, where g(y) is log(y + add) or y. The
record is JSON, a list of passes; each holds, by series name, those numbers and a few of the
values it produced. Attributes survive arithmetic in xarray, and the samples reveal a stale record.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from marss.data.time.grid import show
from marss.errors import DataError


def season_of(time: pd.Index, cycle: dict[str, Any]) -> np.ndarray:
    """The place of each time in a seasonal cycle, from 0 to the period less one."""
    period = cycle["period"]
    if cycle["by"] == "month":
        return (pd.DatetimeIndex(time).month.to_numpy() - 1) * period // 12
    if cycle["by"] == "day":
        day = pd.DatetimeIndex(time).dayofyear.to_numpy() - 1
        return np.minimum(day // (365 // period), period - 1)
    numbers = as_numbers(time, months=cycle["by"] == "months")
    return np.rint((numbers - cycle["origin"]) / cycle["step"]).astype(int) % period


def as_numbers(time: pd.Index, *, months: bool = False) -> np.ndarray:
    """Times as floats: days, or months, for dates and durations."""
    values = time.to_numpy()
    if months:
        return values.astype("datetime64[M]").astype(float)
    if values.dtype.kind == "M":
        values = values - np.datetime64("1970-01-01")
    return values / np.timedelta64(1, "D") if values.dtype.kind == "m" else values.astype(float)


def samples(values: np.ndarray, time: pd.Index) -> dict[str, float]:
    """A few observed values of one series, spread over its length, by time."""
    seen = np.flatnonzero(~np.isnan(values))
    chosen = seen[np.linspace(0, len(seen) - 1, min(len(seen), 8)).astype(int)]
    return {show(time[row]): float(values[row]) for row in chosen}


def is_current(last: dict[str, Any], values: np.ndarray, time: pd.Index, names: Any) -> bool:
    """Whether the data still are what the last pass made of them."""
    rows = {show(t): row for row, t in enumerate(time)}
    for column, name in enumerate(names):
        if name not in last["series"]:
            return False
        for label, value in last["series"][name]["samples"].items():
            now = values[rows[label], column] if label in rows else np.nan
            if abs(now - value) > 1e-6 * max(1.0, abs(value)):
                return False
    return True


def undo(
    record: str | None, values: np.ndarray, time: pd.Index, names: Any, result: xr.Dataset
) -> xr.Dataset:
    """Take estimate, se, lower and upper back through every pass, last first."""
    passes = json.loads(record) if record else []
    if not passes:
        return result.copy()
    if not is_current(passes[-1], values, time, names):
        raise DataError(
            "The data were changed or renamed after marss.prepare, so their original units are "
            "not known. Make such changes first and call marss.prepare last."
        )
    dim = "series" if "series" in result.dims else "state"
    labels = [str(label) for label in result[dim].values]
    for label in labels:
        if label not in passes[-1]["series"]:
            raise DataError(
                f"State {label!r} is not one of the series, so it has no original units. Ask for "
                "imputed or forecast observations instead."
            )
    out = result.copy()
    for done in reversed(passes):
        each = [done["series"][label] for label in labels]
        scale, shift, add = (
            xr.DataArray([one[key] for one in each], dims=dim) for key in ("scale", "mean", "add")
        )
        if done["cycle"]:
            place = season_of(result.indexes["time"], done["cycle"])
            seasons = np.array([one["season"] for one in each], dtype=float)
            shift = shift + xr.DataArray(seasons[:, place], dims=(dim, "time"))
        slope = scale
        for key in ("estimate", "lower", "upper"):
            if key in out:
                out[key] = out[key] * scale + shift
                if done["log"]:
                    with np.errstate(over="ignore"):
                        grown = np.exp(out[key])
                    out[key] = grown - add
                    slope = scale * grown if key == "estimate" else slope
        if "se" in out:
            out["se"] = out["se"] * slope
    out.attrs = {key: value for key, value in out.attrs.items() if key != "transform"}
    return out
