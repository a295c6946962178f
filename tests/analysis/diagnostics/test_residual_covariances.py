"""The residuals' covariances and Cholesky forms, against the dense joint Gaussian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import joint

import marss

T, N, M = 7, 3, 2
B, Z = np.array([[0.7, 0.2], [-0.3, 0.5]]), np.array([[1, 0], [0.5, 1], [1, -1]])
R = np.array([[0.5, 0.2, 0.1], [0.2, 0.4, 0], [0.1, 0, 0.3]])


def dense(fit, kind):
    """The series' and the states' residuals as maps of (start, x, y), and its covariance."""
    problem = fit._estimates.problem
    cov = joint(problem, np.zeros(0))[1]
    eye = np.eye(len(cov))
    x, y = eye[: (T + 1) * M].reshape(T + 1, M, -1), eye[(T + 1) * M :].reshape(T, N, -1)

    def given(rows, upto):
        seen = y[:upto][~np.isnan(problem.y[:upto])]
        return rows @ cov @ seen.T @ np.linalg.solve(seen @ cov @ seen.T, seen)

    v, w = [], []
    for t in range(T):
        upto = {"predicted": t, "filtered": t + 1, "smoothed": T}[kind]
        v.append(y[t] - given(Z @ x[t + 1], upto))
        if kind == "predicted":
            w.append(given(x[t + 1], t + 1) - given(x[t + 1], t))
        else:
            w.append(given(x[t + 1] - B @ x[t], upto))
    return v, w, cov


@pytest.mark.parametrize("V0", [1.0, 2000.0])
@pytest.mark.parametrize("kind", ["predicted", "filtered", "smoothed"])
def test_covariances_and_cholesky_forms(kind, V0):
    y = np.random.default_rng(0).normal(size=(T, N))
    y[2, 1] = y[4] = np.nan
    fit = marss.fit(y, B=B, Z=Z, R=R, Q=[[1, 0.3], [0.3, 0.6]], A="zero", x0="zero", V0=V0)
    found, (v, w, cov) = fit.residuals(kind, full=True), dense(fit, kind)
    for t in range(T):
        assert_allclose(found.covariance[t], v[t] @ cov @ v[t].T, atol=1e-7)
        if t:
            assert_allclose(found.state_covariance[t], w[t] @ cov @ w[t].T, atol=1e-7)
            cross = v[t - 1] @ cov @ w[t].T + 0 * y[t - 1, :, None]  # NaN in a gap
            assert_allclose(found.cross_covariance[t - 1], cross, atol=1e-7)
    for t in (1, 2):
        seen = ~np.isnan(y[t])
        rows = np.vstack([v[t][seen], w[t + 1]])
        values = np.concatenate([found.residual[t][seen], found.state_residual[t + 1]])
        both = np.linalg.solve(np.linalg.cholesky(rows @ cov @ rows.T), values)
        assert_allclose(found.cholesky[t][seen], both[:-M], atol=1e-6)
        assert_allclose(found.state_cholesky[t + 1], both[-M:], atol=1e-6)
        alone = np.linalg.solve(np.linalg.cholesky(rows[-M:] @ cov @ rows[-M:].T), values[-M:])
        assert_allclose(found.state_block_cholesky[t + 1], alone, atol=1e-6)
    assert found.cholesky[4].isnull().all()
    assert "covariance" not in fit.residuals(kind)


def test_least_squares_has_q_for_its_covariance():
    fit = marss.fit_var(marss.simulate({"B": B, "Q": R[:2, :2]}, 40, seed=0))
    found, Q = fit.residuals(full=True), fit.params.Q.values
    assert_allclose(found.covariance[3], Q)
    assert_allclose(np.linalg.cholesky(Q) @ found.cholesky[3].values, found.residual[3])
