from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import marss
from marss.analysis.estimators.rotation import match, procrustes, varimax

Z = 0.4 * np.array([[1, 0], [0.9, 0.1], [0.8, -0.1], [0, 0.7], [0.1, 0.6], [-0.1, -0.5]])


def series(steps=120, seed=0):
    rng = np.random.default_rng(seed)
    trends = rng.normal(size=(steps, 2)).cumsum(axis=0)
    y = pd.DataFrame(trends @ Z.T + rng.normal(0, 0.4, (steps, 6)), columns=list("abcdef"))
    return y.mask(rng.random(y.shape) < 0.1)


@cache
def fitted():
    return marss.dfa(series(), 2, center="mean")


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_the_phytoplankton_of_lake_washington(cases, order):
    case = cases["lake_dfa"]
    fit = marss.dfa(case["y"].iloc[:, order], 3)
    assert fit.converged and fit.n_params == case["best"]["n_params"]
    assert fit.loglik > case["best"]["loglik"] - 1e-5
    best = np.array(case["best"]["params"]["Z"])
    assert_allclose(fit.loadings[order], best @ varimax(best), atol=2e-3)


@pytest.mark.parametrize("k", [2, 3, 4])
def test_varimax_is_a_maximum_whatever_the_start(k):
    peer = pytest.importorskip("statsmodels.multivariate.factor_rotation")
    rng = np.random.default_rng(k)
    L = rng.normal(size=(9, k))
    H, turn = varimax(L), np.linalg.qr(rng.normal(size=(k, k)))[0]
    assert_allclose(H.T @ H, np.eye(k), atol=1e-12)
    assert_allclose(L @ turn @ varimax(L @ turn), L @ H, atol=1e-7)
    unit = L / np.linalg.norm(L, axis=1, keepdims=True)
    theirs = peer.rotate_factors(unit, "varimax")[0]
    assert ((unit @ H) ** 2).var(axis=0).sum() > (theirs**2).var(axis=0).sum() - 1e-10


def test_alignment_undoes_turns_swaps_and_flips():
    swapped, turned = Z[:, ::-1] * [1, -1], Z @ [[0.6, 0.8], [0.8, -0.6]]
    assert_allclose(swapped @ match(swapped, Z), Z)
    assert_allclose(turned @ procrustes(turned, Z), Z, atol=1e-12)


def test_rotation_recovers_the_groups_and_leaves_the_fit_alone():
    fit = fitted()
    assert_allclose(fit.loadings, Z, atol=0.1)
    assert_allclose(fit.trends().estimate.values @ fit.loadings.values.T, fit.fitted().estimate)
    given = {**fit.params, "Z": fit.loadings.values}
    again = marss.smooth(fit.y, fit.model, given)
    assert_allclose(again.loglik, fit.loglik)
    assert_allclose(again.se, fit.trends().se)
    assert "varimax" in fit.summary() and "varimax" in fit._repr_html_()


def test_covariates_need_not_be_centred_and_units_come_back():
    y, heat = series(), 15 + np.random.default_rng(1).normal(size=120)
    y["a"] += 0.5 * heat
    fit = marss.dfa(y, 2, d=heat, R="diagonal and equal", center="mean")
    assert_allclose(fit.params.D[:, 0], [0.5, 0, 0, 0, 0, 0], atol=0.12)
    assert_allclose(fit.impute(original_units=True).estimate.values[y.notna()], y.values[y.notna()])


@pytest.mark.filterwarnings("ignore::marss.FitWarning")
def test_another_trend_never_lowers_the_likelihood():
    y = marss.prepare(marss.datasets.load("simulated_plankton")).isel(time=slice(120))
    logliks = [marss.dfa(y, k, R="diagonal and equal").loglik for k in (1, 2, 3, 4)]
    assert np.diff(logliks).min() > -1e-4


def test_too_many_trends_are_pointed_out():
    rng = np.random.default_rng(2)
    y = np.outer(rng.normal(size=80).cumsum(), [1, 0.8, -0.7, 0.9]) + rng.normal(size=(80, 4))
    with pytest.warns(marss.FitWarning) as caught:
        marss.dfa(y, 4)
    assert any("Fit fewer trends" in str(warning.message) for warning in caught)


def test_a_saved_fit_keeps_its_rotation(tmp_path):
    for fit in (fitted(), marss.dfa(series(), 2, rotation=None)):
        fit.save(tmp_path / "dfa.nc")
        assert_allclose(marss.load(tmp_path / "dfa.nc").loadings, fit.loadings)


def test_bootstrap_replicates_are_aligned():
    boot = fitted().bootstrap(60, seed=0)
    matched, turned = boot.loadings(), boot.loadings(align="procrustes")
    assert_allclose(matched.estimate, fitted().loadings)
    assert ((matched.lower < Z) & (matched.upper > Z)).mean() > 0.8
    # One replicate with swapped or flipped trends would spoil this.
    assert (matched.upper - matched.lower).max() < 0.25
    assert_allclose(turned.se, matched.se, atol=0.01)  # these groups settle the rotation


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trends": 0}, "trends must be"),
        ({"trends": 7}, "only 6 series"),
        ({"trends": 1, "rotation": "promax"}, "rotation must be"),
        ({"trends": 1, "R": "diagonal"}, "not a form"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(marss.ModelError, match=message):
        marss.dfa(series(), **options)
