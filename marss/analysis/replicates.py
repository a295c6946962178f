"""Carry the uncertainty of the estimates into predictions, from a bootstrap's replicates.

Each replicate's θ is put to the real data, so its prediction starts from the real last state.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from marss.errors import ModelError, warn
from marss.parallel import repeat


def replicates_of(bootstrap: Any, theta: np.ndarray) -> np.ndarray:
    """The θ of each replicate that succeeded, after checking whose bootstrap it is."""
    draws = getattr(bootstrap, "_draws", None)
    if draws is None or not hasattr(draws, "ok"):
        raise ModelError(
            f"bootstrap must be the result of fit.bootstrap(), not {type(bootstrap).__name__}."
        )
    if not np.array_equal(draws.estimate, theta):
        raise ModelError("bootstrap comes from another fit. Give this fit's own fit.bootstrap().")
    return draws.values[draws.ok]


@dataclass(frozen=True, eq=False)
class _Guarded:
    function: Callable[[int, np.ndarray], Any]

    def __call__(self, item: tuple[int, np.ndarray]) -> Any:
        try:
            return self.function(*item)
        except ModelError:
            return None


def at_each(function: Callable[[int, np.ndarray], Any], thetas: np.ndarray) -> Iterator[Any]:
    """``function(i, θ_i)``, leaving out, with a warning, the replicates at which it fails."""
    lost = 0
    for result in repeat(_Guarded(function), list(enumerate(thetas)), label="replicates"):
        if result is None:
            lost += 1
        else:
            yield result
    reason = "the data are impossible under their parameters, or their forecasts overflow"
    if lost == len(thetas):
        raise ModelError(f"No replicate of the bootstrap is usable: they failed, or {reason}.")
    if lost:
        warn(f"{lost} of {len(thetas)} replicates were left out: {reason}.")
