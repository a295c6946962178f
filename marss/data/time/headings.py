"""Which columns of a table tell the time."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

ROW_NAMES = "Unnamed: 0"  # as pandas calls a first column with no heading
_WORDS = {
    "year": "year years yr yyyy jahr annee ano anno jaar",
    "date": "date dates datetime timestamp datum fecha yearmonth",
    "time": "time times timestep step period",
    "quarter": "quarter qtr",
    "month": "month months mon mo monat mois mes maand",
    "week": "week weeks wk woche semaine semana",
    "day": "day days doy yday jour dia",
}
_ROLE_OF = {word: role for role, words in _WORDS.items() for word in words.split()}
_QUALIFIERS = re.compile(
    "study|sampl(e|ed|ing)|survey|census|brood|calendar|water|collection|event|obs(ervation)?"
    "|julian|decimal|start|of|the|no|num(ber)?|index|iso|utc|yy|mm|dd"
)


def fold(text: str) -> str:
    """Text without accents, letter case or stray spaces, for comparing names."""
    if not text.isascii():
        parts = unicodedata.normalize("NFKD", text)
        text = "".join(c for c in parts if not unicodedata.combining(c))
    return " ".join(text.casefold().split())


@lru_cache(maxsize=4096)
def role(name: Hashable) -> str | None:
    """The part of a time that a column's name speaks of ("year", "date", ...), if any."""
    if name in ("t", ROW_NAMES):
        return "row"
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", str(name))
    words = [w for w in re.findall(r"[^\W_]+", fold(spaced)) if not _QUALIFIERS.fullmatch(w)]
    roles = [_ROLE_OF.get(word) for word in words]
    if not roles or None in roles:
        return None
    if "date" in roles or roles == ["year", "month"]:
        return "date"
    return roles[0] if "of" in fold(spaced) else roles[-1]


def time_columns(frame: pd.DataFrame) -> list[Any]:
    """The columns that tell the time rather than count something."""
    roles = {name: role(name) for name in frame.columns}
    dated = "year" in roles.values() or "date" in roles.values()
    found = []
    for (name, kind), dtype in zip(roles.items(), frame.dtypes, strict=True):
        if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype) or kind in ("year", "date"):
            found.append(name)
        elif kind is not None:
            # "day" may be the daytime catch and "t" a temperature: a time mostly moves one way.
            numbers = pd.to_numeric(frame[name], errors="coerce").dropna().to_numpy(float)
            moves = np.diff(numbers)
            steady = len(moves) == 0 or max(np.mean(moves >= 0), np.mean(moves <= 0)) >= 0.85
            whole = bool((numbers == np.rint(numbers)).all())
            if steady or kind == "time" or (whole and kind != "row" and (dated or kind != "day")):
                found.append(name)
    return found


def choose_time(frame: pd.DataFrame, found: Sequence[Any], keys: Sequence[Any] = ()) -> list[Any]:
    """Among the time columns found, those that best tell one row from another."""
    by_role: dict[str, list[Any]] = {}
    for name in found:
        by_role.setdefault(role(name) or "date", []).append(name)
    patterns = "date|year month|year month day|year quarter|year|time|week|month|day|year week"
    options = []
    for pattern in f"{patterns}|year day|row".split("|"):
        parts = pattern.split()
        if all(part in by_role for part in parts):
            if len(parts) == 1:
                options += [[name] for name in by_role[pattern]]
            else:
                options.append([by_role[part][0] for part in parts])
    options = options or [[found[0]]]
    repeats = [int(frame.duplicated([*option, *keys]).sum()) for option in options]
    # A few repeats are replicates or slips to be reported, not a reason to prefer row numbers.
    best = next((o for o, n in zip(options, repeats, strict=True) if n <= len(frame) // 10), None)
    return best or options[int(np.argmin(repeats))]
