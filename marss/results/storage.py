"""Save a fit as one netCDF file, and load it again. docs/saving.md describes the format."""

from __future__ import annotations

import math
import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from marss import __version__
from marss.data.files.archive import damaged, read_archive, time_from, time_record, write_archive
from marss.data.table import Table
from marss.errors import DataError, ModelError, warn
from marss.estimation import least_squares
from marss.estimation.engine import Engine
from marss.estimation.likelihood.maximise import Solution
from marss.estimation.setup import problem_for
from marss.model.spec import Model
from marss.results.factors import FactorFit
from marss.results.fit import Fit
from marss.results.var import VarFit

_TABLES = {"y": "series", "c": "covariate", "d": "d_covariate"}
_SCALARS = ("loglik", "converged", "gap", "method", "em_iterations", "degenerate")


def save(fit: Fit | VarFit, path: str | os.PathLike[str]) -> None:
    """Write a fit's data, covariates, transform, model and estimates. The write is atomic."""
    dataset = fit.params
    record: dict[str, Any] = {"time": time_record(fit._y.time), "tables": {}}
    for key, dim in _TABLES.items():
        if (table := getattr(fit, f"_{key}", None)) is not None:
            dataset[key] = table.to_xarray(dim)
            record["tables"][key] = {"names": table.names, "attrs": table.attrs}
    if isinstance(fit, VarFit):
        record |= {"kind": "least squares", "loglik": fit.loglik, "lags": fit.lags}
        record |= {"rows": fit._data.rows, "links": fit._solution.free[:, :-1]}
        record["diagonal"] = not fit._free_Q.all()
    else:
        solution, names = fit._solution, list(fit._problem.model.names)
        record |= {"kind": "state space", "model": fit.model.to_dict(), "parameters": names}
        record |= {key: getattr(solution, key) for key in (*_SCALARS, "boundary", "unidentified")}
        if isinstance(fit, FactorFit):
            record |= {"kind": "factors", "rotation": fit.rotation}
        dataset["estimate"] = xr.DataArray(solution.theta, {"parameter": names}, "parameter")
        dataset["history"] = "iteration", solution.history
        dataset["maxima"] = "start", solution.maxima
    write_archive(path, dataset, record, f"marss {__version__}")


def load(path: str | os.PathLike[str]) -> Fit | VarFit:
    """Read a fit written by `fit.save`. It does all that the original did, with equal numbers.

    Nothing is refitted, and nothing in the file is run. A damaged file, or one from a newer
    version of the format, raises `DataError`.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Fit, FactorFit or VarFit
        The kind that was saved.
    """
    dataset, record = read_archive(path)
    try:
        time = time_from(record["time"])
        y, c, d = (_table(dataset, record["tables"], key, time) for key in _TABLES)
        fit, loglik = _BUILDERS[record["kind"]](dataset, record, y, c, d)
        same = math.isclose(loglik, record["loglik"], rel_tol=1e-6, abs_tol=1e-4)
    except (DataError, ModelError) as error:
        raise damaged(path, f"it holds no valid fit ({error})") from None
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        raise damaged(path, "a part is missing or has the wrong shape") from None
    if not same and math.isfinite(record["loglik"]) and not record.get("degenerate"):
        warn(
            f"The saved log-likelihood is {record['loglik']:.4f}, but the saved estimates now give "
            f"{loglik:.4f}. Fit the model again before relying on it."
        )
    return fit


def _table(dataset: xr.Dataset, tables: dict[str, Any], key: str, time: pd.Index) -> Table | None:
    if key not in tables:
        return None
    names, values = tuple(map(str, tables[key]["names"])), _array(dataset, key)
    if values.shape != (len(time), len(names)):
        raise ValueError(key)
    return Table(values, time, names, dict(tables[key]["attrs"]))


def _array(dataset: xr.Dataset, name: str) -> np.ndarray:
    """netCDF 3 cannot hold an empty array, so one that is absent was empty."""
    return np.array(dataset.get(name, []), dtype=np.float64, order="C")


def _state_space(
    dataset: xr.Dataset, record: dict[str, Any], y: Table, c: Table | None, d: Table | None
) -> tuple[Fit, float]:
    model = Model(**record["model"])
    problem = problem_for(model, y, c, d)
    saved, names = record["parameters"], list(problem.model.names)
    if sorted(saved) != sorted(names):
        raise ModelError("its estimates are not those of its model")
    # By name, so that a file outlives any change in the order of the parameters.
    position = {name: at for at, name in enumerate(saved)}
    order = np.array(range(len(names)) if saved == names else [position[n] for n in names], int)
    unknown = record["unidentified"]
    solution = Solution(
        theta=_array(dataset, "estimate")[order],
        history=_array(dataset, "history"),
        maxima=_array(dataset, "maxima"),
        boundary=np.array(record["boundary"], dtype=bool)[order],
        unidentified=None if unknown is None else np.array(unknown, dtype=bool)[order],
        **{key: record[key] for key in _SCALARS},
    )
    fit = (FactorFit if record["kind"] == "factors" else Fit)(model, y, c, d, solution, problem)
    if isinstance(fit, FactorFit):
        fit.rotation = record["rotation"]
    return fit, Engine(problem).loglik(solution.theta)


def _least_squares(
    dataset: xr.Dataset, record: dict[str, Any], y: Table, c: Table | None, d: Table | None
) -> tuple[VarFit, float]:
    if not 0 <= record["lags"] < len(y.time):
        raise ValueError("lags")
    data = least_squares.lay_out(y, c, record["lags"], np.array(record["rows"], dtype=int))
    fit = VarFit(y, c, data, np.array(record["links"], dtype=bool), diagonal=record["diagonal"])
    return fit, fit.loglik


_BUILDERS: dict[str, Any] = {
    "state space": _state_space,
    "factors": _state_space,
    "least squares": _least_squares,
}
