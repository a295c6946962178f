"""The estimates of a dynamic factor analysis, with its loadings and trends rotated."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from marss import arguments
from marss.analysis.estimators import rotation
from marss.analysis.estimators.maximum_likelihood import MaximumLikelihood
from marss.analysis.mixture import Moments
from marss.analysis.prediction.pooling import pooled
from marss.analysis.prediction.states import state_moments
from marss.estimation.engine import Smoothed


class Factors(MaximumLikelihood):
    """Each draw is aligned to the estimate, since a rotation fixes neither order nor signs."""

    rotation: str | None = "varimax"

    def rotated(self, rotation: str | None) -> Factors:
        self.rotation = rotation
        return self

    def _cautions(self) -> tuple[str, ...]:
        strength = np.linalg.svd(self.values["Z"] / self._unit, compute_uv=False)
        idle = int((strength * np.sqrt(len(self.y.time)) < 0.01).sum())
        note = (
            f"The data support only {len(strength) - idle} of the {len(strength)} trends: the "
            "loadings of the rest are zero or repeat the others'. Fit fewer trends."
        )
        return super()._cautions() + (note,) * bool(idle)

    def loadings(
        self, level: float = 0.95, interval: str = "widened", align: str = "match"
    ) -> xr.Dataset:
        """Z H over (series, trend): `estimate`, and with draws its interval."""
        align, found = arguments.choice(align, ("match", "procrustes"), "align"), self._loadings
        parts = {"estimate": found.copy()}
        if self.draws is not None:
            each = [Z @ self._turn(Z, align) for Z in self.model.value("Z", self.draws.thetas)]
            parts = self.draws.summarise(
                found, np.reshape(each, (-1, *found.shape)), level, interval
            )
        coords = {"series": list(self.y.names), "trend": list(self.model.states)}
        return xr.Dataset({name: (tuple(coords), part) for name, part in parts.items()}, coords)

    def trends(self, kind: Any, level: float) -> xr.Dataset:
        """H'x_t, with variance H' V_t H."""

        def predict(theta: np.ndarray, smoothed: Smoothed) -> Moments:
            (mean, cov), H = state_moments(smoothed, kind), self._turn(self.model.value("Z", theta))
            return mean @ H, np.einsum("ik,tij,jk->tk", H, cov, H)

        return pooled(self, predict).label(self.y.time, "trend", self.model.states, level)

    @cached_property
    def _unit(self) -> np.ndarray:
        return np.nanstd(self.y.values, axis=0)[:, None]

    @cached_property
    def _loadings(self) -> np.ndarray:
        return self.values["Z"] @ self._rotation_of(self.values["Z"])

    def _rotation_of(self, Z: np.ndarray) -> np.ndarray:
        return rotation.varimax(Z) if self.rotation else np.eye(Z.shape[1])

    def _turn(self, Z: np.ndarray, align: str = "match") -> np.ndarray:
        """The H that takes these loadings to the estimate's axes."""
        target = self._loadings / self._unit
        if align == "procrustes":
            return rotation.procrustes(Z / self._unit, target)
        H = self._rotation_of(Z)
        return H @ rotation.match(Z @ H / self._unit, target, reorder=bool(self.rotation))
