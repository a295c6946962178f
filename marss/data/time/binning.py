"""Choose a span of time, and gather irregular dates into equal steps."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from marss.data.time.grid import FREQUENCIES, refuse_outlier, refuse_size, show
from marss.errors import DataError

_ALIASES = {"daily": "day", "annual": "year", "biweekly": "fortnight", "d": "day", "w": "week"}
_ALIASES |= {
    code + end: name
    for code, name in (("m", "month"), ("q", "quarter"), ("y", "year"))
    for end in ("", "s", "e")
}
_LENGTHS = {"day": 1, "week": 7, "fortnight": 14, "month": 1, "quarter": 3, "year": 12}
_MONDAY = 4  # 5 January 1970, in days


def frequency(freq: Any) -> str:
    """The plain name of a step: "month" for "monthly" or "MS"."""
    word = str(freq).strip().lower()
    word = _ALIASES.get(word, word.removesuffix("ly").removesuffix("s"))
    if word not in FREQUENCIES:
        raise DataError(f"freq={freq!r} is not known. Choose from {', '.join(FREQUENCIES)}.")
    return word


def bins(times: pd.Index, freq: str, unit: str, name: str) -> tuple[pd.Index, pd.Index]:
    """The start of the step that each time falls in, and all steps from first to last.

    Weeks and fortnights start on a Monday. `unit` is what a numeric time counts.
    """
    dated, stride = times.dtype.kind == "M", 1
    if dated:
        code, origin = ("M", 0) if freq in ("month", "quarter", "year") else ("D", _MONDAY)
        stride = _LENGTHS[freq]
        ticks = times.to_numpy().astype(f"datetime64[{code}]").view(np.int64)
        ticks = (ticks - origin) // stride * stride + origin
    elif freq == unit:
        ticks = np.floor(times.to_numpy(float) + 1e-9).astype(np.int64)
    else:
        raise DataError(
            f"freq={freq!r} needs dates, but the times in {name} are numbers such as "
            f"{show(times[0])}. Name a date column with time=, or a year and a month with "
            'time=["Year", "Month"].'
        )

    def index(values: np.ndarray) -> pd.Index:
        dates = values.astype(f"datetime64[{code}]").astype("datetime64[ns]") if dated else values
        return pd.Index(dates, name=times.name)

    distinct = np.unique(ticks)
    if len(distinct) > 1:
        refuse_outlier(index(distinct), np.diff(distinct) // stride, name)
    size = int(distinct[-1] - distinct[0]) // stride + 1
    refuse_size(index(distinct), size, f"1 {freq}", name)
    return index(ticks), index(distinct[0] + stride * np.arange(size))


def within(times: pd.Index, start: Any, end: Any) -> np.ndarray:
    """Which times lie from `start` to `end`, inclusive. With dates, 1989 means the whole year."""
    keep = np.ones(len(times), dtype=bool)
    for option, bound in (("start", start), ("end", end)):
        if bound is None:
            continue
        try:
            if times.dtype.kind != "M":
                low = high = float(bound)
            elif not str(bound)[:4].isdigit():
                raise ValueError
            else:
                period = pd.Period(str(bound).removesuffix(" 00:00:00").removesuffix(".0"))
                low, high = period.start_time, period.end_time
            keep &= times >= low if option == "start" else times <= high
        except (TypeError, ValueError, OverflowError):
            raise DataError(
                f"{option}={bound!r} is not a time like those in the file, such as "
                f"{show(times[0])}."
            ) from None
    if not keep.any():
        raise DataError(
            f"No row lies between start={start!r} and end={end!r}: the times run from "
            f"{show(times.min())} to {show(times.max())}."
        )
    return keep
