"""What a release promises: its names, arguments and flags, and the layout and numbers of results.

`python tests/released.py` records them in fixtures/released.json. Run it on a release and nowhere
else, since the record is what later code is held to.
"""

import inspect
import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import marss
from marss.cli.options import _parser

RECORD = Path(__file__).parent / "fixtures" / "released.json"


@cache
def result(kind):
    """One small result of each kind, on simulated data."""
    fish = marss.prepare(marss.datasets.load("simulated_fish"))
    plankton = marss.prepare(marss.datasets.load("simulated_plankton"))[:120]
    weather = marss.datasets.load("simulated_environment")
    return {
        "fit": lambda: marss.fit(fish),
        "driven": lambda: marss.fit(plankton, marss.Model(B="diagonal and unequal"), weather),
        "lagged": lambda: marss.fit(fish, marss.Model(B="diagonal and equal", lags=2)),
        "var": lambda: marss.fit_var(plankton[:118], 2, weather, forbidden=[("Algae", "Daphnia")]),
        "factors": lambda: marss.dfa(plankton, 2),
        "boot": lambda: result("fit").bootstrap(60, seed=1),
        "other boot": lambda: result("lagged").bootstrap(40, seed=2),
        "var boot": lambda: result("var").bootstrap(60, seed=1),
        "factor boot": lambda: result("factors").bootstrap(20, seed=1),
        "mode": lambda: result("fit").posterior_mode({"B": marss.bayes.Shrinkage(0.3)}),
        "posterior": lambda: result("driven").posterior(seed=1),
        "search": lambda: marss.select_interactions(fish),
        "exact search": lambda: marss.select_interactions(plankton, method="least-squares"),
        "variational": lambda: marss.bayes.cgvb(lambda x: (-x @ x / 2, -x), 2, seed=1),
        "weather": lambda: weather,
    }[kind]()


def _dynamics(kind, *others):
    return {
        f"{kind}: coef": lambda r: r.coef(),
        f"{kind}: stability": lambda r: r.stability(),
        f"{kind}: part": lambda r: r.stability([0, 2]),
        f"{kind}: shocks": lambda r: r.impulse_response(4, True, cumulative=True),
        f"{kind}: shares": lambda r: r.variance_decomposition(3),
        **{f"{kind}: {name}": _SHARED[name] for name in others},
    }


_SHARED = {
    "params": lambda r: r.params,
    "score": lambda r: pd.Series([r.loglik, r.aic, r.aicc, r.bic, r.n_obs, r.n_params]),
    "autocovariance": lambda r: r.autocovariance(3),
    "error": lambda r: r.forecast_covariance(3),
    "causality": lambda r: r.causality(),
    "residuals": lambda r: r.residuals(),
    "replicates": lambda r: r.replicates,
    "each": lambda r: r.stability_replicates(),
}
_FITS = ("params", "score", "autocovariance", "error", "causality", "residuals")
_BOOTS = ("autocovariance", "replicates", "each")
CALLS = {
    **_dynamics("fit", *_FITS),
    **_dynamics("lagged", "params", "autocovariance", "residuals"),
    **_dynamics("var", *_FITS),
    **_dynamics("boot", *_BOOTS),
    **_dynamics("var boot", *_BOOTS),
    **_dynamics("posterior", "params"),
    "fit: harvey": lambda r: r.coef("harvey"),
    "fit: profile": lambda r: r.profile("B")[:2],
    "fit: states": lambda r: r.states("filtered", original_units=True),
    "fit: fitted": lambda r: r.fitted(level=0.8),
    "fit: impute": lambda r: r.impute(original_units=True),
    "fit: forecast": lambda r: r.forecast(4, original_units=True),
    "fit: wider": lambda r: r.forecast(4, of="states", bootstrap=result("boot")),
    "fit: draws": lambda r: r.draws(5, steps=2, bootstrap=result("boot"), seed=1),
    "fit: risk": lambda r: r.quasi_extinction(5, decline=0.3, bootstrap=result("boot"), seed=1),
    "fit: folds": lambda r: r.cross_validate(folds=3, seed=1).scores,
    "fit: rolling": lambda r: r.cross_validate("rolling", horizon=2, refit=False).predictions,
    "fit: applied": lambda r: r.apply(r.y[20:]).states(),
    "fit: compare": lambda r: marss.compare([r, result("lagged")]),
    "fit: windows": lambda r: marss.fit_many(r.y, window=68, include=["coef", "states"]),
    "driven: stability": lambda r: r.stability(),
    "driven: forecast": lambda r: r.forecast(3, result("weather"), interval="confidence"),
    "var: se": lambda r: r.se,
    "var: r squared": lambda r: r.conditional_r_squared,
    "var: together": lambda r: r.causality("instantaneous"),
    "var: forecast": lambda r: r.forecast(3, result("weather"), original_units=True),
    "var: lags": lambda r: marss.select_lags(r.y, 2),
    "factors: loadings": lambda r: r.loadings,
    "factors: trends": lambda r: r.trends(),
    "factor boot: loadings": lambda r: r.loadings(),
    "boot: difference": lambda r: r.difference(result("other boot")),
    "boot: parts": lambda r: r.difference(r, states=[0], other_states=[1], interval="percentile"),
    "mode: coef": lambda r: r.coef(),
    "mode: states": lambda r: r.states(),
    "mode: stability": lambda r: r.stability(),
    "posterior: interactions": lambda r: r.interactions(),
    "posterior: draws": lambda r: r.draws.mean("draw"),
    **{
        f"{kind}: {name}": lambda r, name=name: getattr(r, name)
        for kind in ("search", "exact search")
        for name in ("links", "models", "support")
    },
    "search: second": lambda r: r.fit(2).params,
}


