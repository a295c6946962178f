"""Series as the engine takes them: an array on a complete grid, with the labels kept beside it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from marss.data.grid import count, extend, regular_grid, show
from marss.data.transform import undo
from marss.data.unpacking import Unpacked, unpack
from marss.errors import DataError, DataWarning, warn


@dataclass(frozen=True, eq=False)
class Table:
    """Values (time, series) in float64, NaN where missing, on a complete regular grid.

    `attrs` holds only text and numbers, so that netCDF can: `step`, `notes` (one a line) and
    `transform` (JSON). The private fields recall the caller's rows, to line covariates up.
    """

    values: np.ndarray
    time: pd.Index
    names: tuple[str, ...]
    attrs: dict[str, Any] = field(default_factory=dict)
    _rows: np.ndarray | None = None  # the step of each row given, unless they were the grid
    _row_numbers: pd.Index | None = None
    _labelled: bool = True

    @property
    def step(self) -> str:
        """The length of a step: "1 year", "1 month", "1 step"."""
        return self.attrs.get("step") or regular_grid(self.time).step

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed about the data, or done to them."""
        return tuple(str(self.attrs.get("notes", "")).splitlines())

    def to_xarray(self, dim: str = "series") -> xr.DataArray:
        """A labelled copy, with dimensions (time, `dim`)."""
        coords = {"time": self.time.rename("time"), dim: list(self.names)}
        return xr.DataArray(self.values.copy(), coords, ("time", dim), attrs=dict(self.attrs))


def add_notes(attrs: dict[str, Any], notes: Any) -> None:
    """Append sentences to the record of what was done to the data."""
    if notes:
        attrs["notes"] = "\n".join([*str(attrs.get("notes", "")).splitlines(), *notes])


def as_table(data: Any, what: str = "y") -> Table:
    """Copy any series input onto its time grid. Skipped steps become missing rows."""
    if isinstance(data, Table):
        return data
    return on_grid(unpack(data, what), what)


def on_grid(given: Unpacked, what: str, *, quiet: bool = False) -> Table:
    """Sort the rows and fill skipped steps, with a warning for each thing assumed."""
    values, notes = given.values, list(given.notes)
    attrs = _plain(given.attrs)
    times = pd.RangeIndex(len(values)) if given.times is None else given.times
    grid = regular_grid(times, what, attrs.get("time_unit"))
    if grid.rows is not None:
        values = np.full((len(grid.time), values.shape[1]), np.nan)
        values[grid.rows] = given.values
        if len(values) > len(times):
            skipped = np.setdiff1d(np.arange(len(values)), grid.rows)
            first = ", ".join(show(time) for time in grid.time[skipped[:3]])
            notes.append(
                f"{what} skips {count(len(skipped), 'step')} of {grid.step} ({first}"
                f"{', ...' if len(skipped) > 3 else ''}). Added as missing rows, they make "
                f"{len(values)} steps from {len(times)} rows."
            )
    for note in () if quiet else notes:
        warn(note, DataWarning)
    attrs["step"] = grid.step
    add_notes(attrs, notes)
    labelled = given.times is not None
    return Table(values, grid.time, given.names, attrs, grid.rows, given.row_numbers, labelled)


