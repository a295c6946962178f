"""What follows from posterior draws: matrices, summaries, and reasons for care."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from marss.analysis.estimators.cautions import listed
from marss.arguments import probability, require_room
from marss.estimation.bayes.priors import Priors
from marss.estimation.bayes.sampling import Sample
from marss.estimation.likelihood.maximise import Solution
from marss.model.compiled import Compiled

STATISTICS = ("estimate", "se", "lower", "upper", "median")


def matrix_draws(model: Compiled, letter: str, theta: np.ndarray) -> np.ndarray:
    """One matrix at each row of θ, in companion form."""
    require_room(len(theta) * model.matrices[letter].fixed.size, "draws")
    return np.array([model.value(letter, row) for row in theta])


def summarise(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The mean, standard deviation, central interval and median over the first axis.

    NaN marks a draw where the quantity does not exist, and is left out.
    """
    tail = (1 - probability(level)) / 2
    flat = draws.reshape(len(draws), -1)
    result = np.full((len(STATISTICS), flat.shape[1]), np.nan)
    some = (~np.isnan(flat)).sum(axis=0) > 1
    if some.any():
        values = flat[:, some]
        quantile = np.nanquantile if np.isnan(values).any() else np.quantile
        with np.errstate(over="ignore", invalid="ignore"):
            lower, upper, median = quantile(values, [tail, 1 - tail, 0.5], axis=0)
            # Measured from the median, a cell that the model fixes comes out exactly.
            mean = median + np.nanmean(values - median, axis=0)
            sd = np.nanstd(values - median, axis=0, ddof=1)
        result[:, some] = mean, sd, lower, upper, median
    return {
        name: row.reshape(draws.shape[1:]) for name, row in zip(STATISTICS, result, strict=True)
    }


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
