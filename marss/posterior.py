"""Bayesian fits, started from the maximum."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

from marss.arguments import count, require_room
from marss.errors import ModelError, warn

if TYPE_CHECKING:
    from marss.estimation.bayes.priors import Priors
    from marss.results.fit import Fit
    from marss.results.posterior import PenalisedFit, Posterior


class PosteriorMethods:
    """The part of Fit that this file supplies."""

    def posterior(
        self,
        seed: Any = None,
        *,
        priors: Mapping[Any, Any] | None = None,
        draws: int = 1000,
        anneal: int | None = None,
    ) -> Posterior:
        """Draw from p(θ | y) ∝ p(y | θ) p(θ), by variational Bayes and importance sampling.

        A Gaussian is fitted to the posterior, starting from the maximum. Its draws are corrected
        by Pareto-smoothed importance weights, and annealed towards the posterior where the
        weights alone are not enough.

        Parameters
        ----------
        seed : int, optional
        priors : dict, optional
            Keys are matrices ("B"), parameters ("B.B12") or cells (("B", "prey", "predator")).
            Values are `marss.bayes.Normal`, `Shrinkage`, `HalfNormal`, `LogNormal`,
            `InverseGamma` or `LKJ`, a list of them, or a pair (mean, sd). Whatever is left out
            has a weakly informative prior that follows the data's scale.
        draws : int
            How many draws to return, 200 or more.
        anneal : int, optional
            The number of annealing steps; 0 for plain importance sampling. By default the
            weights decide, up to 150.

        Returns
        -------
        marss.bayes.Posterior

        Warns
        -----
        FitWarning
            If Pareto k shows that the draws could not be corrected.
        """
        from marss.estimation.bayes.sampling import draw, find_modes
        from marss.parallel import Streams
        from marss.results.posterior import Posterior

        if isinstance(seed, Mapping):
            raise ModelError("Give the priors by name: fit.posterior(priors={...}).")
        fit, rng, n = cast("Fit", self), Streams(seed)[0], count(draws, "draws", 200)
        steps = None if anneal is None else count(anneal, "anneal", 0)
        require_room(20 * n * fit.n_params, "draws")
        chosen = _priors(fit, priors)
        modes = find_modes(fit._problem, chosen, fit._solution)
        result = Posterior(fit, chosen, modes[0], draw(fit._problem, chosen, modes, n, rng, steps))
        for message in result.warnings:
            warn(message)
        return result

    def posterior_mode(self, priors: Mapping[Any, Any] | None = None) -> PenalisedFit:
        """Maximise log p(y | θ) + log p(θ): a penalised fit.

        The prior is taken as a density of the log of each standard deviation, so the mode never
        has a variance of zero.

        Parameters
        ----------
        priors : dict, optional
            As for `posterior`.

        Returns
        -------
        marss.bayes.PenalisedFit
        """
        from marss.estimation.bayes.sampling import find_modes
        from marss.results.posterior import PenalisedFit

        fit = cast("Fit", self)
        chosen = _priors(fit, priors)
        result = PenalisedFit(fit, chosen, find_modes(fit._problem, chosen, fit._solution)[0])
        for message in result.warnings:
            warn(message)
        return result


def _priors(fit: Fit, stated: Any) -> Priors:
    from marss.estimation.bayes.priors import default_priors
    from marss.estimation.bayes.stated_priors import apply_priors

    if not fit.n_params:
        raise ModelError("This model estimates nothing, so it has no posterior.")
    priors = default_priors(fit._problem, fit._solution.theta)
    apply_priors(priors, fit._problem.model, {} if stated is None else stated)
    return priors
