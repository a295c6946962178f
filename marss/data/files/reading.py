"""From a file as an ecologist keeps it to series on a regular grid."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from marss.data.files.choosing import (
    choose_rows,
    choose_table,
    find,
    likely_times,
    listed,
    matches,
    some,
)
from marss.data.files.formats import open_source
from marss.data.files.layout import label
from marss.data.files.numbers import (
    BELOW,
    NumberReader,
    decimal_mark,
    is_missing,
    is_text,
    likely_codes,
    looks_numeric,
    to_number,
)
from marss.data.files.reshaping import require_names, row_labels
from marss.data.surveys import samples, taxa
from marss.data.surveys.joining import join_hauls, open_hauls
from marss.data.surveys.steps import gather, usable_effort
from marss.data.table import add_notes
from marss.data.time.binning import frequency, within
from marss.data.time.grid import counted
from marss.data.time.headings import ROW_NAMES, choose_time
from marss.data.time.parsing import parse_times
from marss.errors import DataError, DataWarning, one_at_a_time, warn


@one_at_a_time
def read(
    path: str | os.PathLike[str],
    time: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | None = None,
    series: str | Sequence[str] | None = None,
    value: str | None = None,
    freq: str | None = None,
    *,
    where: Mapping[str, Any] | None = None,
    start: Any = None,
    end: Any = None,
    sheet: str | None = None,
    missing: Any = None,
    below: str | None = None,
    duplicates: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sample: str | Sequence[str] | None = None,
    absent: str | None = None,
    effort: str | None = None,
    site: str | Sequence[str] | None = None,
    join: str | os.PathLike[str] | None = None,
    lump: Mapping[Any, Any] | None = None,
    commonest: int | None = None,
) -> xr.DataArray:
    """Read series from a CSV, TSV, Excel, netCDF or R file onto a regular grid of steps.

    Rows are sorted, and skipped steps become missing rows. Whatever is assumed or left out gives
    a `DataWarning` and is kept in `attrs["notes"]`; what could mean two things is refused.

    Parameters
    ----------
    path : str or path
        The file.
    time : str or list of str, optional
        The column of years, step numbers or dates, or a year with its month, quarter, week or
        day: `["Year", "Month"]`. By default the obvious one.
    columns : list of str, optional
        The series to keep, in this order. By default every column of numbers that is not a time.
    series, value : str, optional
        For a long table, the column (or columns) that names the series, and the one with values.
    freq : str, optional
        Average the values into steps of this length: "day", "week", "fortnight", "half-month",
        "month", "quarter", "year", or several, as in "3 days".
    where : mapping, optional
        Keep rows by their cells: `{"species": "pink", "site": ["A", "B"], "depth": slice(0, 10)}`.
    start, end : optional
        The first and last time to keep. With dates, `end=1989` includes all of that year.
    sheet : str, optional
        The Excel sheet, R object or netCDF variable, where the file holds several.
    missing : list, optional
        Further words or numbers that stand for a gap, such as `[-99, "lost"]`.
    below : {"half", "zero", "limit", "missing"}, optional
        What a cell such as "<0.1" stands for.
    duplicates : {"mean", "sum", "count"}, optional
        How to combine the rows of one series in one sample. "count" is for a row for each animal.
    dayfirst : bool, optional
        Whether 01/02/1990 is in February, where no date in the file shows it.
    decimal, separator, encoding : str, optional
        The decimal mark, the character between cells and the code page, where not detected.
    sample : str or list of str, optional
        The columns that tell one tow from another at the same time and site. A step holds the
        mean of its samples.
    absent : {"zero", "missing"}, optional
        What it means that a series has no row in a sample. By default missing, with a warning.
    effort : str, optional
        The column of each sample's effort. A step then holds total counts, with the total effort
        as the coordinate `effort`; `prepare` divides by it.
    site : str or list of str, optional
        The column of stations or lakes, to keep them apart.
    join : str or path, optional
        A file, or another sheet, with a row for each haul or event. Its key is `sample`, or else
        the columns that both tables have.
    lump : mapping, optional
        Taxa to add up: `{"bass": ["striped bass", "white bass"]}`, or `{"white bass": "bass"}`.
    commonest : int, optional
        Keep this many series: those found in most samples.

    Returns
    -------
    xarray.DataArray
        Dimensions (time, series), or (time, site, series); NaN where missing. `attrs["step"]` is
        the length of a step.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(
            f"path must name a file, not be a {type(path).__name__}. A table in memory can go "
            "straight to marss.prepare or marss.fit."
        )
    _check("below", below, tuple(BELOW))
    _check("duplicates", duplicates, ("mean", "sum", "count"))
    _check("absent", absent, ("zero", "missing"))
    _check_survey(series, value, duplicates, absent, join, commonest)
    _check("decimal", decimal, (".", ","))
    _check("dayfirst", dayfirst, (True, False))
    freq = None if freq is None else frequency(freq)
    file = Path(path).expanduser()
    name, source = file.name, open_source(file, encoding, separator)
    notes = source.notes
    wanted = [*listed(time), *listed(series), *listed(value), *([] if series else listed(columns))]
    whole = choose_table(source, sheet, name, [label(word) for word in wanted])
    own: list[str] = []
    if join is not None:
        hauls, other = open_hauls(join, source, sample, encoding, separator)
        caught = [*listed(series), *listed(value)]
        whole, sample, own = join_hauls(whole, hauls, sample, caught, (name, other), notes)

    headings = list(whole.columns)
    roles = {"series": series, "sample": sample, "site": site, "effort": effort}
    keys, marks, places, gauge = (
        [find(word, headings, option, name) for word in listed(words)]
        for option, words in roles.items()
    )
    if len(gauge) > 1:
        raise DataError(f"effort must name one column, not {effort!r}.")
    timelike = [column for column in likely_times(whole) if column not in keys]
    frame = matching = whole if where is None else choose_rows(whole, where, name)
    if where and keys and (marks or absent == "zero" or gauge):
        own += [*keys, *(find(word, headings, "value", name) for word in listed(value))]
        when = [hit for word in listed(time) for hit in matches(word, headings)] or timelike
        identity = list({*marks, *places, *when}) if marks else []
        frame = samples.sampled_where(whole, where, own, identity, name, notes)
    filters = [
        find(word, headings, "where", name)
        for word, chosen in (where or {}).items()
        if not isinstance(chosen, slice)
    ]
    clock = _clock(frame, time, timelike, [*keys, *places], name, notes)
    spare = [c for c in headings if c not in (*clock, *keys, *filters, *marks, *places, *gauge)]
    beside: list[str] = []
    if keys:
        untimed = [column for column in spare if column not in timelike]
        used = [] if duplicates == "count" else [_value_column(frame, value, untimed, name)]
        # A column named beside the series, such as a temperature, repeats in each of their rows.
        beside = [hit for word in listed(columns) for hit in matches(word, spare)[:1]]
        beside = [column for column in beside if column not in used]
        if beside and gauge:
            raise DataError(
                f"{beside[0]!r} is not a count, so it has no effort. Read it apart from the "
                "series, without effort=."
            )
    elif value is not None and columns is not None:
        raise DataError("value= belongs to a long table: name its column of series with series=.")
    else:
        groups = taxa.groups_of(lump, headings, name, notes)
        chosen = columns if value is None else value
        chosen = taxa.members(chosen, groups, name) if lump and chosen is not None else chosen
        used = _wide_columns(frame, chosen, spare, timelike, name, notes)
    if both := [column for column in used if column in clock]:
        raise DataError(
            f"{both[0]!r} is the time, so it cannot be a series too. For a trend over time, see "
            "marss.covariates(y, trend=True)."
        )

    numeric = list(dict.fromkeys([*used, *beside, *gauge]))
    decimal = decimal or decimal_mark(frame[numeric], whole, source.separator, name, notes)
    frame, times = _times(frame, clock, [*used, *beside] or keys, decimal, dayfirst, name, notes)
    if start is not None or end is not None:
        keep = within(times, start, end)
        frame, times = frame[keep], times[keep]
    sites = row_labels(frame, places, "site", notes) if places else None
    if sites is not None:
        require_names(frame, places, sites == "", name)
    rows = samples.number_samples(frame, times, sites, marks, name)
    if gauge and not keys and not marks:  # each row of a wide table has an effort of its own
        rows = rows._replace(sample=np.arange(len(frame)))
    reader = NumberReader(name, decimal, listed(missing), below, notes)
    cells = pd.DataFrame({c: reader.read(frame[c]) for c in numeric}, index=range(len(frame)))
    chosen_rows = frame.index.isin(matching.index)

    if keys:
        counts = cells[used[0]].to_numpy() if used else None
        labels = taxa.taxon_of_rows(frame, keys, counts, name, notes)
        counts = taxa.one_each(frame, name, notes) if counts is None else counts.copy()
        cells.loc[labels == "", used] = np.nan  # the -1 of an empty tow is no code for a gap
        if absent == "zero":
            samples.refuse_places(rows.only(labels != ""), keys)
        known = [taxon for taxon in labels.unique() if taxon]
        labels = labels.where(chosen_rows, "")
        groups = taxa.groups_of(lump, known, name, notes)
        order = taxa.members(columns, groups | dict(zip(beside, beside, strict=True)), name)
        order = order or [taxon for taxon in labels.unique() if taxon]
        if not order:
            raise DataError(f"No row of {name} names a series in {some(keys)}.")
        kinds = [taxon for taxon in order if taxon not in beside]
        values, present = samples.from_long(rows, counts, labels, kinds, duplicates, notes)
        notes += samples.hidden_samples(rows, labels, kinds, duplicates)
    else:
        values, order = samples.from_wide(rows, cells[used], duplicates, notes), used
        present = pd.DataFrame(True, values.index, values.columns)
    if numeric and (missing is None or listed(missing)):
        notes += likely_codes(cells.to_numpy(), numeric)
    values, present = taxa.lumped(values, present, groups, notes)
    order = list(dict.fromkeys(groups.get(column, column) for column in order))
    if commonest is not None and len(values.columns):
        kept = taxa.commonest_of(values, commonest, notes)
        values, present, order = values[kept], present[kept], [*kept, *beside]
    notes += samples.absent_note(present, absent, name)
    values = values.where(present, 0.0) if absent == "zero" else values.copy()
    for column in beside:
        values[column] = samples.of_samples(rows, cells[column].to_numpy(), column)
    spent = None
    for column in gauge:
        each = samples.of_samples(rows, cells[column].to_numpy(), column)
        spent = pd.Series(usable_effort(rows, each, column, notes), name=column)

    attrs = {
        key: whole.attrs[key] for key in ("transform", "notes", "effort") if key in whole.attrs
    }
    if times.dtype.kind in "if" and "time_unit" in whole.attrs:
        attrs["time_unit"] = whole.attrs["time_unit"]
    y = gather(rows, values[order], spent, freq, attrs, notes)
    if y.attrs.get("time_unit") == "year" and not freq and y.attrs["step"].endswith("years"):
        note = (
            f"A step is {y.attrs['step']}, as the times show. For yearly steps, give freq='year'."
        )
        add_notes(y.attrs, [note])
        warn(note, DataWarning)
    if where or start is not None or end is not None:
        asked = {"where": where, "start": start, "end": end}
        choice = ", ".join(f"{key}={item!r}" for key, item in asked.items() if item is not None)
        size = chosen_rows.sum()
        add_notes(y.attrs, [f"Kept {size} of the {len(whole)} rows of {name} ({choice})."])
    return y


