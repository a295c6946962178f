"""Multivariate autoregressive state-space models for ecological time series.

The names in `__all__` are the public interface. Each is imported when first used, so that
`import marss` and `marss --help` do not wait for Numba.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "errors": ("DataError", "DataWarning", "FitWarning", "MarssWarning", "ModelError"),
    "model.spec": ("Model",),
    "data.reading": ("read",),
    "data.preparing": ("prepare",),
    "data.covariates": ("covariates",),
    "analysis.stability": ("stability",),
    "analysis.sample_moments": ("autocovariance",),
    "analysis.ar2": ("ar2_from_free", "ar2_to_free"),
    "analysis.cross_validation": ("CrossValidation",),
    "analysis.causality": ("WaldTest",),
    "fitting": ("fit", "simulate", "smooth"),
    "results": ("Fit",),
    "storage": ("load",),
    "var": ("VarFit", "fit_var", "select_lags"),
    "selection": ("Selection", "select_interactions"),
    "factors": ("FactorFit", "dfa"),
    "comparison": ("LikelihoodRatioTest", "compare", "lr_test"),
    "many": ("fit_many",),
    "bootstrap": ("Bootstrap",),
}
_MODULES = ("bayes", "datasets")
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = [*sorted(_HOME_OF), *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"marss.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'marss' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"marss.{_HOME_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
