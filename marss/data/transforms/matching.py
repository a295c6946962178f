"""Bring new series or covariates to the scale of those that were fitted, or say why not.

Each column can be read as given, or as converted: taken back by its own record, and on by the
fit's. Two records settle which is meant. Failing that, rows at the fitted times do, and failing
those, how far each reading lies from the fitted values.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from marss.data.table import Table, add_notes
from marss.data.transforms.record import Record
from marss.errors import DataError, DataWarning, listed, warn

_FAR = 3.0  # standard deviations beyond the fitted range

_LIKE = "marss.prepare({what}, like=fit.{what})"
_NOTES = {
    "converted": "Put {names} of {what} on the fitted scale, as marss.prepare did the fitted data.",
    "guessed": "In {what}, {names} is far from the fitted values as given, and near them once "
    "prepared as they were, so it was converted. To be explicit, use " + _LIKE + ".",
    "doubtful": "{what} does not carry the same transform from marss.prepare as the fitted data, "
    "so {names} was taken to be on the fitted scale already. If not, the results are wrong: give "
    + _LIKE
    + ", from the original units.",
    "contradicted": "In {what}, {names} has other values at the fitted times than were fitted. If "
    "it is on another scale, or centred otherwise, the results are wrong.",
    "far": "In {what}, {names} is far outside the fitted values. If it is in other units, the "
    "results are wrong; if not, they are an extrapolation.",
    "zeros": "Zeros in {names} of {what} became missing, as they did for the fit.",
}


def on_scale_of(
    fitted: Table, new: Table, what: str, past: np.ndarray | None = None, *, same_place: bool = True
) -> Table:
    """`new`, which has the fitted names, on the fitted scale and with the fitted record.

    `past` holds what the user's table has at the fitted times, NaN where it has nothing.
    """
    ours, theirs = Record.of(fitted.attrs), Record.of(new.attrs)
    values, verdicts = new.values.copy(), defaultdict(list)
    vouched: dict[str, str] = {}
    past = np.full(fitted.values.shape, np.nan) if past is None else past
    for k, name in enumerate(fitted.names):
        old, given = fitted.values[:, k], new.values[:, k]
        to = ours if ours.holds(name, old, fitted.time) else Record()
        back = theirs if theirs.holds(name, given, new.time) else Record()
        vouched |= {name: name} if to else {}
        agrees = _agrees(past[:, k], old)
        if list(to.steps(name)) == list(back.steps(name)):
            verdict = (
                "" if to and back else "far" * (_distance(given, old) > 2 * _FAR and same_place)
            )
            verdict = "contradicted" if agrees is False and same_place else verdict
        else:
            converted = _convert(back, to, name, given, new.time)
            lost = np.isnan(converted) & ~np.isnan(given)
            possible = not (lost & ((given != 0) | (what != "y"))).any()
            once = _agrees(_convert(back, to, name, past[:, k], fitted.time), old)
            near = _distance(given, old) <= _FAR, possible and _distance(converted, old) <= _FAR
            if (to and back) or (once and not agrees):
                verdict = "converted"
            elif agrees or (near == (True, False) and (agrees is None or not same_place)):
                verdict = ""
            else:
                verdict = "guessed" if near == (False, True) else "doubtful"
            if verdict in ("converted", "guessed"):
                if not possible:
                    raise DataError(
                        f"{name!r} was logged for the fit, but in {what} it has a value that has "
                        "no log. Correct it, or fit without logs."
                    )
                values[:, k] = converted
                if lost.any():
                    verdicts["zeros"].append(name)
        verdicts[verdict].append(name)
    notes = [
        text.format(what=what, names=listed(map(repr, verdicts[key]), 6))
        for key, text in _NOTES.items()
        if key in verdicts
    ]
    for note in notes:
        warn(note, DataWarning)
    attrs = dict(new.attrs)
    if vouched:
        attrs["transform"] = ours.renamed(vouched).stamped(values, new.time, new.names)
    elif "converted" in verdicts or "guessed" in verdicts:
        attrs.pop("transform", None)
    add_notes(attrs, notes)
    return replace(new, values=values, attrs=attrs)


def _convert(back: Record, to: Record, name: str, values: np.ndarray, time: pd.Index) -> np.ndarray:
    return to.redo(name, back.undo(name, values, time)[0], time)


def _agrees(past: np.ndarray, fitted: np.ndarray) -> bool | None:
    """Whether most of the values at the fitted times are those fitted; None if there are none."""
    gap = np.abs(past - fitted)
    gap = gap[~np.isnan(gap)]
    return bool(np.quantile(gap, 0.75) <= 5e-3 * np.nanstd(fitted)) if len(gap) else None


def _distance(values: np.ndarray, fitted: np.ndarray) -> float:
    """How far beyond the fitted range the typical value lies, in standard deviations."""
    seen, spread = values[~np.isnan(values)], np.nanstd(fitted)
    if not len(seen) or not spread:
        return 0.0
    beyond = np.maximum(seen - np.nanmax(fitted), np.nanmin(fitted) - seen)
    return float(np.median(beyond) / spread)
