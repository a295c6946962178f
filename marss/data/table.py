"""Series as the engine takes them: an array on a complete grid, with the labels kept beside it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from marss.data.time.grid import Grid, Stride, counted, extend, regular_grid, show, stride_of
from marss.data.time.steps import advised, half_months, usual_gap
from marss.data.transforms.record import INTACT, Record
from marss.data.unpacking import Unpacked, unpack
from marss.errors import DataError, DataWarning, listed, warn
from marss.model.compiled import Compiled

_UNDONE = ("estimate", "se", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Table:
    """Values (time, series) in float64, NaN where missing, on a complete regular grid.

    `attrs` holds only text and numbers, so that netCDF can: `step`, `notes` (one a line), and
    `transform`, `series_units` and `stride` (JSON). The private fields recall the caller's rows,
    to line covariates up.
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
    def stride(self) -> Stride:
        """The step exactly. Data that a fit was applied to have the fit's, however few they are."""
        known = self.attrs.get("stride")
        return Stride(*json.loads(known)) if known else stride_of(self.time)

    @property
    def scale(self) -> str:
        """What `prepare` made of the values, such as "standardised log"; empty if nothing."""
        return Record.of(self.attrs).describe(self.names)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed about the data, or done to them."""
        return tuple(str(self.attrs.get("notes", "")).splitlines())

    @property
    def units(self) -> tuple[str, ...]:
        """The units of each series before any transform; empty where they are not known."""
        try:
            known = dict(json.loads(self.attrs.get("series_units", "{}")))
        except (TypeError, ValueError):  # the caller's own attribute of that name
            known = {}
        return tuple(str(known.get(name, self.attrs.get("units", ""))) for name in self.names)

    def to_xarray(self, dim: str = "series") -> xr.DataArray:
        """A labelled copy, with dimensions (time, `dim`)."""
        coords = {"time": self.time.rename("time"), dim: list(self.names)}
        return xr.DataArray(self.values.copy(), coords, ("time", dim), attrs=dict(self.attrs))


Tables = tuple[Table, Table | None, Table | None]  # y, c and d


def add_notes(attrs: dict[str, Any], notes: Any) -> None:
    """Append sentences to the record of what was done to the data."""
    if notes:
        attrs["notes"] = "\n".join([*str(attrs.get("notes", "")).splitlines(), *notes])


def as_table(data: Any, what: str = "y") -> Table:
    """Copy any series input onto its time grid. Skipped steps become missing rows."""
    if isinstance(data, Table):
        return data
    return on_grid(unpack(data, what), what)


def on_grid(given: Unpacked, what: str, grid: Grid | None = None) -> Table:
    """Sort the rows and fill skipped steps, with a warning for each thing assumed."""
    values, notes = given.values, list(given.notes)
    attrs = _plain(given.attrs)
    times = pd.RangeIndex(len(values)) if given.times is None else given.times
    attrs.pop("stride", None)  # it may be stale
    grid = grid or regular_grid(times, what, attrs.get("time_unit"))
    if grid.rows is not None:
        values = np.full((len(grid.time), values.shape[1]), np.nan)
        values[grid.rows] = given.values
        if len(values) > len(times):
            skipped = np.setdiff1d(np.arange(len(values)), grid.rows)
            first = ", ".join(show(time) for time in grid.time[skipped[:3]])
            notes.append(
                f"{what} skips {counted(len(skipped), 'step')} of {grid.step} ({first}"
                f"{', ...' if len(skipped) > 3 else ''}). Added as missing rows, they make "
                f"{len(values)} steps from {len(times)} rows.{_off_beat(grid.time, grid.rows)}"
            )
    for note in notes:
        warn(note, DataWarning)
    attrs["step"] = grid.step
    add_notes(attrs, notes)
    labelled = given.times is not None
    return Table(values, grid.time, given.names, attrs, grid.rows, given.row_numbers, labelled)


def _off_beat(time: pd.Index, rows: np.ndarray) -> str:
    """A sentence on a longer step that would suit the times, or all but a few, if there is one."""
    rows = np.sort(rows)
    usual = max(1, int(np.median(np.diff(rows)))) if len(rows) > 5 else 1
    odd = rows[rows % usual != np.bincount(rows % usual).argmax()]
    if 0 < len(odd) <= max(1, len(rows) // 8):
        named = listed([show(at) for at in time[odd]], 4)
        return f" But for {named}, a step would be {usual} times as long: is that a slip?"
    if time.dtype.kind == "M" and len(time) > 3 * len(rows):
        days = np.asarray((time - time[0]) / pd.Timedelta(days=1))
        if usual_gap(days[rows]) > 2 * max(days[1], 1):
            freq = advised(time.to_numpy()[rows])
            return f' Most are empty: marss.read(..., freq="{freq}") would suit these dates.'
    return ""


def _plain(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {
        key: value
        for key, value in attrs.items()
        if isinstance(key, str) and isinstance(value, str | int | float) and type(value) is not bool
    }


def require_variation(table: Table, model: Compiled | None = None) -> None:
    """Refuse a series that has no values, or never changes: nothing can be estimated from it.

    One census can set the level of a state, though, if under `model` other series follow it, or
    share all its parameters.
    """
    values = table.values
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if "effort" in table.attrs:  # marss.prepare removes it
        warn(
            f"y was read as total counts, which rise and fall with {table.attrs['effort']!r}, and "
            "this fit takes no account of effort. Fit marss.prepare(y), which divides by it.",
            DataWarning,
        )
    if not table._labelled and values.shape[1] > len(values):
        warn(
            f"y has {len(values)} time steps and {values.shape[1]} series. Time runs down the "
            "rows; if it runs across, as in R's MARSS, pass y.T.",
            DataWarning,
        )
    sees: Any = (
        np.eye(len(low), dtype=bool) if model is None else model.matrices["Z"].nonzero.any(axis=0)
    )
    alone = (sees & ~sees[low < high].any(axis=0)).any(axis=1)
    if model is not None and alone.any():
        single = np.count_nonzero(~np.isnan(values), axis=0) == 1
        alone &= ~single | _has_own_parameters(model, sees, low < high)
    for column in np.flatnonzero(~(low < high) & (alone | np.isnan(low))):
        name, seen = table.names[column], int((~np.isnan(values[:, column])).sum())
        if seen == 0:
            raise DataError(f"Series {name!r} has no values. Leave it out.")
        problem = "has only one value" if seen == 1 else f"is constant (always {low[column]:g})"
        raise DataError(f"Series {name!r} {problem}, so it says nothing of change. Leave it out.")


def _has_own_parameters(model: Compiled, sees: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """For each series, whether it or its states have a parameter that no varying series has."""
    found = np.zeros(len(varies), bool)
    for letter in "BUCQZDR":
        M, of_states = model.matrices[letter], letter in "BUCQ"
        known = (sees[varies].any(axis=0) if of_states else varies)[M.row]
        rows = M.row[~np.isin(M.param, M.param[known])]
        found |= sees[:, rows].any(axis=1) if of_states else np.isin(np.arange(len(found)), rows)
    return found


def unpack_covariates(data: Any, what: str) -> Unpacked:
    """Covariates in the order given. A year or month that is not their time stays one of them."""
    if isinstance(data, Table):
        return Unpacked(data.values, data.time, data.names, data.attrs)
    given = unpack(data, what, covariates=True)
    for note in given.notes:
        warn(note, DataWarning)
    return given


def is_empty(data: Any) -> bool:
    """Whether there are no covariates: None, or a table with no columns."""
    if data is None or isinstance(data, Mapping | list | tuple):
        return not data
    sizes: Any = np.shape(data) if hasattr(data, "shape") else ()
    return len(sizes) == 2 and (0 in sizes if isinstance(data, xr.DataArray) else sizes[1] == 0)


def as_covariates(data: Any, y: Table, what: str = "c") -> Table | None:
    """Covariates at each step of `y`, matched by time, or by position if they have no times.

    They may span more time than `y`. They may not have a gap, even where `y` is missing.
    """
    if is_empty(data):
        return None
    given = unpack_covariates(data, what)
    rows = covariate_rows(given, y, what, y.time)
    way_out = f'with marss.covariates(y, {what}, fill="linear")'
    if rows.min() < 0:
        lacking = f"{counted(int((rows < 0).sum()), 'step')}, first {show(y.time[rows.argmin()])}"
        span = (
            ""
            if given.times is None
            else f" ({show(given.times.min())} to {show(given.times.max())})"
        )
        raise DataError(
            f"The times of {what}{span} do not cover those of y ({show(y.time[0])} to "
            f"{show(y.time[-1])}, every {y.step}): {what} has no row for {lacking}. A covariate "
            f"acts at every step, even one that y skips. Shorten y, or fill the gaps {way_out}."
        )
    values = given.values[rows]
    gaps = np.isnan(values)
    if gaps.any():
        column = int(np.argmax(gaps.any(axis=0)))
        at = np.flatnonzero(gaps[:, column])
        raise DataError(
            f"Covariate {given.names[column]!r} in {what} is missing at "
            f"{counted(len(at), 'step')}, first at time {show(y.time[at[0]])}. A covariate can "
            f"have no gaps: fill them {way_out}, or fit it as a series."
        )
    attrs = _plain(given.attrs) | {"step": y.step}
    add_notes(attrs, given.notes)
    if record := vouched(given):
        attrs["transform"] = record.stamped(values, y.time, given.names)
    elif Record.of(attrs):
        del attrs["transform"]
    return Table(values, y.time, given.names, attrs)


def vouched(given: Unpacked) -> Record:
    """What `prepare` did to those columns that are still as it left them."""
    record = Record.of(given.attrs)
    times = pd.RangeIndex(len(given.values)) if given.times is None else given.times
    each = zip(given.names, given.values.T, strict=True)
    sound = {name: name for name, values in each if record.holds(name, values, times)}
    return record.renamed(sound) if sound else Record()


def as_tables(y: Table, c: Any, d: Any) -> Tables:
    """The series, with both sets of covariates on their steps."""
    return y, as_covariates(c, y, "c"), as_covariates(d, y, "d")


def covariate_rows(
    given: Unpacked, y: Table, what: str, span: pd.Index, lead: int = 0
) -> np.ndarray:
    """The covariates' row for each time of `span`, or -1. The steps of y start `lead` into it."""
    times, size = given.times, len(given.values)
    ours, theirs = y._row_numbers, given.row_numbers if times is given.row_numbers else None
    y_is_numbered = ours is not None and y.time.name is None and y.time.dtype.kind == "i"
    rows = np.arange(size)
    if ours is not None and theirs is not None and theirs.is_unique:
        # Both were cut from tables with row numbers, so equal numbers mean the same row. A y
        # numbered from 0 may be any table, so there the lengths have to agree.
        if theirs is ours or theirs.equals(ours):
            return _by_position(rows, y, what, len(span), lead)
        if (len(ours) == size or not _from_zero(ours)) and ours.isin(theirs).all():
            if y_is_numbered:
                return theirs.get_indexer(span)
            return _by_position(theirs.get_indexer(ours), y, what, len(span), lead)
    unlabelled = theirs is not None and _from_zero(theirs)
    y_unlabelled = not y._labelled or (y_is_numbered and _from_zero(y.time) and theirs is None)
    if times is None or unlabelled or y_unlabelled:
        return _by_position(rows, y, what, len(span), lead)
    return rows if times is span or times.equals(span) else by_time(times, span, y, what)


