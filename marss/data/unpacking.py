"""Take the numbers, times and names out of whatever holds a user's series."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from marss.data.time.grid import show
from marss.data.time.headings import choose_time, may_be_time, role, time_columns
from marss.data.time.parsing import clean_index, parse_times
from marss.errors import DataError


class Unpacked(NamedTuple):
    """Series in the order given, before they are put on a grid."""

    values: np.ndarray
    times: pd.Index | None  # None where the rows have no labels
    names: tuple[str, ...]
    attrs: Mapping[Any, Any]
    row_numbers: pd.Index | None = None  # a DataFrame's unnamed index of whole numbers
    notes: tuple[str, ...] = ()


def unpack(data: Any, what: str, *, covariates: bool = False) -> Unpacked:
    """Copy out a DataArray, Dataset, DataFrame, Series, mapping or array as (time, series)."""
    if isinstance(data, xr.Dataset):
        return _from_dataset(data, what)
    if isinstance(data, xr.DataArray):
        return _from_xarray(data, what)
    if isinstance(data, pd.Series):
        data = data.to_frame(f"{what}1" if data.name is None else data.name)
    elif isinstance(data, Mapping) or (hasattr(data, "to_dict") and type(data) is not pd.DataFrame):
        try:
            data = _as_frame(data)
        except (ValueError, TypeError) as error:
            raise DataError(f"{what} is not a table of series of one length: {error}") from None
    if isinstance(data, pd.DataFrame):
        return _from_frame(data, what, covariates)
    if isinstance(data, str | os.PathLike):
        raise DataError(f"{what} is the name of a file. Read it first: marss.read({str(data)!r}).")
    try:
        array = np.asanyarray(data)
    except ValueError:
        raise DataError(f"The rows of {what} differ in length. Use NaN for a gap.") from None
    if array.dtype.names:
        return _from_frame(pd.DataFrame(array), what, covariates)
    if array.ndim not in (1, 2):
        found = f"has shape {array.shape}" if array.ndim else f"is {type(data).__name__}"
        raise DataError(f"{what} must be a table with time down its rows, but {found}.")
    array = array[:, None] if array.ndim == 1 else array
    names = _numbered(what, array.shape[1])
    return Unpacked(_floats(array, None, names, what), None, names, {})


def _as_frame(data: Any) -> Any:
    try:
        return data.to_pandas() if hasattr(data, "to_pandas") else pd.DataFrame(data)
    except ImportError:  # polars converts through pyarrow, which it does not install
        return pd.DataFrame({name: data[name].to_numpy() for name in data.columns})


def _numbered(what: str, size: int) -> tuple[str, ...]:
    return tuple(f"{what}{i + 1}" for i in range(size))


def _names(labels: Sequence[Any], what: str) -> tuple[str, ...]:
    names = tuple(" ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in labels)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise DataError(f"{what} has more than one series named {twice!r}. Rename or drop one.")
    return names


def time_dimension(data: xr.DataArray | xr.Dataset) -> Any:
    """The dimension that time runs along."""
    dims = list(data.dims)
    if "time" in dims:
        return "time"
    for dim in dims:
        if role(dim) or (dim in data.coords and data[dim].dtype.kind == "M"):
            return dim
    return next((d for d in dims if d not in ("series", "species", "state", "covariate")), dims[0])


def _from_dataset(data: xr.Dataset, what: str) -> Unpacked:
    variables = {name: data.variables[name] for name in data.data_vars}
    if len(variables) == 1 and (only := data[next(iter(variables))]).ndim > 1:
        return _from_xarray(only.assign_attrs(data.attrs), what)
    if not variables or not data.dims:
        raise DataError(f"{what} holds no series.")
    time = time_dimension(data)
    for name, variable in variables.items():
        if variable.dims != (time,):
            raise DataError(
                f"Each variable of the Dataset {what} must run along {time!r} alone, but "
                f"{name!r} has dimensions {variable.dims}. Select the variables to use."
            )
        if variable.dtype.kind not in "fiubO":
            raise DataError(f"Variable {name!r} of {what} is not numbers. Leave it out.")
    array = np.column_stack([variable.values for variable in variables.values()])
    names, indexes = _names(list(variables), what), data.xindexes
    labelled = time in indexes and len(array)
    times = clean_index(indexes[time].to_pandas_index(), what) if labelled else None
    attrs, units = dict(data.attrs), (v.attrs.get("units") for v in variables.values())
    known = {name: unit for name, unit in zip(names, units, strict=True) if isinstance(unit, str)}
    if known:
        attrs["series_units"] = json.dumps(known)
    return Unpacked(_floats(array, times, names, what), times, names, attrs)


def _from_xarray(data: xr.DataArray, what: str) -> Unpacked:
    if data.ndim == 3 and "site" in data.indexes and data.size:
        raise DataError(
            f"{what} has sites, and a fit takes one: {what}.sel(site="
            f"{data.indexes['site'].tolist()[0]!r}). To fit each in turn, use marss.fit_many; to "
            "pool them, read the file with sample= and without site=."
        )
    if data.ndim not in (1, 2):
        raise DataError(
            f"{what} must have a time and a series dimension, but has {data.dims}. Select from "
            "the others with .sel(), or fit each in turn with marss.fit_many."
        )
    time, indexes, array = time_dimension(data), data.xindexes, data.to_numpy()
    names: tuple[str, ...]
    if data.ndim == 1:
        label = data.coords["series"].item() if "series" in data.coords else data.name
        names, array = (f"{what}1" if label is None else str(label),), array[:, None]
    else:
        array, other = (array, data.dims[1]) if data.dims[0] == time else (array.T, data.dims[0])
        names = (
            _names(indexes[other].to_pandas_index().tolist(), what)
            if other in indexes
            else _numbered(what, array.shape[1])
        )
    labelled = time in indexes and len(array)
    times = clean_index(indexes[time].to_pandas_index(), what) if labelled else None
    return Unpacked(_floats(array, times, names, what), times, names, data.attrs)


def _from_frame(frame: pd.DataFrame, what: str, covariates: bool) -> Unpacked:
    index, labels = frame.index, frame.columns.tolist()
    names = _names(labels, what)
    numbered = index.name is None and index.dtype.kind in "iu"
    array = frame.to_numpy()
    times = None
    notes: list[str] = []
    suspect = len(frame) and (array.dtype.kind not in "fiu" or any(map(may_be_time, labels)))
    found = time_columns(frame) if suspect else []
    if found and len(found) < len(labels):
        chosen = choose_time(frame, found) if numbered else []
        if covariates:  # a year or month that cannot be the time is a covariate
            found = chosen = chosen if chosen and not frame.duplicated(chosen).any() else []
        if chosen:
            times = parse_times(frame[chosen], what, notes=notes)
            notes.append(f"Took the time of {what} from {' and '.join(map(repr, chosen))}.")
        if unused := [name for name in found if name not in chosen]:
            notes.append(
                f"Left {', '.join(map(repr, unused))} out of {what}: a time is not a series. "
                "Rename a column that is one."
            )
        frame = frame.drop(columns=found)
        array, names = frame.to_numpy(), _names(frame.columns.tolist(), what)
    elif found and not covariates and role(found[0]) in ("year", "date"):
        raise DataError(f"{what} holds times ({', '.join(names)}) but no series.")
    if times is None and len(index):
        times = clean_index(index, what)
    values = _floats(array, times, names, what)
    return Unpacked(values, times, names, frame.attrs, index if numbered else None, tuple(notes))


def _floats(array: Any, times: pd.Index | None, names: tuple[str, ...], what: str) -> np.ndarray:
    """A float64 copy in C order, with NaN for what is masked or missing."""
    if array.size == 0:
        raise DataError(f"{what} is empty: it has {len(array)} rows and {len(names)} series.")

    def cell(row: int, column: int) -> str:
        where = f"in row {row + 1}" if times is None else f"at time {show(times[row])}"
        return f"Series {names[column]!r} of {what} has {{}} {where}"

    mask = np.ma.getmask(array)
    array = np.asarray(array)
    if array.dtype.kind in "fiub":
        values = np.array(array, dtype=np.float64, order="C")
    else:
        values = np.full(array.shape, np.nan)
        for row, column in zip(*np.nonzero(~(pd.isna(array) | mask)), strict=True):
            item = array[row, column]
            try:
                if isinstance(item, complex | np.complexfloating | np.datetime64 | np.timedelta64):
                    raise TypeError
                values[row, column] = float(item)
            except (TypeError, ValueError, OverflowError):
                before, _, after = cell(row, column).rpartition("{}")
                raise DataError(
                    f"{before}{str(item)!r}{after}, which is not a number. Use NaN for a missing "
                    "value, and leave out columns of text."
                ) from None
    if mask is not np.ma.nomask:
        values[mask] = np.nan
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        before, _, after = cell(row, column).rpartition("{}")
        raise DataError(
            f"{before}an infinite value{after}. If it is the log of zero, take logs with "
            "marss.prepare(y, log=True), which has rules for zeros; otherwise make it NaN."
        )
    return values