def _check_survey(
    series: Any, value: Any, duplicates: Any, absent: Any, join: Any, commonest: Any
) -> None:
    if not listed(series) and (absent or duplicates == "count"):
        raise DataError(
            f"{'absent=' if absent else 'Counting rows'} is for a long table: name its column of "
            "species with series=. In a wide table, a blank cell is always missing."
        )
    if duplicates == "count" and value is not None:
        raise DataError("duplicates='count' counts rows. To add up value=, give duplicates='sum'.")
    if join is not None and not isinstance(join, str | os.PathLike):
        raise DataError(f"join must name a file, not be a {type(join).__name__}.")
    whole = isinstance(commonest, Integral) and not isinstance(commonest, bool)
    if commonest is not None and not (whole and commonest > 0):
        raise DataError(f"commonest must be a whole number, 1 or more, not {commonest!r}.")


def _check(option: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value is not None and value not in choices:
        raise DataError(f"{option} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def _clock(
    frame: pd.DataFrame,
    time: Any,
    timelike: list[str],
    keys: list[str],
    name: str,
    notes: list[str],
) -> list[str]:
    """The columns that give each row's time; none if the rows are simply in order."""
    headings = list(frame.columns)
    if isinstance(time, str) and not matches(time, headings):
        time = time.split(",")
    if listed(time):
        return [find(word, headings, "time", name) for word in listed(time)]
    timelike = [c for c in timelike if c != ROW_NAMES or not _mere_row_names(frame[c])]
    if timelike:
        chosen = choose_time(frame[(frame[timelike] != "").any(axis=1)], timelike, keys)
        shown = ["the first column" if c == ROW_NAMES else repr(c) for c in chosen]
        notes.append(f"Took the time from {' and '.join(shown)} of {name}; time= chooses another.")
        return chosen
    if keys:
        raise DataError(f"Name the time column of {name} with time=. It has {some(headings)}.")
    notes.append(f"Found no time column in {name}, so each row is one step; time= names one.")
    return []


def _mere_row_names(column: pd.Series) -> bool:
    cells = [label(cell) for cell in column.tolist() if cell != ""]
    counting = any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))
    return counting or not any(cell[:1].isdigit() for cell in cells)


