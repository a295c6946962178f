"""The analyses of (B, Q), written once for every kind of fit."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations, permutations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from marss import arguments
from marss.analysis.dynamics import causality, moments, shocks
from marss.analysis.dynamics.causality import WaldTest
from marss.analysis.dynamics.stability import instability, stability_dataset
from marss.errors import ModelError, warn


@dataclass(frozen=True)
class Dynamics:
    """x_t = B_1 x_{t-1} + ... + B_p x_{t-p} + U + C c_t + w_t, as estimated."""

    B: np.ndarray  # (p, m, m)
    Q: np.ndarray  # (m, m)
    names: tuple[str, ...]
    U: np.ndarray  # (m,)
    C: np.ndarray | None = None  # (m, k)
    covariates: tuple[str, ...] = ()
    covariate_mean: np.ndarray | None = None  # (k,)
    step: str = "1 step"


class DynamicsMethods:
    """The methods that a fit gains by supplying the three hooks below."""

    def _dynamics(self) -> Dynamics:
        """The estimates. Raises ModelError if B or Q changes with time."""
        raise NotImplementedError

    def _cell_design(self, matrix: str, cells: np.ndarray) -> np.ndarray:
        """d cell / d parameters, (cells, any width), for flat positions in "B" or "Q"."""
        raise NotImplementedError

    def _cell_covariance(self, matrix: str, cells: np.ndarray) -> np.ndarray:
        """The covariance of the estimates of those cells; NaN where there is none."""
        raise NotImplementedError

    def stability(self, states: Any = None) -> xr.Dataset:
        """The stability metrics of Ives et al. (2003), as `marss.stability` gives them.

        Parameters
        ----------
        states : names or positions, optional
            A sub-community. The other states are held at their means.

        Returns
        -------
        xarray.Dataset
            Times are in steps; the attribute `step` says how long one is. `stationary_mean` has
            the covariates at their averages.
        """
        d = self._dynamics()
        U = d.U if d.C is None or d.covariate_mean is None else d.U + d.C @ d.covariate_mean
        return stability_dataset(
            d.B, d.Q, d.names, U=U, C=d.C, covariates=d.covariates, states=states
        ).assign_attrs(step=d.step)

    def impulse_response(
        self, steps: int, orthogonal: bool = False, *, cumulative: bool = False, order: Any = None
    ) -> xr.DataArray:
        """Ψ_h = B_1 Ψ_{h-1} + ... + B_p Ψ_{h-p}: each state's response h steps after a shock.

        The plain responses are the moving-average weights. For bands, call the method of the
        same name on `fit.bootstrap()`.

        Parameters
        ----------
        steps : int
            The last horizon. Horizon 0 is the step of the shock.
        orthogonal : bool
            Give Ψ_h P, where P is the Cholesky factor of Q: uncorrelated shocks of one standard
            deviation. Otherwise the shock is one unit, to one state alone.
        cumulative : bool
            Sum the responses up to each horizon.
        order : names, optional
            The Cholesky order. Earlier states take the credit for the noise they share with
            later ones. The default is the order of the states.

        Returns
        -------
        xarray.DataArray
            (horizon, state, source): the response of `state` to a shock to `source`.
        """
        names = self._dynamics().names
        return self._curve(shocks.impulse_response(names, steps, orthogonal, cumulative, order))

    def variance_decomposition(self, steps: int, *, order: Any = None) -> xr.DataArray:
        """The share of each state's forecast error variance that each orthogonal shock causes.

        Parameters
        ----------
        steps : int
            The last horizon; the first is 1.
        order : names, optional
            The Cholesky order, as in `impulse_response`.

        Returns
        -------
        xarray.DataArray
            (horizon, state, source), summing to 1 over `source`.
        """
        return self._curve(shocks.variance_decomposition(self._dynamics().names, steps, order))

    def forecast_covariance(self, steps: int) -> xr.DataArray:
        """MSE(h) = Σ_{i<h} Ψ_i Q Ψ_i': the error of forecasting h steps on from a known state.

        Returns
        -------
        xarray.DataArray
            (horizon, state, state_2) for horizons 1 to `steps`. It grows towards Ω.
        """
        return self._curve(shocks.forecast_covariance(self._dynamics().names, steps))

    def autocovariance(self, lags: int, *, correlation: bool = False) -> xr.DataArray:
        """Γ(h) = Cov(x_t, x_{t-h}) of the states, as the model implies with covariates constant.

        Parameters
        ----------
        lags : int
            The last lag; the first is 0, where Γ is Ω. Γ(-h) is the transpose of Γ(h).
        correlation : bool
            Give auto- and cross-correlations.

        Returns
        -------
        xarray.DataArray
            (lag, state, state_2), where `state_2` is the earlier one. NaN if B is not stable.
        """
        d = self._dynamics()
        curve = shocks.autocovariance(d.names, lags, correlation)
        rate = abs(moments.eigenvalues(moments.companion(d.B))[0])
        if rate >= moments.UNIT_ROOT:
            warn(instability(rate))
        return self._curve(curve)

    def granger(self, cause: Any, effect: Any = None) -> WaldTest:
        """Test that `cause` has no effect on `effect` at any lag: B[:, effect, cause] = 0.

        Parameters
        ----------
        cause, effect : a name or several
            `effect` defaults to all the other states.

        Returns
        -------
        WaldTest
            With `statistic`, `df` and `pvalue`.

        Raises
        ------
        ModelError
            If the model fixes all these cells, or one of them at a value other than zero.
        """
        d = self._dynamics()
        return self._wald(d, "B", *_groups(d.names, cause=cause, effect=effect))

    def instantaneous(self, a: Any, b: Any = None) -> WaldTest:
        """Test that the process errors of two groups are uncorrelated: Q[a, b] = 0.

        Parameters
        ----------
        a, b : a name or several
            `b` defaults to all the other states.

        Returns
        -------
        WaldTest
            With `statistic`, `df` and `pvalue`.

        Raises
        ------
        ModelError
            If the model fixes these cells, as a diagonal Q does.
        """
        d = self._dynamics()
        return self._wald(d, "Q", *_groups(d.names, a=a, b=b))

    def causality(self, kind: str = "granger", *, correction: str = "holm") -> pd.DataFrame:
        """Test every pair of states, and correct the p-values for the number of tests.

        Parameters
        ----------
        kind : {"granger", "instantaneous"}
        correction : {"holm", "bonferroni", "fdr", "none"}
            The first two bound the chance of any false link. "fdr" (Benjamini and Hochberg)
            bounds the expected share of false links.

        Returns
        -------
        pandas.DataFrame
            A row for each pair, with `statistic`, `df`, `pvalue`, `adjusted` and `note`. A pair
            that the model fixes is NaN, with the reason, and does not count as a test.
        """
        directed = arguments.choice(kind, ("granger", "instantaneous"), "kind") == "granger"
        correction = arguments.choice(correction, causality.CORRECTIONS, "correction")
        d = self._dynamics()
        rows = []
        for i, j in (permutations if directed else combinations)(range(len(d.names)), 2):
            try:
                test = self._wald(d, "B" if directed else "Q", np.array([i]), np.array([j]))
            except causality.Untestable as refusal:
                test = WaldTest(np.nan, 0, np.nan, "", str(refusal))
            rows.append((d.names[i], d.names[j], test.statistic, test.df, test.pvalue, test.note))
        pair = ["cause", "effect"] if directed else ["a", "b"]
        table = pd.DataFrame(rows, columns=[*pair, "statistic", "df", "pvalue", "note"])
        if not table["df"].any():
            raise ModelError(
                f"No pair can be tested. {rows[0][-1] if rows else 'There is one state.'}"
            )
        table.insert(5, "adjusted", causality.adjust(table["pvalue"].to_numpy(), correction))
        return table.set_index(pair)

    def _curve(self, curve: shocks.Curve) -> xr.DataArray:
        d = self._dynamics()
        return curve.label(curve.evaluate(d.B, d.Q)).assign_attrs(step=d.step)

    def _wald(self, d: Dynamics, matrix: str, columns: np.ndarray, rows: np.ndarray) -> WaldTest:
        values = d.B if matrix == "B" else d.Q[None]
        index = [axis.ravel() for axis in np.meshgrid(np.arange(len(values)), rows, columns)]
        cells = np.ravel_multi_index(tuple(index), values.shape)
        labels = [
            f"{matrix}[{d.names[i]}, {d.names[j]}]" + f" at lag {k + 1}" * (len(values) > 1)
            for k, i, j in zip(*index, strict=True)
        ]
        first, second = (" and ".join(d.names[i] for i in group) for group in (columns, rows))
        if matrix == "B":
            hypothesis = (
                f"{first} {'do' if len(columns) > 1 else 'does'} not Granger-cause {second}"
            )
        else:
            hypothesis = f"the process errors of {first} are uncorrelated with those of {second}"
        return causality.wald_test(
            values.ravel()[cells],
            self._cell_design(matrix, cells),
            lambda: self._cell_covariance(matrix, cells),
            labels,
            hypothesis,
        )


def _groups(names: tuple[str, ...], **groups: Any) -> tuple[np.ndarray, np.ndarray]:
    if len(names) < 2:
        raise ModelError(f"A test of causality needs two states, and there is only {names[0]!r}.")
    (one, first), (other, second) = groups.items()
    first = arguments.positions(first, names, one)
    if second is None:
        second = [name for i, name in enumerate(names) if i not in first]
    second = arguments.positions(second, names, other)
    both = np.intersect1d(first, second)
    if both.size:
        raise ModelError(f"{names[both[0]]!r} is in both {one} and {other}. Put it in only one.")
    return first, second
