"""Intervals for the rotated loadings of a dynamic factor analysis."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from marss import arguments
from marss.analysis.estimators import rotation
from marss.analysis.uncertainty.intervals import summarise
from marss.results.bootstrap import Bootstrap

if TYPE_CHECKING:
    from marss.results.factors import FactorFit


class FactorBootstrap(Bootstrap):
    """A `Bootstrap` of a `FactorFit`."""

    _fit: FactorFit

    def loadings(
        self, *, level: float = 0.95, interval: str = "widened", align: str = "match"
    ) -> xr.Dataset:
        """Intervals for the rotated loadings, from replicates that are each aligned to the fit.

        Parameters
        ----------
        level, interval
            As in `Bootstrap`.
        align : {"match", "procrustes"}
            "match" rotates each replicate as the fit was, then gives its trends the order and
            signs that are nearest the fit's; the intervals include the doubt about the rotation.
            "procrustes" turns each replicate as near the fit as it will go; the intervals
            take the fit's axes as given, and are narrower where the rotation is in doubt.

        Returns
        -------
        xarray.Dataset
            `estimate`, `se`, `lower`, `upper` and `bias` over (series, trend).
        """
        level = arguments.probability(level)
        align = arguments.choice(align, ("match", "procrustes"), "align")
        fit, draws = self._fit, self._draws
        target = fit.loadings.values
        unit = np.nanstd(fit._y.values, axis=0)[:, None]
        aligned = np.empty((draws.ok.sum(), *target.shape))
        for k, theta in enumerate(draws.values[draws.ok]):
            Z = fit._problem.model.value("Z", theta)
            if align == "procrustes":
                aligned[k] = Z @ rotation.procrustes(Z / unit, target / unit)
            else:
                Z = Z @ fit._rotation_of(Z)
                aligned[k] = Z @ rotation.match(Z / unit, target / unit, reorder=bool(fit.rotation))
        parts = summarise(target, aligned, level, interval)
        return xr.Dataset({name: fit._by_trend(part) for name, part in parts.items()})
