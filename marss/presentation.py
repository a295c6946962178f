"""Plots and the report."""


class PresentationMethods:
    """The part of Fit that this file supplies."""
