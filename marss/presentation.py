"""`plot` and `report`, as the result classes inherit them. Matplotlib loads on first use."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from marss.results.plotting.samples import BootstrapPlots, PosteriorPlots, VariationalPlots
    from marss.results.plotting.series import FitPlots, LeastSquaresPlots


class _Reported:
    def report(
        self,
        path: Any,
        *,
        bootstrap: Any = None,
        seed: int | None = None,
        executor: Any = None,
        selection: Any = None,
        title: str | None = None,
    ) -> Path:
        """Write the fit as one HTML page, which needs no other file, no network and no scripts.

        The page has the warnings, the model, the data, the interactions, Ω, the stability metrics
        with 95% intervals, diagnostics, and the versions and seed.

        Parameters
        ----------
        path : str or Path
            A file that is there already is replaced, but only once the new page is whole.
        bootstrap : Bootstrap or int, optional
            This fit's bootstrap, or a number of replicates to run; 0 gives no intervals. The
            default is up to 1000, fewer for a larger model. If even 100 would take minutes, the
            intervals come from a normal approximation, and the page warns of it.
        seed : int, optional
            For a bootstrap that is run here. The default is 0, so a report can be made again.
        executor : optional
            As in `bootstrap`.
        selection : Selection, optional
            The search that chose this fit. Its tables are added, with a warning that the
            intervals do not allow for it.
        title : str, optional

        Returns
        -------
        pathlib.Path
            The file written.
        """
        from marss.results.reporting import write

        return write(self, path, bootstrap, seed, executor, selection, title)


class PresentationMethods(_Reported):
    """The plots and report of a state-space fit."""

    @property
    def plot(self) -> FitPlots:
        """Figures, such as `fit.plot.states()` and `fit.plot.interactions()`."""
        from marss.results.plotting.series import FactorPlots, FitPlots

        return FactorPlots(self) if hasattr(self, "trends") else FitPlots(self)


class VarPresentation(_Reported):
    """The plots and report of a least-squares fit."""

    @property
    def plot(self) -> LeastSquaresPlots:
        """Figures, such as `fit.plot.interactions()` and `fit.plot.forecast()`."""
        from marss.results.plotting.series import LeastSquaresPlots

        return LeastSquaresPlots(self)


class BootstrapPresentation:
    """The plots of a bootstrap."""

    @property
    def plot(self) -> BootstrapPlots:
        """Figures with this bootstrap's intervals, such as `boot.plot.stability()`."""
        from marss.results.plotting.samples import BootstrapPlots

        return BootstrapPlots(self)


class PosteriorPresentation:
    """The plots of a posterior."""

    @property
    def plot(self) -> PosteriorPlots:
        """Figures with credible intervals, such as `post.plot.densities()`."""
        from marss.results.plotting.samples import PosteriorPlots

        return PosteriorPlots(self)


class VariationalPresentation:
    """The plots of a variational approximation."""

    @property
    def plot(self) -> VariationalPlots:
        """Figures: `lower_bound()` and `densities()`."""
        from marss.results.plotting.samples import VariationalPlots

        return VariationalPlots(self)
