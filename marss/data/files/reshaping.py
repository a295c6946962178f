"""From the rows of a file to one row for each time and one column for each series."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from marss.data.files.choosing import find, listed
from marss.data.files.formats import check_size
from marss.data.files.layout import label
from marss.data.files.numbers import is_text
from marss.data.time.binning import bins
from marss.data.time.grid import counted, show
from marss.errors import DataError


def series_labels(frame: pd.DataFrame, keys: list[str], name: str, notes: list[str]) -> pd.Index:
    """The series that each row of a long table belongs to."""
    parts = frame[keys].astype(object).map(label)
    for key in keys:
        if (parts[key] == "").any():
            row = parts.index[(parts[key] == "").argmax()]
            raise DataError(f"Row {row} of {name} has no name in column {key!r}. Give it one.")
    labels = [" ".join(row) for row in parts.itertuples(index=False)]
    usual: dict[str, str] = {}
    for text in pd.Series(labels).value_counts().index:
        if usual.setdefault(text.casefold(), text) != text:
            notes.append(f"Read {text!r} as the series {usual[text.casefold()]!r}.")
    return pd.Index([usual[text.casefold()] for text in labels])


def combine(
    values: pd.DataFrame,
    keys: list[pd.Index],
    frame: pd.DataFrame,
    rule: str | None,
    name: str,
    notes: list[str],
) -> pd.DataFrame:
    """One row for each time (and series, if that is the second key)."""
    index = pd.MultiIndex.from_arrays(keys) if len(keys) > 1 else keys[0]
    values, repeats = values.set_axis(index), index.duplicated()
    if not repeats.any():
        return values
    if rule is None:
        at = int(repeats.argmax())
        rows = frame.index[np.logical_and.reduce([key == key[at] for key in keys])][:2]
        pair = frame.loc[rows]
        differ = [c for c in frame if is_text(frame[c]) and pair[c].nunique() > 1]
        hint, whose = "", f", for {keys[1][at]!r}" if len(keys) > 1 else ""
        if differ:
            hint = (
                f"They differ in {differ[0]!r}: keep one kind with where={{{differ[0]!r}: "
                f"{str(pair[differ[0]].iloc[0])!r}}}, or make a series of each with "
                "series= and value=. "
            )
        raise DataError(
            f"Rows {rows[0]} and {rows[1]} of {name} have the same time, {show(keys[0][at])}"
            f"{whose}; such duplicates number "
            f"{repeats.sum()}. {hint}If they are replicates, combine them with duplicates='mean' "
            "or duplicates='sum'; otherwise correct the time, or name a finer one with time=."
        )
    notes.append(
        f"Combined {counted(int(repeats.sum()), 'duplicate row')} of {name} by the {rule}."
    )
    groups = values.groupby(level=list(range(len(keys))) if len(keys) > 1 else 0, sort=False)
    # A sum that lacks one of its parts would be too small, so it is missing too.
    whole = groups.count().eq(groups.size(), axis=0)
    return groups.mean() if rule == "mean" else groups.sum().where(whole)


def widen(
    values: pd.DataFrame,
    labels: pd.Index,
    frame: pd.DataFrame,
    columns: Any,
    rule: str | None,
    name: str,
    notes: list[str],
) -> pd.DataFrame:
    """One column for each series of a long table, whose values are the first column."""
    times, known, beside = values.index, list(labels.unique()), list(values.columns[1:])
    order = [find(word, known + beside, "columns", name) for word in listed(columns)] or known
    if len(set(order)) < len(order):
        raise DataError(f"columns must name each series once, but is {columns!r}.")
    check_size(times.nunique(), len(order), name)
    keep = labels.isin(order)
    wide = pd.DataFrame()
    if keep.any():
        keys = [times[keep], labels[keep]]
        long = combine(values.iloc[keep, :1], keys, frame[keep], rule, name, notes)
        wide = long.iloc[:, 0].unstack()
        if absent := wide.size - len(long):
            notes.append(
                f"{name} has no row for {absent} of the {wide.size} pairs of time and series. They "
                "were read as missing; if they mean that none was found, add rows with 0."
            )
    # The grid is the whole table's, whichever series are chosen, as it is for a wide table.
    wide = wide.reindex(times.unique().sort_values())
    for column in beside:
        groups = values[column].groupby(level=0)
        if (groups.nunique() > 1).any():
            raise DataError(
                f"Column {column!r} of {name} differs between the rows of time "
                f"{show(groups.nunique().idxmax())}, so it is not one series. Read it with "
                f"value={column!r}."
            )
        wide[column] = groups.first()
    return wide[order].rename_axis(index=times.name)


def average(
    values: pd.DataFrame, freq: str, unit: str, name: str, notes: list[str]
) -> pd.DataFrame:
    """The mean of each series in each step of length `freq`."""
    starts, grid = bins(values.index, freq, unit, name)
    if not starts.equals(values.index) or len(grid) != len(values):
        notes.append(
            f"Averaged the {len(values)} times of {name} into {len(grid)} steps of 1 {freq}, of "
            f"which {len(grid) - starts.nunique()} have no sample."
        )
    return values.groupby(starts).mean().reindex(grid)
