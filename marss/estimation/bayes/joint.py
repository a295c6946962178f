"""The log joint density of a state-space model, in unbounded coordinates u.

A variance is floor + sd², with log sd a function of u. A full block is diag(sd) W W' diag(sd),
where W is built from partial correlations tanh(u); under LKJ these are independent Betas
(Lewandowski, Kurowicka and Joe 2009). An equalvarcov block's correlation is tanh(u) stretched
over its valid range. Elsewhere u is θ. Each prior is a density in u: Jacobians are included.
"""

from __future__ import annotations

from math import lgamma, log

import numpy as np

from marss.estimation.bayes.mode import Gaussian
from marss.estimation.bayes.priors import Priors, variances_of
from marss.estimation.engine import Engine
from marss.model.covariance import Block

KNEE = 0.12


def _log_sech2(u: np.ndarray) -> np.ndarray:
    """log(1 - tanh(u)²)."""
    return 2 * (log(2) - np.logaddexp(u, -u))


def _correlation_root(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """W from the strict lower triangles of u (n, k, k), and ∂W_ij / ∂u_ij."""
    k = u.shape[1]
    u = np.tril(u, -1)
    used = _log_sech2(u)
    left = np.exp((np.cumsum(used, axis=2) - used) / 2)
    return (np.tanh(u) + np.eye(k)) * left, left * np.exp(used)


class Joint:
    """u -> (log prior + log likelihood, gradient), a row at a time.

    Without `typical`, u is log sd. With it, sd = typical · (exp(KNEE · softplus(u)) - 1), which is
    nearly linear below `typical`. Where the data cannot rule out a variance of zero, log sd has a
    long left tail that no Gaussian covers; on this scale the tail is short.
    """

    def __init__(self, engine: Engine, priors: Priors, typical: np.ndarray | None = None) -> None:
        self.engine, self.priors, self.typical = engine, priors, typical
        blocks = engine.problem.model.blocks
        self.normal = np.flatnonzero(priors.normal)
        self.variances = np.array(list(priors.variances), np.int64)
        self.correlations = np.array(list(priors.correlations), np.int64)
        self.blocks = [block for block in blocks if block.kind != "variance"]
        floor, beta = np.zeros((2, engine.size))
        for block in blocks:
            floor[variances_of(block)] = block.floor if block.kind == "variance" else 0.0
        for block in self.blocks:
            eta = priors.correlations[int(block.params.flat[1])].eta
            if block.kind == "full":
                i, j = np.tril_indices(block.size, -1)
                beta[block.params[i, j]] = eta + (block.size - 2 - j) / 2
            else:
                beta[block.params[1]] = eta
        self.floor, self.beta = floor[self.variances], beta[self.correlations]
        self.constant = sum(lgamma(b + 0.5) - lgamma(b) - lgamma(0.5) for b in self.beta)
        self.constant -= np.log(np.sqrt(2 * np.pi) * priors.sd[self.normal]).sum()

    def _log_sd(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x = log sd, dx/du, and the derivative of log(dx/du)."""
        u = u[:, self.variances]
        if self.typical is None:
            return u, np.ones(u.shape), np.zeros(u.shape)
        a = KNEE * np.logaddexp(0, u)
        rise = np.exp(-np.logaddexp(0, -u))
        slope = -KNEE * rise / np.expm1(-a)
        return np.log(self.typical * np.expm1(a)), slope, 1 - rise + KNEE * rise - slope

    def theta(self, u: np.ndarray) -> np.ndarray:
        """θ at each row of u."""
        theta, sd = u.copy(), np.zeros(u.shape)
        sd[:, self.variances] = np.exp(self._log_sd(u)[0])
        theta[:, self.variances] = self.floor + sd[:, self.variances] ** 2
        for block in self.blocks:
            if block.kind == "full":
                L = sd[:, variances_of(block), None] * _correlation_root(u[:, block.params])[0]
                theta[:, block.params] = L @ L.transpose(0, 2, 1)
            else:
                variance, covariance = block.params
                middle, half = _correlation_range(block)
                theta[:, covariance] = theta[:, variance] * (
                    middle + half * np.tanh(u[:, covariance])
                )
        return theta

    def near(self, theta: np.ndarray, least_sd: np.ndarray, pull: float) -> np.ndarray:
        """A u, with log sds, close to θ: no sd below `least_sd`, and correlations · pull."""
        u, sd = theta.copy(), np.sqrt(np.maximum(theta[self.variances] - self.floor, 0))
        sd = np.maximum(sd, least_sd)
        u[self.variances] = np.log(sd)
        for block in self.blocks:
            root = np.sqrt(np.maximum(theta[variances_of(block)], 1e-150))
            if block.kind == "full":
                C = pull * theta[block.params] / np.outer(root, root)
                np.fill_diagonal(C, 1)
                W = np.linalg.cholesky(C)
                partial = W / np.sqrt(1 - np.cumsum(W**2, axis=1) + W**2 + np.tri(len(W)).T)
                lower = np.tril_indices(block.size, -1)
                u[block.params[lower]] = np.arctanh(partial[lower])
            else:
                middle, half = _correlation_range(block)
                correlation = pull * theta[block.params[1]] / root[0] ** 2
                u[block.params[1]] = np.arctanh((correlation - middle) / half)
        return u

    def straightened(self, q: Gaussian) -> tuple[Joint, Gaussian]:
        """This density with `typical` set at the mean of q, and q in those coordinates."""
        joint = Joint(self.engine, self.priors, np.exp(q.mean[self.variances]))
        mean, factor = q.mean.copy(), q.factor.copy()
        mean[self.variances] = log(np.expm1(log(2) / KNEE))
        factor[self.variances] /= joint._log_sd(mean[None])[1].T
        return joint, Gaussian(mean, factor)

    def __call__(self, u: np.ndarray, slopes: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Without `slopes` the smoother is skipped, and the gradient is only the prior's."""
        with np.errstate(all="ignore"):
            theta = self.theta(u)
            if slopes:
                h, score = self.engine.scores(theta)
            else:
                h, score = np.array([self.engine.loglik(row) for row in theta]), np.zeros(u.shape)
            x, slope, bend = self._log_sd(u)
            gradient = self._chain(u, theta, x, score)

            z = (u[:, self.normal] - self.priors.mean[self.normal]) / self.priors.sd[self.normal]
            h += self.constant - (z * z).sum(axis=1) / 2
            gradient[:, self.normal] -= z / self.priors.sd[self.normal]
            for column, (i, prior) in enumerate(self.priors.variances.items()):
                value, pull = prior._of_log_sd(x[:, column])
                h += value
                gradient[:, i] += pull
            h += np.log(slope).sum(axis=1)
            gradient[:, self.variances] = gradient[:, self.variances] * slope + bend
            h += _log_sech2(u[:, self.correlations]) @ self.beta
            gradient[:, self.correlations] -= 2 * self.beta * np.tanh(u[:, self.correlations])
            valid = np.isfinite(h + gradient.sum(axis=1))
        return np.where(valid, h, -np.inf), np.where(valid[:, None], gradient, 0.0)

    def _chain(
        self, u: np.ndarray, theta: np.ndarray, x: np.ndarray, score: np.ndarray
    ) -> np.ndarray:
        """The likelihood's gradient with respect to log sd for variances, and u for the rest."""
        gradient = score.copy()
        gradient[:, self.variances] *= 2 * np.exp(2 * x)
        for block in self.blocks:
            if block.kind == "full":
                diagonal, (i, j) = variances_of(block), np.tril_indices(block.size, -1)
                sd = np.sqrt(theta[:, diagonal, None])
                W, direct = _correlation_root(u[:, block.params])
                by_W = sd * ((score[:, block.params] * (1 + np.eye(block.size))) @ (sd * W))
                running = np.cumsum(by_W * W, axis=2)
                later = running[:, :, -1:] - running
                gradient[:, diagonal] = running[:, :, -1]
                by_u = by_W * direct - np.tanh(u[:, block.params]) * later
                gradient[:, block.params[i, j]] = by_u[:, i, j]
            else:
                variance, covariance = block.params
                gradient[:, variance] += 2 * score[:, covariance] * theta[:, covariance]
                slope = _correlation_range(block)[1] * np.exp(_log_sech2(u[:, covariance]))
                gradient[:, covariance] *= theta[:, variance] * slope
        return gradient


def _correlation_range(block: Block) -> tuple[float, float]:
    """The middle and half-width of (-1 / (k - 1), 1), where k rows can be equally correlated."""
    low = -1 / (block.size - 1)
    return (1 + low) / 2, (1 - low) / 2
