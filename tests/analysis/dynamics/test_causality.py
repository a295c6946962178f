"""The analyses that both kinds of fit share, on state-space fits and on replicates."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import marss
from marss.analysis.dynamics.moments import shock_matrix

B = np.array([[[0.5, -0.3, 0], [0.3, 0.4, -0.2], [0, 0.2, 0.6]], np.diag([-0.3, 0.2, 0.1])])
Q = np.array([[1, 0.4, 0], [0.4, 2, -0.3], [0, -0.3, 0.5]])


@cache
def counts():
    return marss.simulate({"B": B, "Q": Q}, 600, seed=0)


def test_without_observation_error_the_two_kinds_of_fit_agree():
    exact = marss.fit(counts(), marss.Model(lags=2, Q="unconstrained", R="zero"))
    squares = marss.fit_var(counts(), 2)
    for method in ("impulse_response", "variance_decomposition", "autocovariance"):
        assert_allclose(getattr(exact, method)(5), getattr(squares, method)(5), atol=0.06)
    assert_allclose(exact.stability().omega, squares.stability().omega, atol=0.06)
    for kind in ("granger", "instantaneous"):
        ours, theirs = exact.causality(kind), squares.causality(kind)
        assert_allclose(ours.statistic, theirs.statistic, rtol=0.06, atol=0.3)
        assert list(ours.df) == list(theirs.df)


def test_tests_respect_fixed_shared_and_tied_cells():
    cells = [["a", "p", "2*p"], ["q", "b", "q-0.1"], [0, 0.2, "c"]]
    fit = marss.fit(counts(), marss.Model(B=cells, R="zero"))
    row, shared = fit.coef().loc["B.p"], fit.granger(["y2", "y3"], "y1")
    assert_allclose([shared.statistic, shared.df], [(row.estimate / row.se) ** 2, 1])
    partly = fit.granger("y1")
    assert partly.df == 1 and "fixed at 0" in partly.note
    for test, reason in [
        (lambda: fit.granger("y1", "y3"), r"fixes B\[y3, y1\] at 0,"),
        (lambda: fit.granger("y2"), r"fixes B\[y3, y2\] at 0.2"),
        (lambda: fit.granger(["y1", "y3"], "y2"), "cannot all be zero"),
        (lambda: fit.instantaneous("y1", "y2"), "fixes Q"),
        (lambda: fit.causality("instantaneous"), "No pair can be tested"),
    ]:
        with pytest.raises(marss.ModelError, match=reason):
            test()


def test_a_singular_covariance_has_fewer_shocks():
    singular = np.outer([1, 2, -1], [1, 2, -1]) + np.diag([0, 0, 4.0])
    assert_allclose(shock_matrix(singular), [[1, 0, 0], [2, 0, 0], [-1, 0, 2]])


@pytest.mark.parametrize("method", ["innovations", "parametric"])
def test_the_least_squares_bootstrap_agrees_with_its_standard_errors(method):
    y = counts()[:300].copy()
    y[[50, 120], 0] = np.nan
    c = np.random.default_rng(0).normal(2, size=300)
    with pytest.warns(marss.DataWarning):
        fit = marss.fit_var(y, 2, c, forbidden=[("y3", "y1")])
    boot, table = fit.bootstrap(300, seed=1, method=method), fit.coef()
    assert_allclose(boot.coef().loc[table.index, "estimate"], table.estimate)
    assert_allclose(boot.coef().loc[table.index, "se"], table.se, rtol=0.2)
    bands = boot.impulse_response(3)
    assert_allclose(bands.estimate, fit.impulse_response(3))
    assert_allclose(bands.se.sel(horizon=1), fit.se.B.sel(lag=1), rtol=0.2, atol=1e-12)
    assert_allclose(boot.stability().omega.sel(statistic="estimate"), fit.stability().omega)
    assert_allclose(boot.coef().se["Q.(y2,y1)"], fit.se.Q[1, 0], rtol=0.2)


def test_one_seed_gives_one_bootstrap_on_any_number_of_threads():
    fit = marss.fit_var(counts()[:60])
    one, two = (fit.bootstrap(100, seed=2, executor=n).replicates for n in (1, 2))
    assert one.equals(two)
