"""Standard errors, intervals and the bootstrap."""


class UncertaintyMethods:
    """The part of Fit that this file supplies."""