def _wide_columns(
    frame: pd.DataFrame,
    columns: Any,
    spare: list[str],
    timelike: list[str],
    name: str,
    notes: list[str],
) -> list[str]:
    if columns is not None:
        used = [find(word, list(frame.columns), "columns", name) for word in listed(columns)]
        if not used or len(set(used)) < len(used):
            raise DataError(f"columns must name each series once, but is {columns!r}.")
        return used
    left: dict[str, list[str]] = {}
    used = []
    for column in spare:
        if column == ROW_NAMES:
            left.setdefault("row names", []).append("the first column")
        elif column in timelike:
            left.setdefault("times", []).append(repr(column))
        elif re.fullmatch(r"Unnamed: \d+", column):
            left.setdefault("no heading", []).append(f"column {int(column[9:]) + 1}")
        elif is_text(frame[column]) or re.fullmatch("(note|comment|remark)s?", column.lower()):
            left.setdefault("text", []).append(repr(column))
        else:
            used.append(column)
    if not used:
        raise DataError(f"{name} has no column of numbers beside the time. It has {some(frame)}.")
    if left:
        parts = "; ".join(f"{', '.join(names)} ({why})" for why, names in left.items())
        notes.append(f"Left out of the series: {parts}.")
    return used


def _value_column(frame: pd.DataFrame, value: Any, spare: list[str], name: str) -> str:
    if value is not None:
        return find(value, list(frame.columns), "value", name)
    numeric = [column for column in spare if not is_text(frame[column])]
    if len(numeric) != 1:
        raise DataError(f"Name the column of values in {name} with value=. It has {some(frame)}.")
    return numeric[0]


