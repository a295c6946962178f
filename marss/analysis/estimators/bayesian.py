"""The estimates of a Bayesian fit: the posterior's mode, or its mean with its draws."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from marss.analysis.estimates import Estimates
from marss.analysis.estimators.maximum_likelihood import MaximumLikelihood
from marss.analysis.uncertainty.credible import PosteriorDraws
from marss.data.table import Tables
from marss.errors import ModelError, listed
from marss.estimation.bayes.priors import Priors, default_priors
from marss.estimation.bayes.sampling import Sample, draw, find_modes
from marss.estimation.bayes.stated_priors import apply_priors
from marss.estimation.engine import Engine
from marss.estimation.likelihood.maximise import Solution, maximise
from marss.estimation.problem import Problem
from marss.model.compiled import Compiled
from marss.model.spec import Model

_REFIT_DRAWS = 400


class Sampling(NamedTuple):
    """How the draws were made, and how good they are; see `Posterior`."""

    k: float
    effective_draws: float
    reliable: bool
    anneal: int
    trace: np.ndarray
    warnings: tuple[str, ...]


class PosteriorMode(Estimates):
    """`spec` is the model as the user stated it."""

    def __init__(
        self,
        spec: Model,
        tables: Tables,
        problem: Problem,
        priors: Priors,
        theta: np.ndarray,
        converged: bool,
    ) -> None:
        super().__init__(problem.model, tables, theta)
        self.spec, self.problem, self.priors, self.converged = spec, problem, priors, converged
        self.loglik = Engine(problem).loglik(theta)

    def _cautions(self) -> tuple[str, ...]:
        unfinished = (
            "The search for the posterior mode did not converge. The mode may lie where B stops "
            "being stable, or Q or R being valid; tighter priors or a simpler model may help."
        )
        far = prior_cautions(self.model, self.priors, self.theta)
        return (*[unfinished] * (not self.converged), *far)

    def refit(self, y: np.ndarray, rng: np.random.Generator) -> Estimates:
        return posterior_mode(*self.start_again(y))

    def start_again(self, y: np.ndarray) -> tuple[MaximumLikelihood, Priors]:
        """The maximum for other observations, and the priors, whose defaults follow the data."""
        problem = self.problem.with_y(y)
        fit = MaximumLikelihood(self.spec, self.tables, problem, maximise(problem))
        return fit, default_priors(problem, fit.theta).keeping_stated(self.priors)

    def coef(self) -> pd.DataFrame:
        described = [self.priors.describe(i) for i in range(len(self.theta))]
        return pd.DataFrame({"estimate": self.theta.copy(), "prior": described}, self.parameters)


class PosteriorSample(Estimates):
    """θ is the posterior mean."""

    draws: PosteriorDraws

    def __init__(self, mode: PosteriorMode, thetas: np.ndarray, sampling: Sampling) -> None:
        super().__init__(mode.model, mode.tables, thetas.mean(axis=0))
        self.spec, self.problem, self.mode, self.sampling = mode.spec, mode.problem, mode, sampling
        self.draws = PosteriorDraws(thetas, "variational")
        self.converged, self.origin = sampling.reliable, mode.origin

    def _cautions(self) -> tuple[str, ...]:
        return self.sampling.warnings

    def refit(self, y: np.ndarray, rng: np.random.Generator) -> Estimates:
        return posterior_sample(*self.mode.start_again(y), _REFIT_DRAWS, rng, None)

    @cached_property
    def typical(self) -> np.ndarray:
        """A mean of stable matrices need not be stable."""
        return self.theta if Engine(self.problem).loglik(self.theta) > -np.inf else self.mode.theta

    @cached_property
    def params(self) -> xr.Dataset:
        params = super().params
        return params.drop_vars(["x0", "V0"]) if self.model.stationary else params

    def coef(self, level: float = 0.95) -> pd.DataFrame:
        positive, prior = (self.draws.values > 0).mean(axis=0), self.mode.coef()["prior"].values
        return self.summarise_parameters(level, "").assign(p_positive=positive, prior=prior)


def priors_for(fit: MaximumLikelihood, stated: Any) -> Priors:
    """The defaults, with what the user stated laid over them."""
    if not fit.model.n_params:
        raise ModelError("This model estimates nothing, so it has no posterior.")
    priors = default_priors(fit.problem, fit.theta)
    apply_priors(priors, fit.model, {} if stated is None else stated)
    return priors


def posterior_mode(fit: MaximumLikelihood, priors: Priors, modes: Any = None) -> PosteriorMode:
    top = (modes or find_modes(fit.problem, priors, fit.solution))[0]
    mode = PosteriorMode(fit.spec, fit.tables, fit.problem, priors, top.theta, bool(top.converged))
    return mode.coming_from(fit.origin)


def posterior_sample(
    fit: MaximumLikelihood, priors: Priors, n: int, rng: np.random.Generator, steps: int | None
) -> PosteriorSample:
    modes = find_modes(fit.problem, priors, fit.solution)
    sample = draw(fit.problem, priors, modes, n, rng, steps)
    notes = tuple(cautions(fit.model, fit.solution, priors, sample))
    k, effective = sample.weights.k, float(min(sample.weights.effective, n))
    sampling = Sampling(k, effective, bool(sample.reliable), sample.steps, sample.trace, notes)
    return PosteriorSample(posterior_mode(fit, priors, modes), sample.theta, sampling)


def prior_cautions(model: Compiled, priors: Priors, theta: np.ndarray) -> Iterator[str]:
    """Defaults are meant to be weak, so say where θ has been pushed far into their tails."""
    far = priors.normal & (np.abs(theta - priors.mean) > 3 * priors.sd)
    variances = list(priors.variances)
    far[variances] = theta[variances] > 9 * priors.sd[variances]
    if names := [model.names[i] for i in np.flatnonzero(far & ~priors.stated)]:
        yield (
            f"The data pull {listed(names)} more than 3 standard deviations from the default "
            "prior, which is therefore not weak here. State a wider prior, and compare."
        )


def cautions(model: Compiled, solution: Solution, priors: Priors, sample: Sample) -> Iterator[str]:
    """Every warning about a posterior, the gravest first."""
    weights = sample.weights
    if solution.degenerate:
        yield (
            "The likelihood is unbounded as a variance goes to zero, so the posterior may not "
            "exist. Look for series that copy each other, fix R, or give it an InverseGamma prior."
        )
    if not sample.reliable:
        yield (
            f"The approximation to the posterior is poor: Pareto k is {weights.k:.2f} (limit "
            f"{weights.limit:.2f}), with {weights.effective:.0f} effective draws. "
            "The weights cannot correct it, so means and intervals may be wrong. Try "
            f"anneal={max(60, 4 * sample.steps)}, tighter priors or fewer parameters; or use MCMC."
        )
    if sample.missed_mode:
        yield (
            "The posterior has another peak of similar weight, which the draws do not reach, so "
            "the intervals are too narrow. Priors that choose between the peaks would settle it."
        )
    unknown = False if solution.unidentified is None else solution.unidentified
    if names := [model.names[i] for i in np.flatnonzero(unknown & ~priors.stated)]:
        yield (
            f"The data alone do not identify {listed(names)}, so their posterior depends on the "
            "default priors. State priors for them, or fix some of them."
        )
    yield from prior_cautions(model, priors, sample.theta.mean(axis=0))
