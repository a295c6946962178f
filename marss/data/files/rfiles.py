"""The data frames, matrices and time series in R's .rda and .rds files, read with rdata."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import rdata
import xarray as xr

from marss.data.files.layout import ROW_NAMES, is_across


def r_tables(content: bytes, stem: str) -> dict[str, pd.DataFrame]:
    """Every table in an uncompressed R file, by name."""
    extension = ".rda" if content.startswith(b"RD") else ".rds"
    constructors = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _date, "POSIXct": _moment}
    constructors |= {"ts": _time_series, "mts": _time_series}
    parsed = rdata.parser.parse_data(content, extension=extension)
    objects = rdata.conversion.convert(parsed, constructors, default_encoding="utf-8")
    return _tables(objects, "" if extension == ".rda" else stem)


def _tables(item: Any, name: str) -> dict[str, pd.DataFrame]:
    if isinstance(item, Mapping):
        tables: dict[str, pd.DataFrame] = {}
        for key, member in item.items():
            tables |= _tables(member, f"{name}${key}" if name else str(key))
        return tables
    if isinstance(item, xr.DataArray) and item.ndim == 2:
        item = item.to_pandas()
    elif isinstance(item, np.ndarray) and item.dtype.kind in "fi" and item.ndim in (1, 2):
        item = pd.DataFrame(np.ma.filled(item.astype(float), np.nan))
        if item.shape[1] == 1:
            item.columns = [name]
    if not isinstance(item, pd.DataFrame) or len(item) == 0:
        return {}
    if is_across(list(item.columns), list(item.index)):
        item = item.T
    numbered = isinstance(item.columns, pd.RangeIndex)
    frame = item.set_axis([f"y{c + 1}" if numbered else str(c) for c in item.columns], axis=1)
    rows = [str(label) for label in frame.index]
    if not any(rows == [str(i + start) for i in range(len(rows))] for start in (0, 1)):
        frame.insert(0, ROW_NAMES, rows, allow_duplicates=True)
    return {name: frame}


def _numbers(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)


def _date(values: Any, attrs: Mapping[str, Any]) -> Any:
    return pd.to_datetime(_numbers(values), unit="D").to_numpy()


def _moment(values: Any, attrs: Mapping[str, Any]) -> Any:
    zone = str(next(iter(attrs.get("tzone", [])), "")) or "UTC"
    moments = pd.to_datetime(_numbers(values), unit="s", utc=True)
    return moments.tz_convert(zone).tz_localize(None).to_numpy()


def _time_series(values: Any, attrs: Mapping[str, Any]) -> pd.DataFrame:
    start, _, frequency = attrs["tsp"]
    names = attrs.get("dimnames", [None, None])[-1]
    frame = pd.DataFrame(_numbers(getattr(values, "values", values)))
    frame.columns = [f"y{i + 1}" for i in frame.columns] if names is None else list(names)
    time = start + np.arange(len(frame)) / frequency
    if frequency in (4, 12) and start > 1680:
        time = (np.rint(12 * time).astype(int) - 12 * 1970).astype("datetime64[M]")
        time = time.astype("datetime64[ns]")
    frame.insert(0, "time", time, allow_duplicates=True)
    return frame