def _times(
    frame: pd.DataFrame,
    clock: list[str],
    used: list[str],
    decimal: str,
    dayfirst: bool | None,
    name: str,
    notes: list[str],
) -> tuple[pd.DataFrame, pd.Index]:
    """The rows that are not empty, and their times."""
    if not clock:
        if empty := int((frame == "").all(axis=1).sum()):
            notes.append(f"Read {counted(empty, 'empty row')} of {name} as steps with no sample.")
        return frame, pd.RangeIndex(1, len(frame) + 1, name="time")
    cells = frame[clock]
    untimed = cells.map(is_missing)
    idle = untimed.all(axis=1)
    idle[idle] = frame.loc[idle, used].map(is_missing).all(axis=1).to_numpy(bool)
    frame, cells = frame[~idle], cells.mask(untimed)[~idle]
    if frame.empty:
        raise DataError(f"{name} has no rows with a time in {some(clock)}.")
    for column in clock:
        # Times may be written like the other numbers: 1990,5 or 1,990.
        marked = [cell for cell in cells[column].tolist() if isinstance(cell, str)]
        if any(re.search("[, ']", c) or (decimal == "," and "." in c) for c in marked):
            numbers = [
                to_number(c, decimal) or to_number(c, ",") if looks_numeric(c) else None
                for c in cells[column]
            ]
            if None not in numbers:
                cells = cells.assign(**{column: numbers})
    return frame, parse_times(cells, name, dayfirst=dayfirst, notes=notes, rows=list(frame.index))