def _from_zero(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _by_position(rows: np.ndarray, y: Table, what: str, size: int, lead: int) -> np.ndarray:
    """Rows follow y's rows as they were given, or else its steps (and any steps ahead)."""
    found = np.full(size, -1)
    if y._rows is not None and len(rows) == len(y._rows):
        found[lead + y._rows] = rows
    elif len(rows) in (len(y.time), size - lead):
        found[lead : lead + len(rows)] = rows
    else:
        raise DataError(
            f"{what} has {len(rows)} rows, but there are {len(y.time)} time steps. Give {what} "
            "one row for each step, with time down the rows, or label it and y with their times."
        )
    return found


def by_time(times: pd.Index, span: pd.Index, y: Table, what: str) -> np.ndarray:
    """The position in `times` of each time of `span`, which has the step of y; or -1."""
    have, want, step = times, span, y.step
    unit = step.split()[-1].removesuffix("s")
    kinds = {have.dtype.kind, want.dtype.kind}
    if (unit.endswith("month") and kinds == {"M"}) or (unit == "year" and "M" in kinds):
        # 1 March and 31 March name the same monthly step; 1990 and 1990-01-01 the same year.
        periods = [_periods(index, unit) for index in (have, want)]
        if periods[0].is_unique:
            have, want = periods
    if not have.is_unique:
        raise DataError(
            f"{what} has more than one row for time {show(times[have.duplicated()][0])}. Keep one."
        )
    numeric = have.dtype.kind in "if" and want.dtype.kind in "if"
    if numeric and "f" in kinds:
        order = have.argsort()
        tolerance = (0.13 if want.dtype.kind == "f" else 1e-6) * y.stride.size
        near = (
            have[order]
            .astype(float)
            .get_indexer(want.astype(float), "nearest", tolerance=tolerance)
        )
        rows = np.where(near < 0, -1, order[near])
    elif numeric or have.dtype.kind == want.dtype.kind:
        rows = have.get_indexer(want)
    else:
        return np.full(len(want), -1)
    if ((have >= want[0]) & (have <= want[-1])).sum() > len(want):
        warn(
            f"{what} has more times than y, whose step is {step}. Only its values at the times "
            "of y are used; average it first if you want means.",
            DataWarning,
        )
    return rows


def _periods(index: pd.Index, unit: str) -> pd.Index:
    if not isinstance(index, pd.DatetimeIndex):
        return index
    if unit == "half-month":
        return pd.Index(half_months(index.to_numpy(), stride_of(index).cut))
    return pd.Index(index.year if unit == "year" else 12 * index.year + index.month, dtype=np.int64)


def future_times(table: Table, steps: int) -> pd.Index:
    """The `steps` times that follow the table's last."""
    return extend(table.time, steps, table.stride)


def on_scale(table: Table, result: xr.Dataset, original_units: bool) -> xr.Dataset:
    """A result in the original units, or else with the attribute `scale` if it is not in them."""
    if original_units:
        return to_original_units(table, result)
    return result.assign_attrs(scale=scale) if (scale := table.scale) else result


def to_original_units(table: Table, result: xr.Dataset) -> xr.Dataset:
    """Undo `prepare` on a (time, series or state) result that is on the scale of `table`.

    After a log, `estimate` is the median and `se` is by the delta method; `lower` and `upper`
    are exact. States must be named after series, with their offset A already added.
    """
    record, out, time = trusted_record(table), result.copy(deep=True), result.indexes["time"]
    dim = "series" if "series" in result.dims else "state"
    for k, name in enumerate(map(str, result[dim].values)):
        if record and name not in table.names:
            raise DataError(
                f"State {name!r} is not one of the series, so it has no original units. Ask for "
                "imputed or forecast observations instead."
            )
        parts = {
            key: out[key].transpose(dim, ..., "time").values[k] for key in _UNDONE if key in out
        }
        for key in parts.keys() - {"se"}:
            parts[key][:], slope = record.undo(name, parts[key], time)
            if key == "estimate" and "se" in parts:
                parts["se"] *= slope
    out.attrs = {
        key: value for key, value in out.attrs.items() if key not in ("transform", "scale")
    }
    return out


def trusted_record(table: Table) -> Record:
    """What `prepare` did, once every value has been checked against it."""
    record = Record.of(table.attrs)
    if not record:
        warn(
            "The data carry no record from marss.prepare, so the results stay on their scale: "
            "logs, if they are logs. pandas and NumPy drop the record: fit what prepare returns.",
            DataWarning,
        )
        return record
    each = zip(table.names, table.values.T, strict=True)
    doubtful = {k: v for k, v in each if record.standing(k, v, table.time) != INTACT}
    if changed := [k for k, v in doubtful.items() if not record.holds(k, v, table.time)]:
        raise DataError(
            f"The data were joined, changed or renamed after marss.prepare ({listed(changed, 6)}), "
            "so their original units are not known. Make such changes first, and prepare last."
        )
    if doubtful:
        warn(
            f"Values were added to {listed(doubtful, 6)} after marss.prepare. Their original units "
            "are right only if they were prepared in the same way, and not centred.",
            DataWarning,
        )
    return record