def outcome(name):
    """Each variable or column of a call's result: its layout, and a few of its numbers."""
    found = CALLS[name](result(name.partition(":")[0]))
    if isinstance(found, pd.DataFrame | pd.Series):
        table = pd.DataFrame(found)
        layout = [list(map(str, table.index.names)), len(table), str(table.index[-1])]
        parts = {str(key): (layout, column.to_numpy()) for key, column in table.items()}
    else:
        dataset = found if isinstance(found, xr.Dataset) else xr.Dataset({"": found})
        parts = {
            str(key): ([f"{dim} {size}" for dim, size in v.sizes.items()], v.to_numpy())
            for key, v in dataset.items()
        }
        parts |= {f"attribute {key}": ([], np.array([])) for key in found.attrs}
    return {
        "type": type(found).__name__,
        "parts": {key: [layout, _few(values)] for key, (layout, values) in parts.items()},
    }


def _few(values):
    if values.dtype.kind not in "fiubc" or not values.size:
        return []
    chosen = values.ravel()[np.unique(np.linspace(0, values.size - 1, 4).astype(int))]
    return [float(f"{number:.9g}") for number in np.real(chosen).astype(float)]


def _arguments(member):
    """[name, kind, default] for each argument; None for what is not called."""
    if not (inspect.isroutine(member) or member is marss.Model or _is_prior(member)):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(member).parameters.values()
    ]


def _is_prior(member):
    return inspect.isclass(member) and member.__module__.endswith("distributions")


def surface():
    """Every public name with its arguments, and every flag with its default."""
    owners = {"marss": marss, "bayes": marss.bayes, "datasets": marss.datasets}
    found = {
        f"{key}.{name}": _arguments(getattr(module, name))
        for key, module in owners.items()
        for name in module.__all__
    }
    kinds = ("fit", "var", "factors", "boot", "factor boot", "mode", "posterior", "search")
    objects = {kind: result(kind) for kind in (*kinds, "variational")}
    objects |= {f"{kind}.plot": r.plot for kind, r in objects.items() if hasattr(r, "plot")}
    fit = result("fit")
    objects |= {
        "model": fit.model,
        "wald": fit.granger(0),
        "folds": fit.cross_validate(refit=False),
    }
    objects["lr"] = marss.lr_test(fit, marss.fit(fit.y, marss.Model(B="diagonal and equal")))
    for key, one in objects.items():
        for name in dir(one):
            if not name.startswith("_"):
                found[f"{key}.{name}"] = _arguments(getattr(one, name, None))
    command = _parser()._subparsers._group_actions[0].choices["fit"]
    for action in command._actions:
        for flag in action.option_strings:
            found[f"fit {flag}"] = [[action.dest, str(action.nargs), repr(action.default)]]
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", marss.MarssWarning)
    record = surface() | {name: outcome(name) for name in CALLS}
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
