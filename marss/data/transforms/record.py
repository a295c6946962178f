"""The record of what `prepare` did to each series: how to check it, undo it and do it again.

One pass takes y to z = (g(y) - season(t) - mean) / scale, where g(y) is log(y + add) or y. The
record is JSON, a list of passes, each with those numbers by series name. Attributes survive
arithmetic and joins in xarray, so the last pass also holds every value that it produced, and a
record counts only for data that still agree with them.
"""

from __future__ import annotations

import base64
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from marss.data.time.grid import show
from marss.data.time.steps import half_months

Pass = dict[str, Any]
# How a series stands to the record: as it was made, with values added since, or otherwise.
INTACT, EXTENDED, CHANGED = "intact", "extended", "changed"


def season_of(time: pd.Index, cycle: dict[str, Any]) -> np.ndarray:
    """The place of each time in a seasonal cycle, from 0 to the period less one."""
    period = cycle["period"]
    if cycle["by"] == "month":
        return (pd.DatetimeIndex(time).month.to_numpy() - 1) * period // 12
    if cycle["by"] == "half":
        halves = half_months(time.to_numpy(), cycle["cut"])
        return (halves - cycle["origin"]) // cycle["step"] % period
    if cycle["by"] == "year":  # equal parts of it, for steps that do not divide it
        day = pd.DatetimeIndex(time).day_of_year.to_numpy() - 1
        return np.minimum(day * period // 365, period - 1)
    if cycle["by"] == "day":
        day = pd.DatetimeIndex(time).day_of_year.to_numpy() - 1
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


@dataclass(frozen=True)
class Record:
    """A series that a pass does not name went through it untouched."""

    passes: tuple[Pass, ...] = ()

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> Record:
        try:
            passes = tuple(json.loads(attrs.get("transform", "[]")))
            return cls(
                passes if all({"log", "cycle", "series"} <= p.keys() for p in passes) else ()
            )
        except (AttributeError, TypeError, ValueError):  # the caller's own attribute of that name
            return cls()

    def __bool__(self) -> bool:
        return bool(self.passes)

    def steps(self, name: str) -> Iterator[dict[str, Any]]:
        """What each pass did to a series, leaving out those that did nothing."""
        for done in self.passes:
            one = done["series"].get(name)
            if one and (done["log"] or done["cycle"] or one["mean"] or one["scale"] != 1):
                numbers = {key: one[key] for key in ("add", "season", "mean", "scale")}
                yield numbers | {"log": done["log"], "cycle": done["cycle"]}

    def renamed(self, sources: Mapping[str, str]) -> Record:
        """The record of these names alone, each with what was done to its source."""

        def kept(each: dict[str, Any]) -> dict[str, Any]:
            return {name: each[old] for name, old in sources.items() if old in each}

        return Record(tuple(done | {"series": kept(done["series"])} for done in self.passes))

    def remainders(self, name: str) -> list[Record]:
        """What is left to do to a series from each point on the way: after a log, or a pass."""
        found = []
        for i, done in enumerate(self.passes):
            if i and any(Record(self.passes[i - 1 : i]).steps(name)):
                found.append(Record(self.passes[i:]))
            if done["log"] and name in done["series"]:
                found.append(Record((done | {"log": False}, *self.passes[i + 1 :])))
        return [rest for rest in found if any(rest.steps(name))]

    def logged(self, names: Sequence[str]) -> bool:
        return any(step["log"] for name in names for step in self.steps(name))

    def describe(self, names: Sequence[str]) -> str:
        """Such as "standardised log"; empty if nothing was done."""
        steps = [step for name in names for step in self.steps(name)]
        words = {
            "deseasonalised": any(step["cycle"] for step in steps),
            "standardised": (scaled := any(step["scale"] != 1 for step in steps)),
            "centred": not scaled and any(step["mean"] for step in steps),
            "log": self.logged(names),
        }
        return " ".join(word for word, done in words.items() if done)

    def zeros(self, name: str, time: pd.Index) -> np.ndarray:
        """Which of these times had a zero when the series was logged."""
        then = [t for done in self.passes for t in done["series"].get(name, {}).get("zeros", ())]
        return np.isin(as_numbers(time), then)

    def options(self, names: Sequence[str]) -> dict[str, Any]:
        """The arguments with which one call of `prepare` does what the passes did."""
        each = [done["series"].get(name, {}) for done in self.passes for name in names]
        cycle = next((done["cycle"] for done in self.passes if done["cycle"]), None)
        rule = "half" if any("zero" in one for one in each) else "missing"
        words = self.describe(names)
        return {
            "log": self.logged(names),
            "zeros": max(one.get("add", 0) for one in each) or rule,
            "center": "zscore"
            if "standardised" in words
            else "mean"
            if "centred" in words
            else None,
            "season": bool(cycle),
            "period": cycle and cycle["period"],
        }

    def stamped(self, values: np.ndarray, time: pd.Index, names: Sequence[str]) -> str:
        """The record as JSON, vouching for these values of the series that its last pass names."""
        passes = json.loads(json.dumps(self.passes))
        for done in passes:
            done.pop("time", None)
            for one in done["series"].values():
                for key in ("samples", "size", "values"):
                    one.pop(key, None)
        passes[-1]["time"] = _packed(as_numbers(time), "<f8")
        for name, column in zip(names, values.T, strict=True):
            if name in passes[-1]["series"]:
                size = float(np.fmax.reduce(np.abs(column), initial=0.0)) or 1.0
                passes[-1]["series"][name] |= {
                    "size": size,
                    "values": _packed(column / size, "<f4"),
                }
        return json.dumps(passes)

    def standing(self, name: str, values: np.ndarray, time: pd.Index) -> str:
        """INTACT, EXTENDED or CHANGED. Values may have been dropped, or made gaps."""
        one = self.passes[-1]["series"].get(name) if self else None
        if one is None:
            return CHANGED
        if "samples" in one:  # format version 1 kept only a few values
            then = np.array(
                [one["samples"].get(show(t), v) for t, v in zip(time, values, strict=True)]
            )
            return (
                CHANGED
                if (np.abs(values - then) > 1e-6 * np.fmax(1, np.abs(then))).any()
                else INTACT
            )
        made, then = _unpacked(one["values"], "<f4"), _unpacked(self.passes[-1]["time"], "<f8")
        now, seen = values / one["size"], ~np.isnan(values)
        seasonal = any(step["cycle"] for step in self.steps(name))
        if len(made) == len(now) and not seasonal and (np.abs(now - made) < 1e-6)[seen].all():
            return INTACT  # whatever the rows are now called
        near = 0.13 * np.diff(then).min() if len(then) > 1 else 0.0
        rows = pd.Index(then).get_indexer(as_numbers(time), "nearest", tolerance=near)
        expected = np.where(rows < 0, np.nan, made[rows])
        if (np.abs(now - expected) > 1e-6).any():
            return CHANGED
        return EXTENDED if np.isnan(expected[seen]).any() else INTACT

    def holds(self, name: str, values: np.ndarray, time: pd.Index) -> bool:
        """Whether the record can be trusted. Data that were only logged may have been added to."""
        standing = self.standing(name, values, time)
        own = any(s["cycle"] or s["mean"] or s["scale"] != 1 for s in self.steps(name))
        return standing == INTACT or (standing == EXTENDED and not own)

    def undo(self, name: str, z: np.ndarray, time: pd.Index) -> tuple[np.ndarray, Any]:
        """Values (..., time) in the original units, and the slope of that map."""
        slope: Any = 1.0
        for step in reversed(list(self.steps(name))):
            z, slope = z * step["scale"] + _shift(step, time), slope * step["scale"]
            if step["log"]:
                with np.errstate(over="ignore", invalid="ignore"):
                    z = np.exp(z)
                    z, slope = z - step["add"], slope * z
        return z, slope

    def redo(self, name: str, y: np.ndarray, time: pd.Index) -> np.ndarray:
        """Values in the original units, taken through every pass; NaN for what has no log."""
        zeros = [done["series"].get(name, {}).get("zero") for done in self.passes if done["log"]]
        for step in self.steps(name):
            if step["log"]:
                y = np.where(y == 0, zeros.pop(0) or 0.0, y) + step["add"]
                y = np.log(np.where(y > 0, y, np.nan))
            y = (y - _shift(step, time)) / step["scale"]
        return y


def _shift(step: dict[str, Any], time: pd.Index) -> Any:
    if not step["cycle"]:
        return step["mean"]
    return step["mean"] + np.array(step["season"], float)[season_of(time, step["cycle"])]


def _packed(values: np.ndarray, kind: str) -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode()


def _unpacked(text: str, kind: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text), kind).astype(float)