def _plain(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {
        key: value
        for key, value in attrs.items()
        if isinstance(key, str) and isinstance(value, str | int | float) and type(value) is not bool
    }


def require_variation(table: Table) -> None:
    """Refuse a series that has no values, or never changes: nothing can be estimated from it."""
    values = table.values
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if not table._labelled and values.shape[1] > len(values):
        warn(
            f"y has {len(values)} time steps and {values.shape[1]} series. Time runs down the "
            "rows; if it runs across, as in R's MARSS, pass y.T.",
            DataWarning,
        )
    for column in np.flatnonzero(~(low < high)):
        name, seen = table.names[column], int((~np.isnan(values[:, column])).sum())
        if seen == 0:
            raise DataError(f"Series {name!r} has no values. Leave it out.")
        problem = "has only one value" if seen == 1 else f"is constant (always {low[column]:g})"
        raise DataError(f"Series {name!r} {problem}, so it says nothing of change. Leave it out.")


def as_covariates(data: Any, y: Table, what: str = "c") -> Table | None:
    """Covariates at each step of `y`, matched by time, or by position if they have no times.

    They may span more time than `y`. They may not have a gap, even where `y` is missing.
    """
    if data is None:
        return None
    if isinstance(data, Table):
        given = Unpacked(data.values, data.time, data.names, data.attrs)
    else:
        given = unpack(data, what, covariates=True)
    for note in given.notes:
        warn(note, DataWarning)
    rows = _matching_rows(given, y, what)
    values = given.values if rows is None else given.values[rows]
    gaps = np.isnan(values)
    if gaps.any():
        column = int(np.argmax(gaps.any(axis=0)))
        at = np.flatnonzero(gaps[:, column])
        raise DataError(
            f"Covariate {given.names[column]!r} in {what} is missing at {count(len(at), 'step')}, "
            f"first at time {show(y.time[at[0]])}. A covariate can have no gaps: fill them with "
            f'marss.prepare({what}, log=False, fill="linear"), or fit it as a series.'
        )
    attrs = _plain(given.attrs) | {"step": y.step}
    add_notes(attrs, given.notes)
    return Table(values, y.time, given.names, attrs)


def _matching_rows(given: Unpacked, y: Table, what: str) -> np.ndarray | None:
    """The covariates' row for each step of y; None if they are in step already."""
    times, size = given.times, len(given.values)
    ours, theirs = y._row_numbers, given.row_numbers if times is given.row_numbers else None
    y_is_numbered = ours is not None and y.time.name is None and y.time.dtype.kind == "i"
    if ours is not None and theirs is not None and theirs.is_unique:
        # Both were cut from tables with row numbers, so equal numbers mean the same row. A y
        # numbered from 0 may be any table, so there the lengths have to agree.
        if y_is_numbered and theirs.equals(y.time):
            return None
        if len(ours) == size or not _from_zero(ours):
            if y_is_numbered and y.time.isin(theirs).all():
                return theirs.get_indexer(y.time)
            if ours.isin(theirs).all():
                return _by_position(theirs.get_indexer(ours), y, what)
    if times is None or (theirs is not None and _from_zero(theirs)):
        if size == len(y.time) and (y._rows is None or len(y._rows) != size):
            return None
        return _by_position(np.arange(size), y, what)
    if not y._labelled or (y_is_numbered and _from_zero(y.time) and theirs is None):
        return _by_position(np.arange(size), y, what)
    return None if times.equals(y.time) else _by_time(times, y, what)


def _from_zero(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _by_position(rows: np.ndarray, y: Table, what: str) -> np.ndarray:
    steps = np.arange(len(y.time)) if y._rows is None else y._rows
    if len(rows) != len(steps):
        raise DataError(
            f"{what} has {len(rows)} rows and y has {len(y.time)} time steps. Give {what} one row "
            "for each step, with time down the rows, or label both with their times."
        )
    if len(steps) < len(y.time):
        first = np.setdiff1d(np.arange(len(y.time)), steps)[0]
        raise DataError(
            f"{what} has no row for the steps that y skips, first at time {show(y.time[first])}. "
            f"A covariate acts at all {len(y.time)} steps: give it a row for each, or label it "
            f'with its times and fill it with marss.prepare({what}, log=False, fill="linear").'
        )
    return rows[np.argsort(steps)]


def _by_time(times: pd.Index, y: Table, what: str) -> np.ndarray:
    have, want = times, y.time
    unit = y.step.split()[-1].removesuffix("s")
    if unit in ("month", "year") and "M" in (have.dtype.kind, want.dtype.kind):
        # 1 March and 31 March name the same monthly step; 1990 and 1990-01-01 the same year.
        periods = [_periods(index, unit) for index in (have, want)]
        if periods[0].is_unique:
            have, want = periods
    if not have.is_unique:
        raise DataError(
            f"{what} has more than one row for time {show(times[have.duplicated()][0])}. Keep one."
        )
    numeric = have.dtype.kind in "if" and want.dtype.kind in "if"
    if numeric and want.dtype.kind == "f" and len(want) > 1:
        order = have.argsort()
        tolerance = 0.13 * (want[1] - want[0])
        near = have[order].astype(float).get_indexer(want, "nearest", tolerance=tolerance)
        rows = np.where(near < 0, -1, order[near])
    elif numeric or have.dtype.kind == want.dtype.kind:
        rows = have.get_indexer(want)
    else:
        rows = np.full(len(want), -1)
    if (rows < 0).any():
        raise DataError(
            f"The times of {what} ({show(times.min())} to {show(times.max())}) do not match those "
            f"of y ({show(y.time[0])} to {show(y.time[-1])}, every {y.step}): {what} lacks "
            f"{count(int((rows < 0).sum()), 'step')}, first {show(y.time[int(np.argmin(rows))])}. "
            f"Shorten y to the times they share, or fill steps that {what} skips with "
            f'marss.prepare({what}, log=False, fill="linear").'
        )
    if len(want) > 1 and ((have > want[0]) & (have < want[-1])).sum() > len(want):
        warn(
            f"{what} has more times than y, whose step is {y.step}. Only its values at the times "
            "of y are used; average it first if you want means.",
            DataWarning,
        )
    return rows


def _periods(index: pd.Index, unit: str) -> pd.Index:
    if not isinstance(index, pd.DatetimeIndex):
        return index
    return pd.Index(index.year if unit == "year" else 12 * index.year + index.month, dtype=np.int64)


def future_times(table: Table, steps: int) -> pd.Index:
    """The `steps` times that follow the table's last."""
    return extend(table.time, steps)


def to_original_units(table: Table, result: xr.Dataset) -> xr.Dataset:
    """Undo `prepare` on a (time, series or state) result that is on the scale of `table`.

    After a log, `estimate` is the median and `se` is by the delta method; `lower` and `upper`
    are exact. States must be named after series, with their offset A already added.
    """
    return undo(table.attrs.get("transform"), table.values, table.time, table.names, result)
