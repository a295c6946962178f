import numpy as np
import pytest
from scipy.optimize import brentq
from test_coef import community

import marss

pytestmark = pytest.mark.filterwarnings("ignore::marss.FitWarning")
CHI2 = 3.841459


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e9])
def test_a_normal_sample_has_the_closed_form_profile(unit):
    y, n = np.random.default_rng(0).normal(5, 2, 20), 20
    table = marss.fit(unit * y, marss.Model(B="zero", Q="zero", A="unequal", x0="zero")).profile()
    reach = np.sqrt(y.var() * np.expm1(CHI2 / n))
    ratios = [
        brentq(lambda k: n * (np.log(k) + 1 / k - 1) - CHI2, *side) for side in [(0.1, 1), (1, 9)]
    ]
    expected = [unit * (y.mean() + np.array([-reach, reach])), unit**2 * y.var() * np.array(ratios)]
    np.testing.assert_allclose(table[["lower", "upper"]], expected, 2e-4)


def test_a_fit_held_at_a_limit_is_just_rejected():
    y = community()
    fit = marss.fit(y, marss.Model(Q="unconstrained", R=0.06 * np.eye(2)))
    table = fit.profile(["B.(prey,predator)", "Q"])
    assert len(table) == 4 and (table.note == "").all()
    for side in ("lower", "upper"):
        b, q, cov, _ = table[side]
        for change in (
            {"B": [["a", b], ["c", "d"]]},
            {"Q": [[q, "c"], ["c", "d"]]},
            {"Q": [["a", cov], [cov, "d"]]},
        ):
            held = marss.fit(y, fit.model.replace(**change))
            assert 2 * (fit.loglik - held.loglik) == pytest.approx(CHI2, abs=2e-3)


def test_a_variance_at_zero_gets_an_upper_limit():
    y = community(seed=2, r=0).rolling(2).mean()
    fit = marss.fit(y)
    row = fit.profile("R").iloc[0]
    assert (row.lower, row.note) == (0, "boundary")
    held = marss.fit(y, marss.Model(R=row.upper * np.eye(2)))
    assert 2 * (fit.loglik - held.loglik) == pytest.approx(CHI2, abs=2e-3)


def test_a_variance_reaches_zero_unless_a_test_rejects_zero():
    seen = set()
    for seed in range(4):
        y = community(60, seed)
        fit = marss.fit(y)
        rejected = 2 * (fit.loglik - marss.fit(y, marss.Model(R="zero")).loglik) > CHI2
        row = fit.profile("R.diag").iloc[0]
        assert (row.lower > 0) == rejected
        seen.add(row.note)
    assert {"", "reaches zero"} <= seen


def test_what_cannot_be_profiled_is_flagged():
    fit = marss.fit(community(), marss.Model(U="unequal", A="unequal"))
    with pytest.warns(marss.FitWarning, match="A limit is missing"):
        table = fit.profile("A")
    assert (table.note == "not identified").all() and table.upper.isna().all()
    with pytest.raises(marss.ModelError, match=r"Did you mean 'R\.diag'"):
        fit.profile("R.dig")
