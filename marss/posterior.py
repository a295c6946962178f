"""Bayesian fits, started from the maximum."""


class PosteriorMethods:
    """The part of Fit that this file supplies."""
