"""A model and its data, with the labels off."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from marss.estimation.layout import Layout
from marss.model.blanks import require_unobserved
from marss.model.compiled import Compiled


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that an estimator needs. It can be shared between threads, and pickled."""

    layout: Layout
    y: np.ndarray  # (T, n); NaN is missing
    c: np.ndarray  # (T, covariates), perhaps with no columns
    d: np.ndarray

    def __post_init__(self) -> None:
        if self.model.blanks and len(self.y):
            require_unobserved(self.model.blanks, self.y, self.model.series)

    @classmethod
    def of(
        cls, model: Compiled, y: np.ndarray, c: np.ndarray | None, d: np.ndarray | None
    ) -> Problem:
        """Put a compiled model and arrays together."""
        return cls.laid_out(Layout(model), y, c, d)

    @classmethod
    def laid_out(
        cls, layout: Layout, y: np.ndarray, c: np.ndarray | None, d: np.ndarray | None
    ) -> Problem:
        """The same, for a model that is already laid out."""
        none = np.zeros((len(y), 0))
        return cls(layout, y, none if c is None else c, none if d is None else d)

    @property
    def model(self) -> Compiled:
        """The compiled model."""
        return self.layout.model

    @property
    def work(self) -> float:
        """Roughly the multiply-adds in one pass."""
        (steps, n), w = self.y.shape, self.layout.w
        return steps * ((5.0 * w + 2.0 * n) * w * w + self.layout.correlated * n**3)

    def with_y(self, y: np.ndarray) -> Problem:
        """The same model and covariates, with other observations of the same shape."""
        return Problem(self.layout, y, self.c, self.d)

    def __reduce__(self) -> Any:
        return Problem.of, (self.model, self.y, self.c, self.d)
